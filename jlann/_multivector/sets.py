"""Sets of vectors as callers give them, checked, with errors that name the set."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import RowError

LARGEST = 1e14  # sums of products of such numbers stay well within float32


class SetError(RowError):
    """A fault that names its set. `row` counts through the vectors of all the sets, as a file does."""

    def __str__(self) -> str:
        return self.fault


class Sets:
    """Sets that are not empty: set i is `vectors[bounds[i] : bounds[i + 1]]`. The vectors may still be on disk."""

    def __init__(self, vectors: Any, counts: Any, what: str = "document") -> None:
        self.vectors, self.what = vectors, what
        self.bounds = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=self.bounds[1:])
        if not all(counts):
            empty = int(np.argmin(counts))
            row = max(min(int(self.bounds[empty]), vectors.shape[0] - 1), 0)
            raise SetError(what, row, f"{what} {empty} is empty: a set needs at least one vector")

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def dim(self) -> int:
        return self.vectors.shape[1]

    def checked(self, start: int, stop: int) -> np.ndarray:
        """The vectors of these sets, as float32."""
        first = int(self.bounds[start])
        with self.naming():
            return in_range(np.asarray(self.vectors[first : int(self.bounds[stop])]), first)

    def split(self) -> list[np.ndarray]:
        """Each set as a checked float32 array, which may share the caller's memory."""
        vectors = self.checked(0, len(self)) if len(self) else self.vectors
        return [vectors[start:stop] for start, stop in pairwise(self.bounds.tolist())]

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Report a bad row of `vectors` by its set, and its place in that."""
        try:
            yield
        except RowError as error:
            number = int(self.bounds.searchsorted(error.row, "right")) - 1
            place = f"{self.what} {number}, vector {error.row - self.bounds[number]}"
            raise SetError(self.what, error.row, f"{place}: {error.fault}") from None


class _Stacked:
    """Arrays one below another, which are copied only as they are sliced."""

    def __init__(self, arrays: list[np.ndarray], dim: int) -> None:
        self._arrays, self._starts = arrays, np.cumsum([0, *map(len, arrays)], dtype=np.int64)
        self.shape = (int(self._starts[-1]), dim)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        numbers = range(self._starts.searchsorted(start, "right") - 1, self._starts.searchsorted(stop))
        parts = [self._arrays[i][max(start - self._starts[i], 0) : stop - self._starts[i]] for i in numbers]
        return np.concatenate(parts) if parts else np.zeros((0, self.shape[1]), np.float32)


def in_range(array: np.ndarray, first_row: int = 0) -> np.ndarray:
    """Numeric rows as C-contiguous float32, refusing NaN and numbers whose products could overflow."""
    rows = inputs.finite_floats(array, "vectors", first_row)
    if np.abs(rows).max(initial=0) > LARGEST:
        row, column = np.argwhere(np.abs(rows) > LARGEST)[0]
        fault = f"{rows[row, column]:g} in column {column} is beyond ±{LARGEST:g}: scale the vectors down"
        raise RowError("vectors", first_row + int(row), fault)
    return rows


def as_sets(given: Any, dim: int | None, what: str) -> tuple[Sets, bool]:
    """Sets with checked shapes, from one 2-D array or from many, and whether it was one."""
    if isinstance(given, Sets):
        _check_shape(given.vectors.shape, dim, f"each {what}")
        return given, False
    if isinstance(given, str | bytes | Mapping) or inputs.is_sparse(given) or not isinstance(given, Iterable):
        raise TypeError(f"a {what} is a dense 2-D array, and several are a list of those, not a {type(given).__name__}")
    if (
        hasattr(given, "shape")
        and len(given.shape) < 3
        and (len(given.shape) != 1 or np.asarray(given).dtype != object)
    ):
        items, single = [given], True
    else:
        items = list(given)
        single = bool(items) and _is_vector(items[0]) and all(map(_is_vector, items))
        items = [items] if single else items

    arrays = []
    for number, item in enumerate(items):
        arrays.append(array := _numbers(item, f"{what} {number}"))
        if array.shape[:1] != (0,):  # `Sets` names the empty ones
            _check_shape(array.shape, dim, f"{what} {number}")
            dim = array.shape[1]
    if dim is None and not arrays:
        raise ValueError("there are no sets to take the dimension from: start with MultiVectorIndex(dim)")
    return Sets(_Stacked(arrays, dim or 0), [len(array) for array in arrays], what), single


def as_queries(given: Any, dim: int) -> tuple[list[np.ndarray], bool]:
    """Checked float32 queries, and whether there was just one 2-D array."""
    plain = type(given) is np.ndarray and given.dtype == np.float32 and given.shape[1:] == (dim,) and given.size
    if plain and np.abs(given).max() <= LARGEST:
        return [np.ascontiguousarray(given)], True
    sets, single = as_sets(given, dim, "query")
    return sets.split(), single


def _is_vector(item: Any) -> bool:
    if hasattr(item, "shape"):
        return len(item.shape) == 1 and item.shape[0] > 0
    return isinstance(item, list | tuple) and len(item) > 0 and not isinstance(item[0], Iterable)


def _numbers(item: Any, name: str) -> np.ndarray:
    try:
        return inputs.numbers(item, name)
    except RowError as error:
        raise ValueError(f"{name} mixes dimensions: its row {error.row} has {error.fault}") from None


def _check_shape(shape: tuple[int, ...], dim: int | None, name: str) -> None:
    if len(shape) != 2 or not shape[1] or dim not in (None, shape[1]):
        raise ValueError(f"{name} has shape {tuple(shape)}, but must have shape (vectors, {dim or 'dimension'})")


def runs(bounds: np.ndarray, vectors: int, most_sets: int) -> list[tuple[int, int]]:
    """The start and stop of runs of whole sets, each with about this many vectors and at most this many sets."""
    cuts = [0]
    while (start := cuts[-1]) < len(bounds) - 1:
        stop = int(bounds.searchsorted(bounds[start] + vectors, "right")) - 1
        cuts.append(min(max(stop, start + 1), start + most_sets))
    return list(pairwise(cuts))
