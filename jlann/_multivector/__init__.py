"""Searching sets of vectors by the Chamfer sum: encode each set as one vector, search those, and rerank exactly."""

from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.index import MultiVectorIndex

__all__ = ["FixedDimEncoder", "MultiVectorIndex"]
