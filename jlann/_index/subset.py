"""Pickles of prepared subsets name this module."""

from jlann._search.subset import Subset

__all__ = ["Subset"]
