"""The index: ids, updates, filters, calibration and files, around the stages."""

from jlann._index.hits import Hits
from jlann._index.index import Index
from jlann._index.subset import Subset

__all__ = ["Hits", "Index", "Subset"]
