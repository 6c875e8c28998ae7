import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from jlann._simd import (
    FLOATS,
    WIDTH,
    Bytes,
    FloatRows,
    Floats,
    HalfRows,
    Ints,
    ShortRows,
    Struct,
    dot2,
    kernel,
    load,
    lookup,
    store,
    to_float,
)

SHORTS = WIDTH // 2


class Scaled(Struct):
    rows: FloatRows
    gain: float
    note: str


@kernel
def corner(scaled: Scaled, row: int) -> float:
    return scaled.rows[row, scaled.rows.shape[1] - 1] * scaled.gain


@kernel
def look_up(tables: Bytes, small: Bytes, looked_up: Bytes) -> None:
    store(looked_up, 0, lookup(load(tables, 0, WIDTH), load(small, 0, WIDTH) & 15))


@kernel
def widen(halves: HalfRows, out: Floats) -> None:
    for i in range(len(halves)):
        store(out, 8 * i, to_float(load(halves[i], 0, 8)))


def test_a_struct_carries_arrays_and_numbers():
    rows = np.arange(6, dtype=np.float32).reshape(2, 3)
    rows.flags.writeable = False
    assert corner(Scaled(rows, 0.5, "for Python alone"), 1) == 2.5


@pytest.mark.parametrize("out", [np.zeros(8), np.zeros(16, np.float32)[::2], np.zeros(8, ">f4"), [0.0] * 8])
def test_an_array_of_the_wrong_kind_is_refused(out):
    with pytest.raises(TypeError, match="out must be"):
        widen(np.zeros((1, 8), np.uint16), out)


def test_the_table_primitive_matches_numpy():
    (tables, small), looked_up = np.random.default_rng(0).integers(0, 256, (2, WIDTH), np.uint8), np.empty(WIDTH, "u1")
    look_up(tables, small, looked_up)
    assert (looked_up == tables[np.arange(WIDTH) // 16 * 16 + small % 16]).all()


@kernel
def pair_products(shorts: ShortRows, sums: Ints) -> None:
    store(sums, 0, dot2(load(sums, 0, FLOATS), load(shorts[0], 0, SHORTS), load(shorts[1], 0, SHORTS)))


def test_the_16_bit_primitive_matches_numpy():
    shorts, sums = np.random.default_rng(0).integers(-32000, 32000, (2, SHORTS), np.int16), np.ones(FLOATS, np.int32)
    pair_products(shorts, sums)
    assert (sums == 1 + shorts.astype(int).prod(axis=0).reshape(-1, 2).sum(axis=1)).all()


def test_every_finite_float16_widens_exactly():
    halves = np.arange(1 << 16, dtype=np.uint16)
    halves = halves[np.isfinite(halves.view(np.float16))]
    out = np.empty(len(halves), np.float32)
    widen(halves.reshape(-1, 8), out)
    assert (out == halves.view(np.float16)).all()


def run(tmp_path, constant, cache, **environment):
    script = f"""
        import sys, numpy as np
        from jlann._simd import Floats, inline, kernel
        STEP = {constant}
        @inline
        def helper(x): return max(x, int(x)) + STEP
        @kernel
        def item(x: Floats, i: int) -> float: return helper(x[i])
        try:
            print(item(np.zeros(4, np.float32)[:2], int(sys.argv[1])), "numba" in sys.modules)
        except IndexError as error:
            print(error)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    command = [sys.executable, tmp_path / "script.py", environment.pop("at", "0")]
    environment = {**os.environ, "JLANN_CACHE_DIR": str(cache), **environment}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.strip()


def test_the_cache_spares_numba_and_notices_changes_and_damage(tmp_path):
    cache = tmp_path / "cache"
    assert run(tmp_path, 1, cache) == "1.0 True"
    assert run(tmp_path, 1, cache) == "1.0 False"
    (saved,) = cache.glob("item-*")
    saved.write_bytes(saved.read_bytes()[:-9])
    assert run(tmp_path, 1, cache) == "1.0 True"
    assert run(tmp_path, 2, cache) == "2.0 True"


def test_kernels_compile_with_no_writable_cache_and_with_numba_switched_off(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, 1, tmp_path / "file" / "cache", NUMBA_DISABLE_JIT="1") == "1.0 True"


def test_bounds_can_be_checked(tmp_path):
    assert run(tmp_path, 1, tmp_path, at="2", JLANN_CHECK_BOUNDS="1") == "item went out of bounds"
