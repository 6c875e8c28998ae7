"""Pick the vectors, ids and counts out of a file of named arrays. HDF5, .npz and .safetensors share these rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from jlann._base.inputs import counted
from jlann._read.ids import typed_ids
from jlann._read.messages import excerpt, listing
from jlann._read.options import Role
from jlann._read.origin import Reading
from jlann._read.rows import are_hashes
from jlann._read.source import Source, by_row

_ANSWERS = ("neighbors", "distances")
_IDS = ("ids", "id", "words", "keys")


@dataclass
class Entry:
    shape: tuple[int, ...]
    numeric: bool
    matrix: Callable[[], Any]
    """Gives it as vectors, left on disk where the form allows."""
    values: Callable[[], np.ndarray]
    """Gives it whole, whatever its shape and type."""
    alias: bool = False
    """Whether it is another name for an earlier entry."""
    fault: str | None = None
    """Why it cannot be read, which matters only if it is needed."""

    @staticmethod
    def broken(fault: str) -> "Entry":
        def refuse() -> NoReturn:
            raise ValueError(fault)

        return Entry((), False, refuse, refuse, fault=fault)


def read_archive(entries: Mapping[str, Entry], name: str, options: Reading, role: Role) -> Source:
    key = _vectors_key(entries, name, options, role)
    source = Source(_matrix(_sound(entries[key]), options), by_row(name))
    if options.queries and not options.dataset and key == _first(entries, [options.origin.dataset or ""]):
        source.notes.append(
            f"{name}: the queries are {excerpt(key)}, as the index's rows were; --dataset chooses others"
        )
    source.notes += [entry.fault for entry in entries.values() if entry.fault]
    rows = source.vectors.shape[0]
    # In a benchmark set, a bare "ids" or "counts" belongs to the training vectors.
    prefixes = (f"{key}_",) if key == "test" and "train" in entries else (f"{key}_", "")

    if counts := _first(entries, [prefix + word for prefix in prefixes for word in ("counts", "lengths", "doclens")]):
        source.counts = set_sizes(_sound(entries[counts]), rows, f"{name}: {excerpt(counts)}", "vector")
        rows = len(source.counts)

    remembered = "" if options.queries else options.origin.id_column or ""
    if options.wants_ids and (options.id_column or remembered.strip().lower() != "none"):
        guesses = [remembered] + [prefix + word for prefix in prefixes for word in _IDS]
        ids = _find(entries, options.id_column, "--id-column", name) if options.id_column else _first(entries, guesses)
        if ids:
            source.ids = _ids(_sound(entries[ids]), rows, name, ids, source.notes)
        elif beside := _first(entries, [f"{key.rpartition('/')[0]}/{word}" for word in _IDS]):
            source.notes.append(f"{name}: left out {excerpt(beside)}; name it with --id-column to make them the ids")

    if role == "test" and key == "test":
        source.neighbors, source.distances = (_answers(entries, word, rows, name) for word in _ANSWERS)
    return source


def _matrix(entry: Entry, options: Reading) -> Any:
    if options.packed and len(entry.shape) == 1 and are_hashes(entry.shape, (values := entry.values()).dtype):
        return values[:, None]
    return entry.matrix()


def _sound(entry: Entry) -> Entry:
    if entry.fault:
        raise ValueError(entry.fault)
    return entry


def _first(entries: Mapping[str, Entry], wanted: list[str]) -> str | None:
    keys = {key.casefold(): key for key in entries}
    broken = [key for key, entry in entries.items() if entry.fault]  # any of which may have been a group
    for key in map(str.casefold, wanted):
        if found := keys.get(key) or next((group for group in broken if key.startswith(f"{group.casefold()}/")), None):
            return found
    return None


def _find(entries: Mapping[str, Entry], wanted: str, flag: str, name: str) -> str:
    if key := wanted if wanted in entries else _first(entries, [wanted.strip().lstrip("/")]):
        return key
    raise ValueError(f"{name}: {flag} {excerpt(wanted)} is not among its arrays: {listing(list(entries))}")


def _vectors_key(entries: Mapping[str, Entry], name: str, options: Reading, role: Role) -> str:
    if wanted := options.dataset or options.vector_column:
        return _find(entries, wanted, "--dataset" if options.dataset else "--vector-column", name)
    remembered = options.origin.dataset or ""
    if key := _first(entries, [role, remembered] if options.queries else [remembered, role]):
        return key
    matrices = [key for key, entry in entries.items() if entry.fault or (len(entry.shape) == 2 and entry.numeric)]
    matrices = matrices or [key for key, entry in entries.items() if entry.shape[1:-1] == (1,)]
    keys = [key for key in matrices if key not in _ANSWERS] or list(entries)
    keys = [key for key in keys if not entries[key].alias] or keys
    if not keys:
        raise ValueError(f"{name} holds no arrays")
    if len(keys) > 1:
        raise ValueError(f"{name}: any of {listing(keys)} could be the vectors: choose with --dataset")
    return keys[0]


def set_sizes(entry: Entry, rows: int, label: str, noun: str) -> np.ndarray:
    counts = entry.values() if len(entry.shape) == 1 else None
    if counts is None or counts.dtype.kind not in "iu" or (counts < 0).any() or sum(counts.tolist()) != rows:
        raise ValueError(
            f"{label} must be whole numbers, the size of each set, that add up to the {counted(rows, noun)}"
        )
    return counts.astype(np.int64)


def _ids(entry: Entry, rows: int, name: str, key: str, notes: list[str]) -> np.ndarray:
    if entry.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name}: {excerpt(key)} has shape {entry.shape}, but must hold {counted(rows, 'id')}; "
            "--id-column chooses another array, or 'none'"
        )
    ids = entry.values().ravel()
    return ids.astype(np.int64) if ids.dtype.kind == "i" else typed_ids(ids.tolist(), by_row(name), notes)


def _answers(entries: Mapping[str, Entry], key: str, rows: int, name: str) -> np.ndarray | None:
    if key not in entries:
        return None
    if len(_sound(entries[key]).shape) != 2 or entries[key].shape[0] != rows or not entries[key].numeric:
        raise ValueError(f"{name}: {key!r} has shape {entries[key].shape}, but 'test' has {counted(rows, 'row')}")
    return entries[key].values()
