"""The instruction set that kernels are compiled for."""

import os
from dataclasses import dataclass

import llvmlite.binding as llvm

LEVELS = ("generic", "neon", "avx2", "avx512")  # slowest first
_NEEDS = {"avx2": {"avx2", "fma", "f16c"}, "avx512": {"avx2", "fma", "f16c", "avx512f", "avx512bw", "avx512vl"}}


@dataclass(frozen=True)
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
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=3, reloc="pic", codemodel="large", jit=True
        )


def _is_arm() -> bool:
    return llvm.get_process_triple().startswith(("aarch64", "arm64"))


def _host_features() -> dict[str, bool]:
    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot tell on every system
        return {}


def available() -> list[str]:
    """The levels that this machine can run, slowest first."""
    present = {name for name, on in _host_features().items() if on}
    return ["generic", *(["neon"] if _is_arm() else [level for level, needs in _NEEDS.items() if needs <= present])]


def _choose() -> Target:
    cap = os.environ.get("JLANN_SIMD", "").strip().lower() or LEVELS[-1]
    if cap not in LEVELS:
        raise ValueError(f"JLANN_SIMD is {cap!r}: it must be one of {', '.join(LEVELS)}")
    level = [level for level in available() if LEVELS.index(level) <= LEVELS.index(cap)][-1]
    triple, checked = llvm.get_process_triple(), os.environ.get("JLANN_CHECK_BOUNDS") == "1"
    if level == "generic":
        return Target(level, 32, triple, "", "", checked)
    features = ",".join(
        f"{'+' if on and (level == 'avx512' or not name.startswith(('avx512', 'avx10'))) else '-'}{name}"
        for name, on in sorted(_host_features().items())
    )
    return Target(level, 64 if level == "avx512" else 32, triple, llvm.get_host_cpu_name(), features, checked)


TARGET = _choose()
