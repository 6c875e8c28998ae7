"""SimHash (Charikar, 2002): one bit for the side of each of many random hyperplanes."""

from typing import Any

import numpy as np

from jlann import projections
from jlann._base import inputs

_BITS_SET = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(axis=1, dtype=np.uint8)


class SimHash:
    """Codes of `bits` bits whose Hamming distance measures the angle between vectors.

    The hyperplanes are Gaussian, so each bit of two vectors at angle θ differs with probability θ/π, independently.

    >>> h = SimHash(dim=3, bits=256)
    >>> int(h.hamming(h.encode([1, 2, 3]), h.encode([-1, -2, -3])))
    256
    """

    def __init__(self, dim: int, bits: int, *, seed: int = 0) -> None:
        self.bits = inputs.integer("bits", bits, 1)
        self._planes = projections.make("gaussian", dim, reduce_to=self.bits, seed=seed)
        self.dim = self._planes.dim

    def encode(self, x: Any) -> np.ndarray:
        """The code of one row (1-D) or of many (2-D, dense or scipy.sparse): ⌈bits/8⌉ bytes, as by `np.packbits`."""
        return np.packbits(self._planes.transform(x) > 0, axis=-1)

    def hamming(self, a: Any, b: Any) -> np.ndarray:
        """The number of bits in which codes differ. Leading axes broadcast: `a[:, None]` and `b` give all pairs."""
        a, b = self._codes("a", a), self._codes("b", b)
        return _BITS_SET[a ^ b].sum(axis=-1, dtype=np.int64)

    def angle(self, a: Any, b: Any) -> np.ndarray:
        """An unbiased estimate of the angle, in radians, between the vectors behind two codes: π·hamming/bits."""
        return self.hamming(a, b) * (np.pi / self.bits)

    def __repr__(self) -> str:
        return f"<SimHash, {self.dim} dimensions -> {self.bits} bits>"

    def _codes(self, name: str, codes: Any) -> np.ndarray:
        codes, size = np.asarray(codes), -(-self.bits // 8)
        if codes.dtype != np.uint8:
            raise TypeError(f"{name} must be uint8 codes from encode(), not {codes.dtype}")
        if codes.shape[-1:] != (size,):
            raise ValueError(f"{name} has shape {codes.shape}, but a code of {self.bits} bits has {size} bytes")
        return codes
