"""How much each projection distorts a given set of vectors, beside what the bounds allow."""

from jlann._distortion.measuring import measure
from jlann._distortion.picture import plot
from jlann._distortion.text import table

__all__ = ["measure", "plot", "table"]
