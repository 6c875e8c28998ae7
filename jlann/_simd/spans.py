"""What a kernel can be given: spans of numbers, and structs of spans."""

import ctypes
import struct
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, NamedTuple, cast, dataclass_transform

import numpy as np

from jlann._base.lazy import lazy

ARRAY_DATA = object.__basicsize__  # where an array keeps its numbers' address: part of numpy's stable binary interface
_word_at = ctypes.c_size_t.from_address
_SPAN, _FLOAT, _INT = (struct.Struct(form).pack for form in ("Qqq", "d", "q"))


class Span(NamedTuple):
    """One-dimensional spans take an array of any shape, flattened; rows take a two-dimensional one."""

    dtype: str
    ndim: int


Bytes = Annotated[np.ndarray, Span("uint8", 1)]
Int8s = Annotated[np.ndarray, Span("int8", 1)]
Ints = Annotated[np.ndarray, Span("int32", 1)]
Longs = Annotated[np.ndarray, Span("int64", 1)]
Words = Annotated[np.ndarray, Span("uint64", 1)]
Floats = Annotated[np.ndarray, Span("float32", 1)]
Doubles = Annotated[np.ndarray, Span("float64", 1)]

ByteRows = Annotated[np.ndarray, Span("uint8", 2)]
ShortRows = Annotated[np.ndarray, Span("int16", 2)]
HalfRows = Annotated[np.ndarray, Span("uint16", 2)]  # the bits of float16, which numba lacks
IntRows = Annotated[np.ndarray, Span("int32", 2)]
LongRows = Annotated[np.ndarray, Span("int64", 2)]
WordRows = Annotated[np.ndarray, Span("uint64", 2)]
FloatRows = Annotated[np.ndarray, Span("float32", 2)]
DoubleRows = Annotated[np.ndarray, Span("float64", 2)]


def kind_of(annotation: Any) -> Any:
    """What an annotation means to a kernel: a Span, a Struct class, int, float, bool, or None for anything else."""
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    if annotation in (int, float, bool) or (isinstance(annotation, type) and issubclass(annotation, Struct)):
        return annotation
    return None


@dataclass_transform(frozen_default=True)
class Struct:
    """A frozen dataclass that a kernel can read, at the cost of one argument however many fields it has.

    Fields of other types than a kernel's are for Python alone.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    @lazy
    def _record(self) -> bytes:
        """The fields as 8-byte words, in the order of `layout`. The struct keeps its arrays alive."""
        words = []
        for name, kind, dtype in _members(cast(Any, type(self))):
            value = getattr(self, name)
            if dtype is not None:
                fits = isinstance(value, np.ndarray) and value.dtype == dtype and kind.ndim in (1, value.ndim)
                if not (fits and value.flags.c_contiguous):
                    raise TypeError(f"{type(self).__name__}.{name} must be a contiguous {kind}")
                address = _word_at(id(value) + ARRAY_DATA).value  # `value.ctypes.data` takes nine times as long
                words.append(_SPAN(address, value.size, 1) if kind.ndim == 1 else _SPAN(address, *value.shape))
            elif kind is float:
                words.append(_FLOAT(value))
            else:
                words.append(_INT(value) if kind is int or kind is bool else value._record)
        return b"".join(words)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_record"}  # a copy has new addresses


@cache
def layout(cls: type) -> tuple[dict[str, tuple[Any, int]], int]:
    """Each field's kind and byte offset, and the record's size."""
    fields, size = {}, 0
    for name, annotation in cls.__annotations__.items():
        if (kind := kind_of(annotation)) is not None:
            fields[name] = kind, size
            size += 24 if isinstance(kind, Span) else 8 if kind in (int, bool, float) else layout(kind)[1]
    return fields, size


@cache
def _members(cls: type) -> list[tuple[str, Any, Any]]:
    """Each field's name and kind, and its numpy type if it is a span."""
    kinds = {name: kind for name, (kind, _) in layout(cls)[0].items()}
    return [(name, kind, np.dtype(kind.dtype) if isinstance(kind, Span) else None) for name, kind in kinds.items()]
