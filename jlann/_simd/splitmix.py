"""SplitMix64 (Steele, Lea and Flood, 2014): mix(s + STEP), mix(s + 2·STEP), ... is a random stream for any s.

Saved projections and sketches depend on these exact values.
"""

import numpy as np

from jlann._simd import inline

Word = np.uint64
STEP = np.uint64(0x9E3779B97F4A7C15)


@inline
def mix(word: Word) -> Word:
    """Scramble a uint64, one to one."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
