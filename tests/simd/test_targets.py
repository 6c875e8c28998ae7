"""Choosing a target, and what each one compiles to."""

import json
import os
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

from jlann._simd import target
from jlann._simd.target import TARGET, every_target

HASWELL = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sse4.2"
SKYLAKE = f"{HASWELL} avx512f avx512bw avx512cd avx512dq avx512vl"
ICE_LAKE = f"{SKYLAKE} avx512vnni avx512vbmi avx512vpopcntdq"
TRIPLES = ("x86_64-linux-gnu", "x86_64-pc-windows-msvc", "arm64-apple-darwin23.1.0")

COMPILE_EACH = f"""
import json, llvmlite.binding as llvm
llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
from jlann._simd import TARGET, selftest, target
from jlann._simd.compiler import functions, optimised_module
from jlann._simd.kernel import FUNCTIONS, SELF_TEST
found = {{}}
for triple in {TRIPLES}:
    for other in target.every_target(triple)[0 if "linux" in triple else -1 :]:
        vars(TARGET).update(vars(other))
        selftest._BYTES, selftest._FLOATS = other.width, other.width // 4
        functions.lower.cache_clear()
        module, machine = optimised_module(SELF_TEST, FUNCTIONS), TARGET.machine()
        assembly, magic = machine.emit_assembly(module.clone()), machine.emit_object(module)[:4].hex()
        found.setdefault(triple, []).append([assembly, magic])
print(json.dumps(found))
"""

WRONG_LOOKUP = """
import numpy as np
from jlann._simd import TARGET, WIDTH, Bytes, kernel, load, lookup, store
from jlann._simd.compiler import primitives
right = primitives.lookup
primitives.lookup = lambda b, x, y: right(b, x, y) if TARGET.level == "generic" else right(b, y, y)
@kernel
def look_up(tables: Bytes, items: Bytes) -> None:
    store(items, 0, lookup(load(tables, 0, WIDTH), load(items, 0, WIDTH)))
items = np.full(WIDTH, 3, np.uint8)
look_up(np.arange(100, 100 + WIDTH, dtype=np.uint8), items)
print(TARGET.level, items[0], items[16])
"""


def chosen_on(monkeypatch, features, triple="x86_64-linux-gnu", cap=""):
    monkeypatch.setattr(llvm, "get_host_cpu_features", lambda: dict.fromkeys(features.split(), True))
    monkeypatch.setattr(llvm, "get_process_triple", lambda: triple)
    monkeypatch.setenv("JLANN_SIMD", cap)
    return target._choose()


@pytest.mark.parametrize(
    ("features", "level", "has_vnni"),
    [
        ("sse4.2 avx", "generic", False),
        (HASWELL.replace(" bmi2", ""), "generic", False),
        (HASWELL, "avx2", False),
        (f"{HASWELL} avxvnni", "avx2", True),
        (f"{HASWELL} avx512f avx512cd", "avx2", False),
        (SKYLAKE, "avx512", False),
        (f"{SKYLAKE} avx512vnni", "avx512", True),
        (ICE_LAKE, "avx512", True),
    ],
)
def test_each_processor_gets_a_target_that_warmup_compiles(monkeypatch, features, level, has_vnni):
    chosen = chosen_on(monkeypatch, features)
    assert (chosen.level, "vnni" in chosen.features) == (level, has_vnni)
    assert chosen in every_target()


def test_processors_that_differ_in_unused_features_share_their_kernels(monkeypatch):
    assert chosen_on(monkeypatch, f"{ICE_LAKE} sse4a clzero") == chosen_on(monkeypatch, f"{ICE_LAKE} amx-tile avxvnni")
    assert chosen_on(monkeypatch, ICE_LAKE, cap="avx2") == chosen_on(monkeypatch, HASWELL)


def test_a_mac_gets_neon_though_llvm_cannot_list_its_features(monkeypatch):
    assert chosen_on(monkeypatch, "", "arm64-apple-darwin23.1.0").level == "neon"


def test_each_target_compiles_to_its_own_instructions_and_object_format():
    done = subprocess.run([sys.executable, "-c", COMPILE_EACH], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")  # LLVM complains there of a feature that it does not know
    linux, ((_, windows_magic),), ((mac, mac_magic),) = map(json.loads(done.stdout).get, TRIPLES)
    marks = [[mark for mark in ("%ymm", "%zmm", "vpdpwssd", "vpopcntd") if mark in text] for text, _ in linux]
    assert marks == [
        [],
        ["%ymm"],
        ["%ymm", "vpdpwssd"],
        ["%ymm", "%zmm"],
        ["%ymm", "%zmm", "vpdpwssd"],
        ["%ymm", "%zmm", "vpdpwssd", "vpopcntd"],
    ]
    assert bytes.fromhex(windows_magic) == b"\x7fELF"
    assert (mac_magic, "tbl" in mac) == ("cffaedfe", True)


@pytest.mark.skipif(TARGET.level == "generic", reason="there is nothing to fall back from")
def test_vector_code_that_gives_a_wrong_answer_is_replaced_with_a_warning(tmp_path):
    environment = {**os.environ, "JLANN_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", WRONG_LOOKUP], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["generic", "103", "119"]
    assert f"{TARGET.level} instructions give wrong answers" in done.stderr
