"""What a search returns."""

from typing import NamedTuple

import numpy as np


class Hits(NamedTuple):
    """Neighbours, nearest first: their ids, and their exact distances as float32."""

    ids: np.ndarray
    distances: np.ndarray


Hits.__module__ = "jlann"  # so that pickles do not name a private module
