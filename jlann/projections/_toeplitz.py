"""A Toeplitz matrix of signs after random signs, applied by FFT (Hinrichs and Vybíral, 2011)."""

import numpy as np

from jlann.projections._base import Arrays, FastTransform, random_signs


class Toeplitz(FastTransform):
    """T·D, where T[i, j] = diagonals[i − j + dim − 1]: a convolution of the diagonals with the signed row."""

    name = "toeplitz"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        return {"signs": random_signs(rng, dim), "diagonals": random_signs(rng, dim + reduce_to - 1)}

    def _adopt(self) -> None:
        self._signs = self._floats("signs", self.dim)
        diagonals = self._floats("diagonals", self.dim + self.reduce_to - 1)
        self._length = _fft_length(len(diagonals))
        self._spectrum = np.fft.rfft(diagonals * np.float32(self.reduce_to**-0.5), self._length)

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        # What wraps around in the circular convolution lands before the coordinates that are kept.
        with np.errstate(over="ignore", invalid="ignore"):
            convolved = np.fft.irfft(np.fft.rfft(rows * self._signs, self._length) * self._spectrum, self._length)
            return np.array(convolved[:, self.dim - 1 : self.dim - 1 + self.reduce_to], dtype=np.float32, order="C")


def _fft_length(least: int) -> int:
    """The smallest of 2ᵏ, 3·2ᵏ and 5·2ᵏ that is at least `least`."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5))
