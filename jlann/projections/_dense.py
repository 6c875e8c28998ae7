"""Dense matrices. The product is a kernel, not BLAS, so a row's result is the same alone or in any batch."""

from typing import Any

import numpy as np

from jlann._simd import FLOATS, FloatRows, Floats, Longs, inline, kernel, load, splat, store
from jlann.projections._base import Arrays, Projection, copies, random_signs
from jlann.projections._rows import entries

PANEL = 32  # outputs that are summed together, in registers
STRIP = 2 * FLOATS  # the part of a panel whose sums for four rows fit in the registers
ROWS_PER_BLOCK = 48  # rows that stay in the cache while every panel passes


class Dense(Projection):
    """`panels[p, j, i]` is the weight of input j in output p·PANEL + i."""

    def _adopt(self) -> None:
        self._panels = self._floats("panels", *_shape(self.dim, self.reduce_to)).reshape(-1, self.dim * PANEL)

    def _apply(self, rows: Any) -> np.ndarray:
        out = np.empty((rows.shape[0], len(self._panels) * PANEL), np.float32)
        if isinstance(rows, np.ndarray):
            _multiply(rows, self._panels, out)
        else:
            _multiply_sparse(*entries(rows), self._panels, out)
        return np.ascontiguousarray(out[:, : self.reduce_to])


class Gaussian(Dense):
    """Independent normal entries (Indyk and Motwani, 1998)."""

    name = "gaussian"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        panels = rng.standard_normal(_shape(dim, reduce_to), np.float32)
        panels *= np.float32(reduce_to**-0.5)
        return {"panels": panels}


class Rademacher(Dense):
    """Independent ±1 entries (Arriaga and Vempala, 1999)."""

    name = "rademacher"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        panels = random_signs(rng, *_shape(dim, reduce_to))
        panels *= np.float32(reduce_to**-0.5)
        return {"panels": panels}


class Orthogonal(Dense):
    """Rows of a uniformly random rotation (Johnson and Lindenstrauss, 1984)."""

    name = "orthogonal"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        matrix = np.zeros((dim, copies(reduce_to, PANEL) * PANEL), np.float32)
        for start in range(0, reduce_to, dim):
            width = min(dim, reduce_to - start)
            q, r = np.linalg.qr(rng.standard_normal((dim, width)))
            # QR's own choice of signs is not uniform; a positive diagonal in r makes it so.
            matrix[:, start : start + width] = q * np.copysign((dim / reduce_to) ** 0.5, r.diagonal())
        return {"panels": np.ascontiguousarray(matrix.reshape(dim, -1, PANEL).swapaxes(0, 1))}


def _shape(dim: int, reduce_to: int) -> tuple[int, int, int]:
    return copies(reduce_to, PANEL), dim, PANEL


@kernel
def _multiply(rows: FloatRows, panels: FloatRows, out: FloatRows) -> None:
    for start in range(0, len(rows), ROWS_PER_BLOCK):
        stop = min(start + ROWS_PER_BLOCK, len(rows))
        for panel in range(len(panels)):
            for row in range(start, stop - 3, 4):
                for lane in range(0, PANEL, STRIP):
                    _four_rows(rows[row:], panels[panel][lane:], out[row:], panel * PANEL + lane)
            for row in range(stop - (stop - start) % 4, stop):
                _one_row(rows[row], panels[panel], out[row], panel * PANEL)


@inline
def _four_rows(rows: FloatRows, panel: Floats, out: FloatRows, at: int) -> None:
    first = second = third = fourth = splat(np.float32(0), STRIP)
    for column in range(rows.shape[1]):
        weights = load(panel, column * PANEL, STRIP)
        first += weights * rows[0, column]
        second += weights * rows[1, column]
        third += weights * rows[2, column]
        fourth += weights * rows[3, column]
    store(out[0], at, first)
    store(out[1], at, second)
    store(out[2], at, third)
    store(out[3], at, fourth)


@inline
def _one_row(row: Floats, panel: Floats, out: Floats, at: int) -> None:
    sums = splat(np.float32(0), PANEL)
    for column in range(len(row)):
        sums += load(panel, column * PANEL, PANEL) * row[column]
    store(out, at, sums)


@kernel
def _multiply_sparse(values: Floats, columns: Longs, row_starts: Longs, panels: FloatRows, out: FloatRows) -> None:
    for panel in range(len(panels)):
        for row in range(len(out)):
            sums = splat(np.float32(0), PANEL)
            for at in range(row_starts[row], row_starts[row + 1]):
                sums += load(panels[panel], columns[at] * PANEL, PANEL) * values[at]
            store(out[row], panel * PANEL, sums)
