"""Fields kept beside the vectors, and filters on them."""

from jlann._metadata.batch import Batch
from jlann._metadata.fields import Fields

__all__ = ["Batch", "Fields"]
