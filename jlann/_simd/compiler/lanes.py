"""The instructions behind each name in `jlann._simd.lanes`. `c` is numba's context and `b` the LLVM builder."""

import mmap
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from jlann._simd import lanes
from jlann._simd.compiler import primitives
from jlann._simd.compiler.functions import defines
from jlann._simd.compiler.primitives import call, pick
from jlann._simd.compiler.spans import I32, I64, SpanType, address, make_span, parts
from jlann._simd.target import TARGET

_MADV_WILLNEED = 3


class VecType(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.floating = dtype, count, isinstance(dtype, types.Float)
        super().__init__(f"{dtype}x{count}")


@register_model(VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, v: VecType) -> None:
        super().__init__(manager, v, ir.VectorType(manager.lookup(v.dtype).get_value_type(), v.count))


def _spread(c: Any, b: Any, v: VecType, kind: Any, value: Any) -> Any:
    """A Vec as it is, or a scalar in every lane."""
    if isinstance(kind, VecType):
        return value
    first = b.insert_element(ir.Constant(c.get_value_type(v), None), c.cast(b, value, kind, v.dtype), I32(0))
    return pick(b, first, first, [0] * v.count)


# Memory


@defines(lanes.load)
def _load(span: SpanType, at: Any, count: Any) -> Any:
    v = VecType(span.dtype, count.literal_value)

    def emit(c: Any, b: Any, x: Any, i: Any, _: Any) -> Any:
        return b.load(b.bitcast(address(c, b, x, at, i, v.count), c.get_value_type(v).as_pointer()), align=1)

    return v, emit


@defines(lanes.store)
def _store(span: SpanType, at: Any, v: VecType) -> Any:
    if v.dtype != span.dtype:
        raise TypeError(f"cannot store {v} in {span}")

    def emit(c: Any, b: Any, x: Any, i: Any, value: Any) -> None:
        primitives.forbid_masked_store(b)
        b.store(value, b.bitcast(address(c, b, x, at, i, v.count), value.type.as_pointer()), align=1)

    return types.void, emit


@defines(lanes.gather)
def _gather(span: SpanType, at: VecType) -> Any:
    v = VecType(span.dtype, at.count)

    def emit(c: Any, b: Any, x: Any, indices: Any) -> Any:
        result = ir.Constant(c.get_value_type(v), None)
        for lane in map(I32, range(v.count)):
            item = b.load(address(c, b, x, at.dtype, b.extract_element(indices, lane)))
            result = b.insert_element(result, item, lane)
        return result

    return v, emit


@defines(lanes.prefetch)
def _prefetch(span: SpanType, at: Any) -> Any:
    def emit(c: Any, b: Any, x: Any, i: Any) -> None:
        pointer = b.bitcast(address(c, b, x, at, i, 0), cgutils.voidptr_t)
        call(b, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))

    return types.void, emit


@defines(lanes.page_in)
def _page_in(span: SpanType) -> Any:
    def emit(c: Any, b: Any, x: Any) -> None:
        if "windows" not in TARGET.triple:
            data, length, width = parts(b, x)
            start, end = (b.ptrtoint(at, I64) for at in (data, b.gep(data, [b.mul(length, width)])))
            page = b.and_(start, I64(-mmap.PAGESIZE))
            with b.if_then(b.icmp_unsigned("<", start, end)):
                call(b, "madvise", I32, b.inttoptr(page, cgutils.voidptr_t), b.sub(end, page), I32(_MADV_WILLNEED))

    return types.void, emit


# Types


@defines(lanes.splat)
def _splat(scalar: Any, count: Any) -> Any:
    v = VecType(types.unliteral(scalar), count.literal_value)
    return v, lambda c, b, value, _: _spread(c, b, v, scalar, value)


@defines(lanes.view)
def _view(old: Any, dtype: Any) -> Any:
    new = dtype.instance_type
    if isinstance(old, SpanType):

        def emit(c: Any, b: Any, x: Any, _: Any) -> Any:
            data, length, width = parts(b, x)
            length = b.udiv(b.mul(b.mul(length, width), I64(old.dtype.bitwidth)), I64(new.bitwidth))
            return make_span(c, b, SpanType(new, 1), data, length, I64(1))

        return SpanType(new, 1), emit
    result = VecType(new, old.count * old.dtype.bitwidth // new.bitwidth) if isinstance(old, VecType) else new
    return result, lambda c, b, x, _: b.bitcast(x, c.get_value_type(result))


@defines(lanes.convert)
def _convert(old: VecType, dtype: Any) -> Any:
    new = VecType(dtype.instance_type, old.count)
    wider = new.dtype.bitwidth > old.dtype.bitwidth
    if old.floating:
        name = ("fpext" if wider else "fptrunc") if new.floating else "fptosi"
    elif new.floating:
        name = "sitofp" if old.dtype.signed else "uitofp"
    else:
        name = ("sext" if old.dtype.signed else "zext") if wider else "trunc"
    return new, lambda c, b, x, _: getattr(b, name)(x, c.get_value_type(new))  # the builder skips a cast to itself


@defines(lanes.to_float)
def _to_float(old: Any) -> Any:
    if isinstance(old, VecType):
        if old.dtype == types.uint16:
            return VecType(types.float32, old.count), lambda c, b, x: primitives.from_half(b, x)
        new, emit = _convert(old, types.NumberClass(types.float32))
        return new, lambda c, b, x: emit(c, b, x, None)
    four = VecType(old, 4)
    return types.float32, lambda c, b, x: b.extract_element(
        _to_float(four)[1](c, b, _spread(c, b, four, old, x)), I32(0)
    )


# Across lanes


def _shuffled(v: VecType, order: list[int]) -> Any:
    return VecType(v.dtype, len(order)), lambda c, b, x, y, *_: pick(b, x, y, order)


@defines(lanes.shuffle)
def _shuffle(v: VecType, _: VecType, order: Any) -> Any:
    return _shuffled(v, [lane.literal_value for lane in order])


@defines(lanes.join)
def _join(v: VecType, _: VecType) -> Any:
    return _shuffled(v, list(range(2 * v.count)))


@defines(lanes.interleave)
def _interleave(v: VecType, _: VecType) -> Any:
    return _shuffled(v, [i // 2 + i % 2 * v.count for i in range(2 * v.count)])


def _halve(b: Any, x: Any, count: int, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := x.type.count // 2) >= count:
        x = combine(pick(b, x, x, range(half)), pick(b, x, x, range(half, 2 * half)))
    return x


def _compare(b: Any, v: VecType, relation: str, x: Any, y: Any) -> Any:
    return (b.fcmp_ordered if v.floating else b.icmp_signed if v.dtype.signed else b.icmp_unsigned)(relation, x, y)


@defines(lanes.fold)
def _fold(v: VecType, count: Any) -> Any:
    left = count.literal_value
    return VecType(v.dtype, left), lambda c, b, x, _: _halve(b, x, left, b.fadd if v.floating else b.add)


@defines(lanes.total)
def _total(v: VecType) -> Any:
    return v.dtype, lambda c, b, x: b.extract_element(_halve(b, x, 1, b.fadd if v.floating else b.add), I32(0))


def _define_extremes(of_two: Any, of_all: Any, relation: str) -> None:
    def choose(b: Any, v: VecType, x: Any, y: Any) -> Any:
        return b.select(_compare(b, v, relation, x, y), x, y)

    @defines(of_two)
    def _two(v: VecType, other: Any) -> Any:
        return v, lambda c, b, x, y: choose(b, v, x, _spread(c, b, v, other, y))

    @defines(of_all)
    def _all(v: VecType) -> Any:
        return v.dtype, lambda c, b, x: b.extract_element(_halve(b, x, 1, lambda p, q: choose(b, v, p, q)), I32(0))


_define_extremes(lanes.minimum, lanes.least, "<")
_define_extremes(lanes.maximum, lanes.most, ">")


@defines(lanes.magnitudes)
def _magnitudes(v: VecType) -> Any:
    return v, lambda c, b, x: call(b, f"llvm.fabs.v{v.count}f{v.dtype.bitwidth}", x.type, x)


# Masks and bits


def _mask(b: Any, flags: Any) -> Any:
    return b.zext(b.bitcast(flags, ir.IntType(flags.type.count)), I64)


@defines(lanes.below)
def _below(v: VecType, other: Any) -> Any:
    def emit(c: Any, b: Any, x: Any, y: Any) -> Any:
        y = _spread(c, b, v, other, y)
        return _mask(b, b.fcmp_unordered("<", x, y) if v.floating else _compare(b, v, "<", x, y))

    return types.int64, emit


@defines(lanes.equal)
def _equal(v: VecType, other: Any) -> Any:
    return types.int64, lambda c, b, x, y: _mask(b, _compare(b, v, "==", x, _spread(c, b, v, other, y)))


@defines(lanes.where)
def _where(_: Any, v: VecType, __: VecType) -> Any:
    def emit(c: Any, b: Any, mask: Any, x: Any, y: Any) -> Any:
        return b.select(b.bitcast(b.trunc(mask, ir.IntType(v.count)), ir.VectorType(ir.IntType(1), v.count)), x, y)

    return v, emit


@defines(lanes.lowest_bit)
def _lowest_bit(mask: Any) -> Any:
    return types.int64, lambda c, b, x: b.cttz(c.cast(b, x, mask, types.int64), cgutils.false_bit)


@defines(lanes.popcount)
def _popcount(v: Any) -> Any:
    if isinstance(v, VecType):
        return v, lambda c, b, x: call(b, f"llvm.ctpop.v{v.count}i{v.dtype.bitwidth}", x.type, x)
    return types.int64, lambda c, b, x: b.zext(b.ctpop(x), I64)


# Arithmetic


@defines(lanes.lookup)
def _lookup(tables: VecType, _: VecType) -> Any:
    return tables, lambda c, b, *values: primitives.lookup(b, *values)


@defines(lanes.dot2)
def _dot2(sums: VecType, *_: VecType) -> Any:
    return sums, lambda c, b, *values: primitives.dot2(b, *values)


def _define_operator(name: str, instruction: str) -> None:
    def definition(v: VecType, other: Any) -> Any:
        if isinstance(other, VecType) and other != v:
            raise TypeError(f"cannot {name} {v} and {other}")

        def emit(c: Any, b: Any, x: Any, y: Any) -> Any:
            y = _spread(c, b, v, other, y)
            if v.floating:
                return getattr(b, f"f{instruction}")(x, y, flags=("contract",))
            return getattr(b, "ashr" if instruction == "lshr" and v.dtype.signed else instruction)(x, y)

        return v, emit

    for key in (f"__{name}__", f"__i{name}__"):
        defines(getattr(operator, key), VecType, types.Any)(definition)


for _name in ("add", "sub", "mul", "xor"):
    _define_operator(_name, _name)
for _name, _instruction in {"truediv": "div", "and": "and_", "or": "or_", "lshift": "shl", "rshift": "lshr"}.items():
    _define_operator(_name, _instruction)
