"""The values of a json field: dicts, and lists that hold anything but text alone or ints alone."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jlann._base.inputs import brief
from jlann._metadata import kinds
from jlann._stages.common.cells import LONGEST

DEEPEST = 64
_ENCODER = json.JSONEncoder(ensure_ascii=False, check_circular=False, separators=(",", ":"))


def is_nested(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def to_json(value: Any) -> str:
    """A TypeError or ValueError says what about the value is wrong."""
    return _ENCODER.encode(_plain(value, 0, {})[0])


def fits(value: Any) -> bool:
    try:
        _plain(value, 0, {})
    except (TypeError, ValueError):
        return False
    return True


def _plain(value: Any, depth: int, known: dict[int, tuple[Any, int, Any]]) -> tuple[Any, int]:
    """A value in JSON's own types, and the least bytes that it takes.

    A part that is used many times is converted once: a few lines of YAML, with aliases, can stand for terabytes.
    """
    if value is None or type(value) in kinds.PLAIN:
        return value, 1 + (len(value) if type(value) is str else 0)
    if not is_nested(value):
        return _plain(_scalar(value), depth, known)
    if id(value) not in known:
        if depth >= DEEPEST:
            raise TypeError(f"{brief(value)} is nested more than {DEEPEST} deep")
        is_dict = isinstance(value, Mapping)
        items = value.values() if is_dict else value.tolist() if _has_numbers(value) else value
        parts = [_plain(item, depth + 1, known) for item in items]
        plain, size = [part for part, _ in parts], 1 + sum(size for _, size in parts)
        if is_dict:
            size += sum(map(len, keys := list(map(_key, value))))
        if size > LONGEST:
            raise ValueError(f"its value takes at least {size:,} bytes, and the most is {LONGEST:,}")
        whole = dict(zip(keys, plain, strict=True)) if is_dict else plain
        known[id(value)] = whole, size, value  # which is held so that its id stays its own
    return known[id(value)][:2]


def _has_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _key(key: Any) -> str:
    if not isinstance(key, str):
        raise TypeError(f"the key {brief(key)} is not a string, as a key in json must be")
    return kinds.classify(key)[1]


def _scalar(value: Any) -> Any:
    kind, plain = kinds.classify(value)
    if kind is None:
        raise TypeError(f"{brief(value)} cannot be kept in json")
    return plain.isoformat() if kind in kinds.TIMES else plain
