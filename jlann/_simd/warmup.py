"""Compiling every kernel ahead of its first use."""

import subprocess
from importlib import import_module
from pathlib import Path

import jlann
from jlann._base.threads import map_chunks
from jlann._simd import background, cache
from jlann._simd.kernel import KERNELS, SELF_TEST, Kernel
from jlann._simd.target import Target, every_target


def warm_up(all_levels: bool = False) -> None:
    """Fill the cache for this processor, or with `all_levels` for every processor of its architecture."""
    cache.writable_folder()
    _import_kernels()
    ours = [kernel for kernel in KERNELS if kernel.__module__.startswith("jlann.")]
    for kernel in ours:
        kernel.load()
    if all_levels:
        targets = every_target()
        map_chunks(lambda i, _: _compile_for(targets[i], [SELF_TEST, *ours]), len(targets), 1)


def _compile_for(target: Target, kernels: list[Kernel]) -> None:
    """A kernel's constants depend on the target, so each target needs a process of its own."""
    with background.start(kernels, target, errors=subprocess.PIPE) as process:
        errors = process.communicate()[1].decode(errors="replace").strip()
    if process.returncode:
        cause = errors.splitlines()[-1] if errors else f"exit status {process.returncode}"
        raise ChildProcessError(f"the {target.level} kernels could not be compiled: {cause}")


def _import_kernels() -> None:
    """Only the modules that define some, since others need packages that may not be installed."""
    package = Path(jlann.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if b"\n@kernel" in path.read_bytes():
            import_module(".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"))
