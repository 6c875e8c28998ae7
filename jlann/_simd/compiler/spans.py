"""Spans and structs as numba types. A span is a pointer, a length and a row width."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model

from jlann._simd.compiler.functions import defines
from jlann._simd.spans import Span, layout
from jlann._simd.target import TARGET

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


class SpanType(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"span({dtype}, {ndim})")


class StructType(types.Type):
    def __init__(self, cls: type) -> None:
        self.fields = layout(cls)[0]
        super().__init__(f"struct({cls.__module__}.{cls.__name__})")


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: SpanType) -> None:
        members = [("data", types.CPointer(span.dtype)), ("length", types.int64), ("width", types.int64)]
        super().__init__(manager, span, members)


register_model(StructType)(models.OpaqueModel)


def numba_type(kind: Any) -> Any:
    if isinstance(kind, Span):
        return SpanType(getattr(types, kind.dtype), kind.ndim)
    return {int: types.int64, float: types.float64, bool: types.boolean}.get(kind) or StructType(kind)


def make_span(c: Any, b: Any, span: SpanType, data: Any, length: Any, width: Any) -> Any:
    kind = c.get_value_type(span)
    return cgutils.make_anonymous_struct(b, [b.bitcast(data, kind.elements[0]), length, width], kind)


def parts(b: Any, span: Any) -> list[Any]:
    return [b.extract_value(span, i) for i in range(3)]


def _check(c: Any, b: Any, start: Any, count: Any, length: Any) -> None:
    if TARGET.check_bounds:
        outside = b.or_(b.icmp_unsigned(">", start, length), b.icmp_unsigned(">", count, b.sub(length, start)))
        with b.if_then(outside, likely=False):
            c.call_conv.return_user_exc(b, IndexError)


def address(c: Any, b: Any, span: Any, at_type: Any, at: Any, count: int = 1) -> Any:
    """A pointer to `span[at]`, from which `count` items will be used."""
    data, length, width = parts(b, span)
    if isinstance(at_type, types.BaseTuple):
        row, column = (c.cast(b, b.extract_value(at, i), at_type[i], types.int64) for i in range(2))
        at = b.add(b.mul(row, width), column)
    else:
        at = c.cast(b, at, at_type, types.int64)
    if count:
        _check(c, b, at, I64(count), b.mul(length, width))
    return b.gep(data, [at])


def _rows(c: Any, b: Any, span: Any, start: Any, count: Any) -> Any:
    data, length, width = parts(b, span)
    _check(c, b, start, count, length)
    return b.gep(data, [b.mul(start, width)])


def _slice(c: Any, b: Any, kind: SpanType, span: Any, key: Any) -> Any:
    _, length, width = parts(b, span)
    start, stop = b.extract_value(key, 0), b.extract_value(key, 1)
    count = b.sub(b.select(b.icmp_signed("<", stop, length), stop, length), start)
    return make_span(c, b, kind, _rows(c, b, span, start, count), count, width)


@defines(len, SpanType)
def _len(span: SpanType) -> Any:
    return types.int64, lambda c, b, x: b.extract_value(x, 1)


@defines(operator.getitem, SpanType, types.Any)
def _getitem(span: SpanType, key: Any) -> Any:
    if isinstance(key, types.SliceType):
        return span, lambda c, b, x, at: _slice(c, b, span, x, at)
    if span.ndim == 1 or isinstance(key, types.BaseTuple):
        return span.dtype, lambda c, b, x, at: b.load(address(c, b, x, key, at))
    row = SpanType(span.dtype, 1)

    def emit(c: Any, b: Any, x: Any, at: Any) -> Any:
        data = _rows(c, b, x, c.cast(b, at, key, types.int64), I64(1))
        return make_span(c, b, row, data, b.extract_value(x, 2), I64(1))

    return row, emit


@defines(operator.setitem, SpanType, types.Any, types.Any)
def _setitem(span: SpanType, key: Any, source: Any) -> Any:
    def put(c: Any, b: Any, x: Any, at: Any, value: Any) -> None:
        b.store(c.cast(b, value, source, span.dtype), address(c, b, x, key, at))

    def fill(c: Any, b: Any, x: Any, at: Any, value: Any) -> None:
        data, length, width = parts(b, _slice(c, b, span, x, at))
        with cgutils.for_range(b, b.mul(length, width)) as loop:
            if isinstance(source, SpanType):
                item = c.cast(b, b.load(address(c, b, value, types.int64, loop.index)), source.dtype, span.dtype)
            else:
                item = c.cast(b, value, source, span.dtype)
            b.store(item, b.gep(data, [loop.index]))

    return types.void, fill if isinstance(key, types.SliceType) else put


@infer_getattr
class _SpanAttributes(AttributeTemplate):
    key = SpanType

    def resolve_shape(self, span: SpanType) -> Any:
        return types.UniTuple(types.int64, span.ndim)


@lower_getattr_generic(SpanType)
def _shape(c: Any, b: Any, span: SpanType, value: Any, name: str) -> Any:
    return cgutils.pack_array(b, parts(b, value)[1 : 1 + span.ndim])


@infer_getattr
class _StructAttributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return numba_type(struct.fields[name][0]) if name in struct.fields else None


@lower_getattr_generic(StructType)
def _field(c: Any, b: Any, struct: StructType, record: Any, name: str) -> Any:
    kind, offset = struct.fields[name]

    def word(index: int, word_type: Any) -> Any:
        value = b.load(b.bitcast(b.gep(record, [I64(offset + 8 * index)]), word_type.as_pointer()))
        value.set_metadata("invariant.load", b.module.add_metadata([]))  # no store changes a struct
        return value

    if isinstance(kind, Span):
        width = word(2, I64) if kind.ndim == 2 else I64(1)
        return make_span(c, b, numba_type(kind), word(0, I8.as_pointer()), word(1, I64), width)
    if kind is float:
        return word(0, ir.DoubleType())
    if kind in (int, bool):
        return c.cast(b, word(0, I64), types.int64, numba_type(kind))
    return b.gep(record, [I64(offset)])
