"""Linear sketches of a stream of (key, count) updates, in memory that does not grow with the stream.

>>> sketch = CountSketch(0.1, 0.01)
>>> sketch.update(["to", "be", "or", "not", "to", "be"])
>>> sketch.update("be", -1)
>>> sketch.heavy_hitters(1)
[('to', 2.0)]
"""

from jlann.sketches._ams import AMS
from jlann.sketches._count import CountSketch

__all__ = ["AMS", "CountSketch"]
