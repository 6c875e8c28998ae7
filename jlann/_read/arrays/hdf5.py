"""Read HDF5 files, and the benchmark sets of ann-benchmarks and VIBE in particular."""

import math
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jlann._read.arrays.named import Entry, read_archive
from jlann._read.messages import excerpt, reason
from jlann._read.options import Role
from jlann._read.origin import Reading
from jlann._read.rows import Rows, matrix_shape
from jlann._read.source import Source

_METRICS = {
    **dict.fromkeys(("angular", "cosine", "normalized"), "cosine"),
    **dict.fromkeys(("euclidean", "l2"), "l2"),
    **dict.fromkeys(("dot", "ip"), "ip"),
    "chamfer": "chamfer",
}
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError)


def read_hdf5(path: Path, name: str, options: Reading, role: Role) -> Source:
    try:
        with h5py.File(path, "r") as file:
            distance = _text(file.attrs.get("distance", file.attrs.get("metric", "")))
            if distance in ("hamming", "jaccard"):
                raise ValueError(f"{name} is a {distance.title()} set, and jlann measures cosine, l2 and ip only")
            source = read_archive(_entries(file, path, name), name, options, role)
    except _DAMAGE as error:
        raise ValueError(f"{name} is not a readable HDF5 file: {reason(error)}") from None
    source.metric = _METRICS.get(distance)
    if distance and not source.metric:
        source.notes.append(f"{name}: its distance {excerpt(distance)} is not one that jlann knows")
    return source


def _text(attribute: Any) -> str:
    value = np.ravel(attribute)[0] if np.size(attribute) == 1 else attribute
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _entries(file: h5py.File, path: Path, name: str) -> dict[str, Entry]:
    """Every array under every name that it has. h5py's own walk passes over links, and over second names."""
    entries: dict[str, Entry] = {}
    seen: set[Any] = {file}
    groups: deque[tuple[str, h5py.Group]] = deque([("", file)])
    while groups:
        prefix, group = groups.popleft()
        for member in (member for member in group if isinstance(member, str)):
            key, item = prefix + member, _followed(group, member)
            label = f"{name}: {excerpt(key)}"
            if item is None:
                link = group.get(member, getlink=True)
                target = excerpt(getattr(link, "filename", None) or getattr(link, "path", member))
                entries[key] = Entry.broken(f"{label} is a link to {target}, which cannot be read")
            elif isinstance(item, h5py.Dataset) and item.shape:
                matrix, values = partial(_matrix, item, path, key, label), partial(_values, item, label)
                entries[key] = Entry(item.shape, item.dtype.kind in "fiub", matrix, values, alias=item in seen)
            elif isinstance(item, h5py.Group) and item not in seen:
                groups.append((f"{key}/", item))
            seen.add(item)
    return entries


def _followed(group: h5py.Group, member: str) -> Any:
    try:
        return group[member]
    except _DAMAGE:
        return None


def _check_stored(dataset: h5py.Dataset, label: str) -> None:
    """HDF5 gives zeros for rows that were never written, so a tiny file can claim any number of them."""
    if dataset.external or not dataset.size:
        return
    if dataset.is_virtual:
        whole = _count_mapped(dataset, label) >= dataset.size
    elif dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= needed
    else:
        whole = dataset.id.get_storage_size() > 0
    if not whole:
        raise ValueError(f"{label} has shape {dataset.shape}, but not all of its rows were written")


def _count_mapped(dataset: h5py.Dataset, label: str) -> float:
    """How many numbers of a virtual set come from somewhere. Each array that they come from must be whole."""
    own, counts = Path(dataset.file.filename), {}
    for space, name, key, _ in dataset.virtual_sources():
        if "%b" in name + key:  # a series of files without end, of which HDF5 shows those that it finds
            return math.inf
        places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name, Path(name)]
        if not (path := next(filter(Path.exists, places), None)):
            raise ValueError(f"{label} takes rows from {excerpt(name)}, which is missing")
        with h5py.File(path, "r") as file:
            if not isinstance(source := _followed(file, key), h5py.Dataset):
                raise ValueError(f"{label} takes rows from {excerpt(key)} in {excerpt(path.name)}, which is missing")
            if (count := _count_selected(space)) >= source.size:
                _check_stored(source, f"{label}, from {excerpt(path.name)},")
            counts[space.encode()] = min(count, source.size)
    return sum(counts.values())


def _count_selected(space: Any) -> float:
    with suppress(*_DAMAGE, ValueError):
        return space.get_select_npoints()
    return math.inf  # the selection grows with its source


def _values(dataset: h5py.Dataset, label: str) -> np.ndarray:
    _check_stored(dataset, label)
    return dataset[()]


def _matrix(dataset: h5py.Dataset, path: Path, key: str, label: str) -> Any:
    if dataset.dtype.hasobject:
        raise ValueError(f"{label} holds text or rows of varying length, not a 2-D array of numbers")
    shape = matrix_shape(dataset.shape, dataset.dtype, label)
    _check_stored(dataset, label)
    return dataset[()].reshape(shape) if dataset.ndim == 1 else _Hdf5Rows(path, key, label, shape, dataset.dtype)


class _Hdf5Rows(Rows):
    def __init__(self, path: Path, key: str, label: str, shape: tuple[int, int], dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        self._path, self._key, self._label = path, key, label

    def _read(self, start: int, stop: int) -> np.ndarray:
        try:
            with h5py.File(self._path, "r") as file:
                return file[self._key][start:stop].reshape(-1, self.shape[1])
        except _DAMAGE as error:
            raise ValueError(f"{self._label} cannot be read from row {start}: {reason(error)}") from None
