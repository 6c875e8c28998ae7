"""The kinds of value that a field can hold, and each one's way into a cell and back."""

import datetime as dt
import json
import struct
from collections.abc import Iterable
from decimal import Decimal
from enum import Enum, StrEnum
from numbers import Integral, Real
from typing import Any
from uuid import UUID

import numpy as np

from jlann._base.inputs import is_whole
from jlann._stages.common.cells import MISSING, TEXT_END

LARGEST = 2**63 - 1
EXACT_IN_FLOAT = 2**53
_EPOCH, _MICROSECOND = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=dt.UTC)
_HOUR = 3600 * 10**6
FIRST_TIME, LAST_TIME = ((time - _EPOCH) // _MICROSECOND for time in (dt.datetime.min, dt.datetime.max))
_FLOAT, _BITS = struct.Struct("d"), struct.Struct("q")
_END = bytes([TEXT_END])


class Kind(StrEnum):
    """The names are saved in files, and shown to users."""

    EMPTY = "empty"  # no row has had a value yet
    BOOL = "bool"
    INT = "int"
    FLOAT = "float"
    DATE = "date"
    TIME = "time"
    ZONED_TIME = "time with zone"
    TEXT = "text"
    LIST = "list"  # every list has been empty so far
    INT_LIST = "list of int"
    TEXT_LIST = "list of text"
    JSON = "json"  # see `jlann._metadata.nested`


TIMES = frozenset({Kind.DATE, Kind.TIME, Kind.ZONED_TIME})
LISTS = frozenset({Kind.LIST, Kind.INT_LIST, Kind.TEXT_LIST})
IN_HEAP = LISTS | {Kind.TEXT, Kind.JSON}
PLAIN = {str: Kind.TEXT, int: Kind.INT, float: Kind.FLOAT, bool: Kind.BOOL}
_WIDER = {
    (Kind.INT, Kind.FLOAT),
    (Kind.DATE, Kind.TIME),
    (Kind.LIST, Kind.INT_LIST),
    (Kind.LIST, Kind.TEXT_LIST),
    (Kind.LIST, Kind.JSON),
}


def common(first: Kind, second: Kind) -> Kind | None:
    """The kind that holds the values of both, if there is one."""
    if first is second or first is Kind.EMPTY or (first, second) in _WIDER:
        return second
    return first if second is Kind.EMPTY or (second, first) in _WIDER else None


def classify(value: Any) -> tuple[Kind | None, Any]:
    """A value's kind, or None if only json or no field can hold it, and the value as a plain Python one."""
    if (kind := PLAIN.get(type(value))) and value == value:
        return kind, value
    if isinstance(value, float):
        return (Kind.FLOAT, float(value)) if value == value else (Kind.EMPTY, None)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):  # pandas' missing values
        return Kind.EMPTY, None
    if isinstance(value, Enum):
        return classify(value.value)
    if isinstance(value, str | UUID):
        return Kind.TEXT, str(value)
    if isinstance(value, np.bool_):
        return Kind.BOOL, bool(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return _classify_list(value)
    if isinstance(value, dt.datetime):
        return Kind.TIME if value.utcoffset() is None else Kind.ZONED_TIME, value
    if isinstance(value, dt.date):
        return Kind.DATE, value
    if isinstance(value, np.datetime64):
        time = value.astype("M8[D]" if is_date(value.dtype) else "M8[us]").item()
        return (None, value) if isinstance(time, int) else classify(time)  # an int is past Python's years
    if isinstance(value, Decimal):
        return classify(int(value) if is_whole(value) and abs(value) > EXACT_IN_FLOAT else float(value))
    if isinstance(value, Real) and not isinstance(value, np.timedelta64):
        return classify(int(value) if isinstance(value, Integral) else float(value))
    return None, value


def _classify_list(items: Any) -> tuple[Kind | None, Any]:
    if any(isinstance(item, list | tuple) for item in items):  # which may be nested to any depth
        return None, items
    classified = list(map(classify, items))
    found = {kind for kind, _ in classified}
    for kind, wanted in ((Kind.LIST, set()), (Kind.TEXT_LIST, {Kind.TEXT}), (Kind.INT_LIST, {Kind.INT})):
        if found == wanted:
            return kind, tuple(item for _, item in classified)
    return None, items


def is_date(dtype: Any) -> bool:
    return np.datetime_data(dtype)[0] in ("Y", "M", "W", "D")


def time_cell(time: dt.date) -> int:
    """Microseconds since 1970."""
    if not isinstance(time, dt.datetime):
        time = dt.datetime.combine(time, dt.time())
    return (time - (_EPOCH if time.utcoffset() is None else _UTC_EPOCH)) // _MICROSECOND


def time_of(cell: int, zoned: bool) -> dt.datetime:
    """A zoned time is in UTC, unless that would put it outside the years 1 to 9999, which are all that Python has."""
    if not zoned or FIRST_TIME <= cell <= LAST_TIME:
        return (_UTC_EPOCH if zoned else _EPOCH) + cell * _MICROSECOND
    hours = (LAST_TIME - cell) // _HOUR if cell > 0 else -((cell - FIRST_TIME) // _HOUR)
    offset = max(1 - 24 * _HOUR, min(hours * _HOUR, 24 * _HOUR - 1))
    return (_EPOCH + (cell + offset) * _MICROSECOND).replace(tzinfo=dt.timezone(offset * _MICROSECOND))


def float_cell(value: float) -> int:
    """The bits of the magnitude, with the value's sign. Those sort as the floats do."""
    bits = _BITS.unpack(_FLOAT.pack(abs(value)))[0]
    return -bits if value < 0 else bits


def float_cells(values: np.ndarray) -> np.ndarray:
    bits = np.abs(values, dtype=np.float64).view(np.int64)
    return np.where(np.isnan(values), MISSING, np.where(values < 0, -bits, bits))


def floats_of(cells: np.ndarray) -> np.ndarray:
    return np.where(cells == MISSING, np.nan, np.copysign(np.abs(cells).view(np.float64), cells))


def utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def to_bytes(kind: Kind, value: Any) -> bytes:
    """A text, a list or the text of some json, as the heap holds it."""
    if kind is Kind.TEXT or kind is Kind.JSON:
        return utf8(value)
    if kind is Kind.INT_LIST:
        return np.array(value, np.int64).tobytes()
    return b"".join(utf8(text) + _END for text in value)


def from_bytes(kind: Kind, raw: memoryview) -> Any:
    if kind is Kind.TEXT:
        return str(raw, "utf-8", "surrogatepass")
    if kind is Kind.JSON:
        return json.loads(str(raw, "utf-8", "surrogatepass") or "[]")  # from when the field had only empty lists
    if kind is Kind.INT_LIST:
        return np.frombuffer(raw, np.int64).tolist()
    return [text.decode("utf-8", "surrogatepass") for text in bytes(raw).split(_END)[:-1]]


def from_cells(kind: Kind, cells: np.ndarray) -> Iterable[Any]:
    """The values of cells that are not missing, and do not point into the heap."""
    if kind is Kind.FLOAT:
        return floats_of(cells).tolist()
    if kind in TIMES:
        times = (time_of(cell, kind is Kind.ZONED_TIME) for cell in cells.tolist())
        return map(dt.datetime.date, times) if kind is Kind.DATE else times
    return (cells != 0 if kind is Kind.BOOL else cells).tolist()


def spells(kind: Kind, text: str) -> bool:
    """Whether a text is a value of this kind, written out."""
    if kind is Kind.BOOL:
        return text.lower() in ("true", "false")
    if kind in LISTS:
        return text.startswith("[")
    if kind is Kind.JSON:
        return text.startswith(("[", "{"))
    try:
        dt.datetime.fromisoformat(text) if kind in TIMES else float(text)
    except ValueError:
        return False
    return True


def converted(name: str, held: Kind, given: Kind, cells: np.ndarray) -> tuple[Kind, np.ndarray]:
    """The kind of a field that holds one kind and is given cells of another, and those cells as that kind."""
    kind = common(held, given)
    if kind is None:
        raise TypeError(f"the field {name!r} holds {held}, but was given {given}")
    if held is Kind.INT and given is Kind.FLOAT:  # a data frame turns ints into floats when one of them is missing
        floats = np.where(cells == MISSING, 0, floats_of(cells))
        if ((floats == np.rint(floats)) & (np.abs(floats) <= EXACT_IN_FLOAT)).all():
            return held, np.where(cells == MISSING, MISSING, floats.astype(np.int64))
    return kind, as_floats(name, cells) if given is Kind.INT and kind is Kind.FLOAT else cells


def as_floats(name: str, cells: np.ndarray) -> np.ndarray:
    if (beyond := np.abs(cells) > EXACT_IN_FLOAT).any():  # the magnitude of a missing cell wraps round
        raise ValueError(f"the field {name!r} cannot hold both floats and {cells[beyond.argmax()]}, which is too large")
    return float_cells(np.where(cells == MISSING, np.nan, cells))
