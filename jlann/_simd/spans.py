"""What a kernel can be given: spans of numbers, and structs of spans."""

import struct
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, NamedTuple, cast, dataclass_transform

import numpy as np

from jlann._base.lazy import lazy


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
        for name, (kind, _) in layout(cast(Any, type(self)))[0].items():
            value = getattr(self, name)
            if isinstance(kind, Span):
                if value.dtype != kind.dtype or not value.flags.c_contiguous or kind.ndim not in (1, value.ndim):
                    raise TypeError(f"{type(self).__name__}.{name} must be a contiguous {kind}")
                shape = (value.size, 1) if kind.ndim == 1 else value.shape
                words.append(struct.pack("Qqq", value.ctypes.data, *shape))
            elif kind in (int, bool, float):
                words.append(struct.pack("d" if kind is float else "q", value))
            else:
                words.append(value._record)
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
