"""Compiling every kernel ahead of its first use."""

import pkgutil
from importlib import import_module

import jlann
from jlann._simd.kernel import KERNELS

_INTEGRATIONS = ("jlann.__main__", "jlann._cli", "jlann._simd.compiler", "jlann.distributed", "jlann.sklearn")


def warm_up() -> None:
    _import_all(jlann.__name__)
    for kernel in KERNELS:
        kernel.load()


def _import_all(name: str) -> None:
    for module in pkgutil.iter_modules(getattr(import_module(name), "__path__", []), f"{name}."):
        if module.name not in _INTEGRATIONS:
            _import_all(module.name)
