"""Read HDF5 files, and the benchmark sets of ann-benchmarks and VIBE in particular."""

import math
from collections import deque
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jlann._base.extras import require
from jlann._read.arrays.named import Entry, read_archive, set_sizes
from jlann._read.messages import excerpt, reason
from jlann._read.options import Role
from jlann._read.origin import Reading
from jlann._read.rows import Rows, matrix_shape
from jlann._read.source import Source

_METRICS = {
    **dict.fromkeys(("angular", "cosine", "normalized"), "cosine"),
    **dict.fromkeys(("euclidean", "l2"), "l2"),
    **dict.fromkeys(("dot", "ip"), "ip"),
    **dict.fromkeys(("jaccard", "tanimoto"), "jaccard"),
    "hamming": "hamming",
    "chamfer": "chamfer",
}
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError)


def read_hdf5(path: Path, name: str, options: Reading, role: Role) -> Source:
    try:
        with h5py.File(path, "r") as file:
            distance = _text(file.attrs.get("distance", file.attrs.get("metric", "")))
            entries = _entries(file, path, name)
            if "size_train" in entries:
                entries |= _as_sets(entries, file.attrs.get("dimension"), name)
            source = read_archive(entries, name, options, role)
    except _DAMAGE as error:
        raise ValueError(f"{name} is not a readable HDF5 file: {reason(error)}") from None
    source.metric = _METRICS.get(distance)
    if distance and not source.metric:
        source.notes.append(f"{name}: its distance {excerpt(distance)} is not one that jlann knows")
    return source


def _as_sets(entries: dict[str, Entry], dimension: Any, name: str) -> dict[str, Entry]:
    """ann-benchmarks keeps the members of all its sets end to end in `train`, and their numbers in `size_train`."""
    flat = {key: entry.values() for key, entry in entries.items() if f"size_{key}" in entries}
    for key, members in flat.items():
        if members.ndim != 1 or members.dtype.kind not in "fiu" or (members != np.floor(np.abs(members))).any():
            raise ValueError(f"{name}: {key!r} must be one list of its sets' members, which are whole numbers from 0")
    dim = 1 + max((int(members.max(initial=0)) for members in flat.values()), default=0)
    dim = max(dim, int(dimension)) if isinstance(dimension, np.integer) else dim
    if dim >= 2**31:
        raise ValueError(f"{name} has members up to {dim - 1:,}, but an index takes up to {2**31 - 2:,}")

    def matrix(key: str) -> Any:
        members = flat[key].astype(np.int32)
        sizes = set_sizes(entries[f"size_{key}"], len(members), f"{name}: 'size_{key}'", "member")
        arrays = np.ones(len(members), np.float32), members, np.concatenate([[0], sizes.cumsum()])
        sets = require("scipy.sparse", "sparse", f"Reading the sets in {name}").csr_matrix(arrays, (len(sizes), dim))
        sets.sum_duplicates()
        sets.data[:] = 1
        return sets

    return {
        key: Entry((*entries[f"size_{key}"].shape[:1], dim), True, partial(matrix, key), entries[key].values)
        for key in flat
    }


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
        for member in group:
            if isinstance(member, bytes):
                key = prefix + member.decode(errors="backslashreplace")
                entries[key] = Entry.broken(f"{name}: {excerpt(key)} cannot be read, since its name is not UTF-8")
                continue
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
    """None for a broken link, which the caller must report."""
    try:
        return group[member]
    except _DAMAGE:
        return None


def _check_stored(dataset: h5py.Dataset, label: str) -> None:
    """HDF5 gives zeros for rows that were never written, so a tiny file can claim any number of them."""
    if dataset.external or not dataset.size:
        return
    if dataset.is_virtual:
        whole = _is_mapped(dataset, label)
    elif dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= needed
    else:
        whole = dataset.id.get_storage_size() > 0
    if not whole:
        raise ValueError(f"{label} has shape {dataset.shape}, but not all of its rows were written")


def _is_mapped(dataset: h5py.Dataset, label: str) -> bool:
    """Whether every number of a virtual set comes from an array that is there. One that grows cannot be counted."""
    own, covered, grows = Path(dataset.file.filename), dataset.id.get_space(), False
    covered.select_none()
    for space, name, key, _ in dataset.virtual_sources():
        in_slabs = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
        if "%b" in name + key or (in_slabs and not space.is_regular_hyperslab()):  # %b numbers a series of files
            return True
        start, stride, count, block = (0,) * dataset.ndim, None, dataset.shape, (1,) * dataset.ndim
        if in_slabs:
            start, stride, count, block = space.get_regular_hyperslab()
        grows |= (size := math.prod((*count, *block))) >= h5py.h5s.UNLIMITED
        places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name, Path(name)]
        if not (path := next(filter(Path.exists, places), None)):
            raise ValueError(f"{label} takes rows from {excerpt(name)}, which is missing")
        with h5py.File(path, "r") as file:
            if not isinstance(source := _followed(file, key), h5py.Dataset):
                raise ValueError(f"{label} takes rows from {excerpt(key)} in {excerpt(path.name)}, which is missing")
            if size >= source.size:
                _check_stored(source, f"{label}, from {excerpt(path.name)},")
            if size <= source.size:
                covered.select_hyperslab(start, count, stride, block, h5py.h5s.SELECT_OR)
    return grows or covered.get_select_npoints() >= dataset.size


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
