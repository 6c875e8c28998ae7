"""The public faces: they check arguments and shape results, and leave the rest to a collection."""

from jlann._index.index import Index
from jlann._search.hits import Hits

__all__ = ["Hits", "Index"]
