"""Keys and counts as users give them, checked and turned into arrays."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jlann.sketches._hashes import fingerprints


class Keys(NamedTuple):
    keys: np.ndarray  # int64, or str objects
    words: np.ndarray  # uint64: an int key's own bits, or a str key's fingerprint
    single: bool


class Updates(NamedTuple):
    """One call's distinct keys, with the sum of each one's counts."""

    keys: np.ndarray
    words: np.ndarray
    totals: np.ndarray


def read_keys(keys: Any, salt: int) -> Keys:
    """Check one key or many, and find their words."""
    if isinstance(keys, np.ndarray) and keys.ndim == 0:
        keys = keys.item()
    if isinstance(keys, Mapping):
        raise TypeError("keys is a mapping: pass its keys() and its values() as keys and counts")
    single = isinstance(keys, str | bytes | bytearray) or not (isinstance(keys, Iterable) or hasattr(keys, "__array__"))
    if single:
        keys = [keys]
    elif hasattr(keys, "__array__"):
        keys = np.asarray(keys)
        if keys.ndim != 1:
            raise ValueError(f"keys must be one-dimensional, not of shape {keys.shape}")
        if keys.dtype.kind == "i" or (keys.dtype.kind == "u" and keys.max(initial=0) < 2**63):
            return _int_keys(keys, single)
        if keys.dtype.kind not in "uUTO" and len(keys):
            raise TypeError(f"keys must be int or str, not {keys.dtype}")
        keys = keys.tolist()
    else:
        keys = list(keys)

    kinds = set(map(type, keys))
    if all(map(_is_int, kinds)):
        return _int_keys(keys, single)
    if all(issubclass(kind, str) for kind in kinds):
        return Keys(np.array(keys, dtype=object), fingerprints(keys, salt), single)
    fits = (lambda kind: issubclass(kind, str)) if isinstance(keys[0], str) else _is_int
    at = next(at for at, key in enumerate(keys) if not fits(type(key)))
    raise TypeError(f"the keys of one call must be all int or all str, but key {at} is {keys[at]!r}")


def read_updates(keys: Any, counts: Any, salt: int) -> Updates:
    """Check a call's keys and counts, and add up the counts of equal keys."""
    keys, words, _ = read_keys(keys, salt)
    counts = _read_counts(counts, len(words))
    if len(words) < 2:
        return Updates(keys, words, counts)
    order = np.argsort(words)
    words = words[order]
    firsts = np.flatnonzero(np.concatenate(([True], words[1:] != words[:-1])))
    return Updates(keys[order[firsts]], words[firsts], np.add.reduceat(counts[order], firsts))


def _is_int(kind: type) -> bool:
    return issubclass(kind, Integral) and kind is not bool


def _int_keys(keys: Any, single: bool) -> Keys:
    try:
        ints = np.array(keys if isinstance(keys, np.ndarray) else list(map(int, keys)), dtype=np.int64)
    except OverflowError:
        at = next(at for at, key in enumerate(keys) if not -(2**63) <= int(key) < 2**63)
        raise ValueError(
            f"key {at} is {keys[at]}, which does not fit in int64: view uint64 keys as int64, or pass keys as str"
        ) from None
    return Keys(ints, ints.view(np.uint64), single)


def _read_counts(counts: Any, length: int) -> np.ndarray:
    if isinstance(counts, Iterable) and not isinstance(counts, str) and not hasattr(counts, "__array__"):
        counts = list(counts)
    counts = np.asarray(counts)
    if counts.dtype.kind not in "biuf":
        raise TypeError(f"counts must be real numbers of up to 64 bits, not {counts.dtype}")
    if counts.shape not in ((), (length,)):
        raise ValueError(f"{length} keys, but counts has shape {counts.shape}: give one count, or one for each key")
    counts = np.full(length, counts, dtype=np.float64)
    sound = np.abs(counts) <= 1e100  # so that sums of squares stay finite
    if not sound.all():
        at = int(np.argmin(sound))
        raise ValueError(f"count {at} is {counts[at]}: counts must be finite, and at most 1e100 in magnitude")
    return counts
