"""Every instruction set that this machine has is run; the others are compiled and their instructions checked."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest

import jlann
from jlann._simd.target import TARGET, available, every_target

TESTS = Path(__file__).parents[1]

SEARCH = """
import sys, numpy as np, jlann
folder = sys.argv[1]
for kind in ("fitted", "simhash"):
    index = jlann.load(f"{folder}/{kind}.jlann")
    np.save(f"{folder}/{kind}.npy", index.search(np.load(f"{folder}/queries.npy")).ids)
bits = jlann.load(f"{folder}/bits.jlann")
np.save(f"{folder}/bits.npy", bits.search(np.load(f"{folder}/queries.npy") > 0, probes=3).ids)
print(index.info()["simd"])
"""

# AVX-512's 64-byte kernels on portable instructions, so that their logic runs on any machine.
WIDE = dataclasses.replace(every_target()[0], width=64).environment()

CROSS = """
import sys, llvmlite.binding as llvm
llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
from jlann._simd import TARGET
from jlann._simd.compiler import optimised_module
from jlann._simd.kernel import FUNCTIONS
from jlann._stages.bucket.cluster import _assign
from jlann._stages.search import search
from jlann._stages.exact.sieve import _sift
from jlann._stages.exact.tiles import _sweep_tiles
for kernel in map(globals().get, sys.argv[1:]):
    print(TARGET.machine().emit_assembly(optimised_module(kernel, FUNCTIONS)))
"""


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(
    ("level", "environment"), [*((level, {}) for level in available()), ("generic", WIDE)], ids=[*available(), "wide"]
)
def test_each_level_finds_the_same_neighbours_in_one_file(level, environment, tmp_path):
    vectors, queries, expected = oracle.clustered(6000, 200), oracle.clustered(200, 200, seed=1), {}
    np.save(tmp_path / "queries.npy", queries)
    for kind in ("fitted", "simhash"):
        index = jlann.Index.build(vectors, "l2", buckets=kind)
        assert not index.explain(queries[0])["exact"]
        index.save(tmp_path / f"{kind}.jlann")
        expected[kind] = index.search(queries).ids
    (bits := jlann.Index.build(vectors[:1000] > 0, "jaccard")).save(tmp_path / "bits.jlann")
    expected["bits"] = bits.search(queries > 0, probes=3).ids
    assert python("-c", SEARCH, tmp_path, JLANN_SIMD=level, **environment).strip() == level
    for kind, ids in expected.items():
        assert (np.load(tmp_path / f"{kind}.npy") == ids).all()


@pytest.mark.parametrize("level", [level for level in available() if level != TARGET.level])
def test_the_stages_pass_their_tests_at_the_other_levels_within_bounds(level):
    tests = [TESTS / "stages", TESTS / "simd/test_kernel.py", "-k", "not cache and not checked"]
    assert " passed" in python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, JLANN_SIMD=level, JLANN_CHECK_BOUNDS="1"
    )


@pytest.mark.parametrize(
    ("target", "instructions"),
    [
        (every_target("x86_64-linux-gnu")[-1], [("vpshufb", "zmm"), ("vpdpwssd", "zmm"), ("vpopcntq", "zmm")]),
        (every_target("aarch64-linux-gnu")[-1], [("tbl", "16b"), ("smull", "4s"), ("cnt", "16b")]),
    ],
    ids=["vnni", "neon"],
)
def test_the_kernels_compile_to_each_sets_own_instructions(target, instructions):
    lines = python("-c", CROSS, "search", "_sift", "_sweep_tiles", **target.environment()).splitlines()
    for name, register in instructions:
        assert any(name in line and register in line for line in lines), name


def test_avx2_kernels_have_no_masked_stores():
    target = next(target for target in every_target("x86_64-linux-gnu") if target.level == "avx2")
    assembly = python("-c", CROSS, "_assign", **target.environment())
    assert "vpshufb" in assembly and "maskmov" not in assembly


def test_an_unknown_level_is_an_error():
    done = subprocess.run(
        [sys.executable, "-c", "import jlann; jlann.Index(3)"],
        env={**os.environ, "JLANN_SIMD": "sse9"},
        capture_output=True,
    )
    assert b"JLANN_SIMD is 'sse9'" in done.stderr
