"""The operations that differ between instruction sets. All else is portable LLVM."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from jlann._simd.target import TARGET

I8, I32, F32 = ir.IntType(8), ir.IntType(32), ir.FloatType()


def call(b: Any, name: str, result: Any, *args: Any) -> Any:
    function = cgutils.get_or_insert_function(b.module, ir.FunctionType(result, [arg.type for arg in args]), name)
    return b.call(function, args)


def pick(b: Any, x: Any, y: Any, lanes: Iterable[int]) -> Any:
    lanes = list(lanes)
    return b.shuffle_vector(x, y, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def _like(v: Any, element: Any) -> Any:
    return ir.VectorType(element, v.type.count)


def _by_halves(b: Any, operation: Callable[..., Any], *args: Any) -> Any:
    """NEON's registers hold half of a kernel's 32 bytes."""
    low = operation(*(pick(b, v, v, range(v.type.count // 2)) for v in args))
    high = operation(*(pick(b, v, v, range(v.type.count // 2, v.type.count)) for v in args))
    return pick(b, low, high, range(2 * low.type.count))


def lookup(b: Any, tables: Any, nibbles: Any) -> Any:
    if TARGET.level == "avx512":
        return call(b, "llvm.x86.avx512.pshuf.b.512", tables.type, tables, nibbles)
    if TARGET.level == "avx2":
        return call(b, "llvm.x86.avx2.pshuf.b", tables.type, tables, nibbles)
    if TARGET.level == "neon":
        return _by_halves(b, lambda t, n: call(b, "llvm.aarch64.neon.tbl1.v16i8", t.type, t, n), tables, nibbles)
    spilled = [cgutils.alloca_once_value(b, v) for v in (tables, nibbles)]
    table, items = (b.bitcast(slot, I8.as_pointer()) for slot in spilled)
    with cgutils.for_range(b, I32(tables.type.count)) as loop:
        item = b.gep(items, [loop.index])
        b.store(b.load(b.gep(table, [b.add(b.and_(loop.index, I32(-16)), b.zext(b.load(item), I32))])), item)
    return b.load(spilled[1])


def dot2(b: Any, sums: Any, x: Any, y: Any) -> Any:
    if TARGET.level in ("avx512", "avx2"):  # LLVM fuses the addition where there is VNNI
        name = "llvm.x86.avx512.pmaddw.d.512" if TARGET.level == "avx512" else "llvm.x86.avx2.pmadd.wd"
        return b.add(sums, call(b, name, sums.type, x, y))
    products = b.mul(b.sext(x, _like(x, I32)), b.sext(y, _like(y, I32)))
    return b.add(sums, b.add(*(pick(b, products, products, range(i, products.type.count, 2)) for i in range(2))))


def forbid_masked_store(b: Any) -> None:
    """LLVM masks a store that would write some lanes back unchanged, and AMD's processors run AVX2's masked stores
    very slowly. A fence before the store prevents that, and costs no instruction."""
    if TARGET.level == "avx2":
        b.fence("seq_cst", "singlethread")


def from_half(b: Any, bits: Any) -> Any:
    if TARGET.level != "generic":
        return b.fpext(b.bitcast(bits, _like(bits, ir.HalfType())), _like(bits, F32))
    ints, floats = _like(bits, I32), _like(bits, F32)  # move the fields into place, then correct the exponent's bias
    moved = b.and_(b.shl(b.sext(bits, ints), ir.Constant(ints, 13)), ir.Constant(ints, -0x70000001))
    return b.fmul(b.bitcast(moved, floats), ir.Constant(floats, 2.0**112))
