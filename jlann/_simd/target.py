"""The instruction set that kernels are compiled for: one of a few, so that compiled kernels suit many processors."""

import json
import os
from dataclasses import asdict, dataclass
from typing import NamedTuple

import llvmlite.binding as llvm

LEVELS = ("generic", "neon", "avx2", "avx512")  # slowest first
OVERRIDE = "_JLANN_TARGET"  # names a whole target, for a process that compiles on behalf of another


class _Variant(NamedTuple):
    level: str
    cpu: str  # in LLVM's words: the instructions that may be used, and how they are scheduled
    needs: str = ""  # what a processor must have to run it
    tuning: str = ""


_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sse4.2"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"
_WIDE = "-prefer-256-bit"  # plain loops use whole registers too, as the kernels' own vectors do
_FUSED = "+fast-dpwssd"  # or LLVM may split the multiply-add of VNNI in two
_PORTABLE = _Variant("generic", "")
_X86 = (  # slowest first
    _Variant("avx2", "x86-64-v3", _V3),
    _Variant("avx2", "x86-64-v3", f"{_V3} avxvnni", _FUSED),
    _Variant("avx512", "x86-64-v4", _V4),
    _Variant("avx512", "x86-64-v4", f"{_V4} avx512vnni", _FUSED),
    _Variant("avx512", "x86-64-v4", f"{_V4} avx512vnni avx512vbmi avx512vpopcntdq", f"{_FUSED} {_WIDE}"),
)


@dataclass
class Target:
    level: str
    width: int
    triple: str
    cpu: str
    features: str
    check_bounds: bool = False

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        reloc = "static" if "windows" in self.triple else "pic"
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=3, reloc=reloc, codemodel="large", jit=True
        )

    def make_portable(self) -> None:
        """Give up vector instructions. The width stays, since arrays have been laid out for it."""
        self.level, self.cpu, self.features = "generic", "", ""

    def environment(self) -> dict[str, str]:
        """What makes another process compile for this target."""
        return {OVERRIDE: json.dumps(asdict(self))}


def _variants(triple: str) -> list[_Variant]:
    if triple.startswith(("aarch64", "arm64")):  # all of which have NEON
        return [_PORTABLE, _Variant("neon", "apple-m1" if "apple" in triple else "generic", tuning="+neon")]
    return [_PORTABLE, *(_X86 if triple.startswith("x86_64") else ())]


def _target(variant: _Variant, triple: str) -> Target:
    features = ",".join([*(f"+{name}" for name in variant.needs.split()), *variant.tuning.split()])
    if "windows" in triple:  # LLVM's loader can abort on Windows' own COFF objects, depending on where they land
        triple += "-elf"
    checked = os.environ.get("JLANN_CHECK_BOUNDS") == "1"
    return Target(variant.level, 64 if variant.level == "avx512" else 32, triple, variant.cpu, features, checked)


def every_target(triple: str = "") -> list[Target]:
    """All the targets of an architecture (this machine's, if none is named), slowest first."""
    triple = triple or llvm.get_process_triple()
    return [_target(variant, triple) for variant in _variants(triple)]


def _runnable() -> list[Target]:
    try:
        present = {name for name, on in llvm.get_host_cpu_features().items() if on}
    except RuntimeError:  # LLVM cannot tell on every system
        present = set()
    triple = llvm.get_process_triple()
    return [_target(variant, triple) for variant in _variants(triple) if present.issuperset(variant.needs.split())]


def available() -> list[str]:
    """The levels that this machine can run, slowest first."""
    return list(dict.fromkeys(target.level for target in _runnable()))


def _choose() -> Target:
    if given := os.environ.get(OVERRIDE):
        return Target(**json.loads(given))
    cap = os.environ.get("JLANN_SIMD", "").strip().lower() or LEVELS[-1]
    if cap not in LEVELS:
        raise ValueError(f"JLANN_SIMD is {cap!r}: it must be one of {', '.join(LEVELS)}")
    return [target for target in _runnable() if LEVELS.index(target.level) <= LEVELS.index(cap)][-1]


TARGET = _choose()
