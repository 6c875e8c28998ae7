"""Compiling every kernel ahead of its first use."""

import pkgutil
import subprocess
from importlib import import_module

import jlann
from jlann._base.threads import map_chunks
from jlann._simd import background, cache
from jlann._simd.kernel import KERNELS, SELF_TEST, Kernel
from jlann._simd.target import Target, every_target

_INTEGRATIONS = ("jlann.__main__", "jlann._cli", "jlann._simd.compiler", "jlann.distributed", "jlann.sklearn")


def warm_up(all_levels: bool = False) -> None:
    """Fill the cache for this processor, or with `all_levels` for every processor of its architecture."""
    cache.writable_folder()
    _import_all(jlann.__name__)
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


def _import_all(name: str) -> None:
    for module in pkgutil.iter_modules(getattr(import_module(name), "__path__", []), f"{name}."):
        if module.name not in _INTEGRATIONS:
            _import_all(module.name)
