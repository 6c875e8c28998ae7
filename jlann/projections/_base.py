"""What every construction shares: its checked state, and the way rows reach it."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np

from jlann._base import inputs
from jlann._base.threads import map_chunks

Arrays = dict[str, np.ndarray]
Part = TypeVar("Part", bound="Projection")

NUMBERS_PER_CHUNK = 2**18


class Projection:
    """A random linear map P from `dim` to `reduce_to` dimensions, scaled so that E‖Px‖² = ‖x‖².

    Get one from `jlann.projections.make`. It never changes, and may be shared between threads.
    """

    name: ClassVar[str]

    def __init__(self, dim: int, reduce_to: int, arrays: Mapping[str, np.ndarray]) -> None:
        self._dim, self._reduce_to = dim, reduce_to
        self._state = dict(arrays)
        self._adopt()

    @property
    def dim(self) -> int:
        """The dimension of the rows that go in."""
        return self._dim

    @property
    def reduce_to(self) -> int:
        """The dimension of the rows that come out."""
        return self._reduce_to

    def transform(self, x: Any) -> np.ndarray:
        """Project one row (1-D) or many (2-D, dense or scipy.sparse) to dense float32."""
        rows, single = inputs.as_rows(x, self.dim)
        count = rows.shape[0]
        step = max(12, NUMBERS_PER_CHUNK // max(rows.size // max(count, 1), self.reduce_to))
        if count <= step:
            out = self._apply(rows)
        else:
            out = np.empty((count, self.reduce_to), np.float32)
            map_chunks(lambda start, stop: np.copyto(out[start:stop], self._apply(rows[start:stop])), count, step)
        if not np.isfinite(out).all():
            row = int(np.argwhere(~np.isfinite(out))[0, 0])
            raise inputs.RowError("vectors", row, "its projection is too large for float32: scale the vectors down")
        return out[0] if single else out

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dim, self.reduce_to, self._arrays())

    def __repr__(self) -> str:
        return f"<{self.name} projection, {self.dim} -> {self.reduce_to} dimensions>"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        """Draw the random state."""
        raise NotImplementedError

    def _adopt(self) -> None:
        """Take each array out of the state through one of the checks below: kernels trust what passes."""

    def _apply(self, rows: Any) -> np.ndarray:
        """Project trusted rows: C-contiguous 2-D float32, or canonical CSR. A row's result depends on no other row."""
        raise NotImplementedError

    def _arrays(self) -> Arrays:
        """The whole state, as plain numeric arrays."""
        return dict(self._state)

    def _array(self, key: str, dtype: type, *shape: int) -> np.ndarray:
        array = self._state.get(key)
        if not isinstance(array, np.ndarray):
            raise self._damaged(key, "is missing")
        if array.dtype != dtype or array.shape != shape:
            raise self._damaged(key, f"is {array.dtype} of shape {array.shape}, not {np.dtype(dtype)} of shape {shape}")
        return np.require(array, requirements=["C", "A", "E"])

    def _floats(self, key: str, *shape: int) -> np.ndarray:
        array = self._array(key, np.float32, *shape)
        if not (np.isfinite(array.min(initial=0)) and np.isfinite(array.max(initial=0))):
            raise self._damaged(key, "holds a number that is not finite")
        return array

    def _indices(self, key: str, *shape: int, below: int) -> np.ndarray:
        array = self._array(key, np.int32, *shape)
        if array.size and not 0 <= int(array.min()) <= int(array.max()) < below:
            raise self._damaged(key, f"runs from {array.min()} to {array.max()}, not within 0 to {below - 1}")
        return array

    def _offsets(self, key: str, groups: int) -> np.ndarray:
        """Where each of `groups` runs starts, and the last one ends."""
        array = self._array(key, np.int64, groups + 1)
        if array[0] != 0 or (array[1:] < array[:-1]).any():
            raise self._damaged(key, "does not ascend from 0")
        return array

    def _part(self, construction: type[Part], dim: int, reduce_to: int) -> Part:
        """One stage of a compound construction, as drawn by `draw_part`."""
        prefix = f"{construction.name}."
        arrays = {key.removeprefix(prefix): array for key, array in self._state.items() if key.startswith(prefix)}
        return construction(dim, reduce_to, arrays)

    def _damaged(self, key: str, fault: str) -> ValueError:
        return ValueError(f"the {self.name} projection's array {key!r} {fault}")


class FastTransform(Projection):
    """A construction that works on all coordinates, zero or not. Sparse rows are made dense a few at a time."""

    def _apply(self, rows: Any) -> np.ndarray:
        dense = isinstance(rows, np.ndarray)
        step = max(1, NUMBERS_PER_CHUNK // max(self.dim, self.reduce_to))
        if rows.shape[0] <= step:
            return self._apply_dense(rows if dense else rows.toarray())
        out = np.empty((rows.shape[0], self.reduce_to), np.float32)
        for start in range(0, len(out), step):
            chunk = rows[start : start + step]
            out[start : start + step] = self._apply_dense(chunk if dense else chunk.toarray())
        return out

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def draw_part(construction: type[Projection], dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
    """The state of one stage of a compound construction, under that stage's name."""
    return {f"{construction.name}.{key}": array for key, array in construction._draw(dim, reduce_to, rng).items()}


def random_signs(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """±1 as float32."""
    return (rng.integers(0, 2, shape, dtype=np.int8) * 2 - 1).astype(np.float32)


def random_picks(rng: np.random.Generator, among: int, count: int) -> np.ndarray:
    """`count` positions below `among`, ascending and without repeats; they start afresh after every `among`."""
    sizes = [min(among, count - start) for start in range(0, count, among)]
    return np.concatenate([np.sort(rng.choice(among, size, replace=False)) for size in sizes]).astype(np.int32)


def copies(reduce_to: int, each: int) -> int:
    """How many independent copies make `reduce_to` coordinates, when one copy gives `each` at most."""
    return -(-reduce_to // each)
