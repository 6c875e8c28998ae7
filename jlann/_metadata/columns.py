"""Checking one column of a user's values, and turning it into cells."""

from enum import Enum
from typing import Any
from uuid import UUID

import numpy as np

from jlann._base.inputs import FieldError, FieldTypeError, brief
from jlann._metadata import kinds, nested
from jlann._metadata.kinds import IN_HEAP, LARGEST, TIMES, Kind
from jlann._stages.common.cells import LENGTH_BITS, LONGEST, MISSING


def encode_array(name: str, values: np.ndarray) -> tuple[Kind, np.ndarray]:
    if values.dtype.kind == "f":
        kind, cells = Kind.FLOAT, kinds.float_cells(values)
    elif values.dtype.kind == "M":
        kind = Kind.DATE if kinds.is_date(values.dtype) else Kind.TIME
        cells = values.astype("M8[us]").view(np.int64)  # NaT has the bits of a missing cell
        if (beyond := ~np.isnat(values) & ((cells < kinds.FIRST_TIME) | (cells > kinds.LAST_TIME))).any():
            raise FieldError.of(name, beyond.argmax(), f"{values[beyond.argmax()]} is not in the years 1 to 9999")
    else:
        kind, cells = Kind.BOOL if values.dtype == bool else Kind.INT, values.astype(np.int64)
        if (beyond := cells < 0 if values.dtype.kind == "u" else cells == MISSING).any():
            raise FieldError.of(
                name, beyond.argmax(), f"{values[beyond.argmax()]} is beyond ±(2⁶³ − 1): store it as text"
            )
    return kind if (cells != MISSING).any() else Kind.EMPTY, cells


def encode_list(name: str, values: list[Any], heap: bytearray) -> tuple[Kind, Any]:
    kind, values = _plain_values(name, values)
    if kind in IN_HEAP:
        return kind, _encode_in_heap(name, kind, values, heap)
    if kind in TIMES:
        return kind, [MISSING if time is None else kinds.time_cell(time) for time in values]
    for row, value in enumerate(values):
        if type(value) is int and abs(value) > (kinds.EXACT_IN_FLOAT if kind is Kind.FLOAT else LARGEST):
            fault = "too large to keep exactly among floats" if kind is Kind.FLOAT else "beyond ±(2⁶³ − 1)"
            raise FieldError.of(name, row, f"{value} is {fault}: store it as text")
    if kind is Kind.FLOAT:
        return encode_array(name, np.array(values, np.float64))
    return kind, [MISSING if value is None else value for value in values]


def _plain_values(name: str, values: list[Any]) -> tuple[Kind, list[Any]]:
    """The one kind of a column, and its values as plain Python ones."""
    types = set(map(type, values)) - {type(None)}
    if len(types) == 1 and (only := kinds.PLAIN.get(types.pop())):
        return only, values
    kind, plain, clash = Kind.EMPTY, [], None
    for row, given in enumerate(values):
        if (size := _least_bytes(given)) > LONGEST:
            raise FieldError.of(name, row, f"its list takes at least {size:,} bytes, and the most is {LONGEST:,}")
        found, value = kinds.classify(given)
        if found is None and nested.is_nested(value):
            return Kind.JSON, _as_json(name, values)
        if found is None:
            known = "an int, a float, a bool, text, a time, a list or a dict"
            raise FieldTypeError.of(name, row, f"{brief(value)} is not {known}")
        if (wider := kinds.common(kind, found)) is None and not clash:  # lists of two kinds may yet be json
            clash = FieldTypeError.of(name, row, f"{brief(value)} is {found}, but earlier rows hold {kind}")
        kind = wider or kind
        plain.append(value)
    if clash:
        raise clash
    return kind, plain


def _as_json(name: str, values: list[Any]) -> list[str | None]:
    texts: list[str | None] = []
    for row, value in enumerate(values):
        try:
            if nested.is_nested(value):
                texts.append(nested.to_json(value))
            elif kinds.classify(value)[0] is Kind.EMPTY:
                texts.append(None)
            else:
                raise TypeError(f"{brief(value)} is not a list or a dict, but other rows hold json")
        except (TypeError, ValueError) as error:
            raise (FieldTypeError if isinstance(error, TypeError) else FieldError).of(name, row, str(error)) from None
    return texts


def lists_as_json(name: str, kind: Kind, cells: np.ndarray, heap: bytearray) -> list[int]:
    """The cells of a column of lists, written again at the end of its heap."""
    spans = [None if cell == MISSING else (cell >> LENGTH_BITS, cell & LONGEST) for cell in cells.tolist()]
    lists = [span and kinds.from_bytes(kind, memoryview(heap[span[0] : sum(span)])) for span in spans]
    return _encode_in_heap(name, Kind.JSON, _as_json(name, lists), heap)


def _least_bytes(value: Any) -> int:
    """What a list would take in the heap, as far as can be told without converting its items; 0 for other values."""
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)) or not len(value):
        return 0
    if not isinstance(value[0], str | UUID | Enum):
        return 8 * len(value)
    if len(value) > LONGEST:
        return len(value)
    return len(value) + sum(len(item) if isinstance(item, str) else 36 * isinstance(item, UUID) for item in value)


def _encode_in_heap(name: str, kind: Kind, values: list[Any], heap: bytearray) -> list[int]:
    cells = {None: MISSING}
    for row, value in enumerate(values):
        if value not in cells:
            try:
                raw = kinds.to_bytes(kind, value)
            except OverflowError:
                raise FieldError.of(
                    name, row, f"{brief(list(value))} has a number that does not fit in 64 bits"
                ) from None
            if len(raw) > LONGEST:
                raise FieldError.of(name, row, f"its value takes {len(raw):,} bytes, and the most is {LONGEST:,}")
            cells[value] = len(heap) << LENGTH_BITS | len(raw)
            heap += raw
    return [cells[value] for value in values]
