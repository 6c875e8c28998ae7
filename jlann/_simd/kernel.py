"""The decorators, and a kernel's way from the cache (or the compiler) into this process."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numpy as np

from jlann._simd import cache
from jlann._simd.target import TARGET

F = TypeVar("F", bound=Callable[..., Any])

FUNCTIONS: dict[Any, bool] = {}  # all that kernels may call, and whether to inline it
KERNELS: list["Kernel"] = []
_lock = threading.RLock()


def inline(function: F) -> F:
    """A function for kernels, merged into each caller."""
    FUNCTIONS[function] = True
    return function


def subroutine(function: F) -> F:
    """A function for kernels, too large to copy into each caller."""
    FUNCTIONS[function] = False
    return function


def kernel(function: F) -> F:
    """A function for Python (and for other kernels), compiled at its first call and cached on disk."""
    made = Kernel(function)
    FUNCTIONS[made] = False
    KERNELS.append(made)
    return cast(F, made)


def native(function: F) -> F:
    """A kernel's machine code as a builtin function, for callers that count nanoseconds."""
    return cast(F, cast(Kernel, function).load())


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function = function
        self._builtin: Callable[..., Any] | None = None

    def __call__(self, *args: Any) -> Any:
        return (self._builtin or self.load())(*args)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def load(self) -> Callable[..., Any]:
        with _lock:
            if self._builtin is None:
                self._builtin = self._link(cache.fetch(self.function, FUNCTIONS, self._compile))
            return self._builtin

    def _compile(self) -> bytes:
        from jlann._simd.compiler import optimised_module

        return TARGET.machine().emit_object(optimised_module(self, FUNCTIONS))

    def _link(self, code: bytes) -> Callable[..., Any]:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), TARGET.machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        method = _Method(self.function.__name__.encode(), engine.get_function_address("entry"), _METH_FASTCALL)
        for owner in (engine, method):  # a daemon thread may still be in the kernel while the interpreter exits
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(owner))
        prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
        new_builtin = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
        return new_builtin(ctypes.addressof(method), (np.ndarray, "_record", TypeError, IndexError), None)


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_METH_FASTCALL = 0x80

if hasattr(os, "register_at_fork"):  # a child must not inherit a half-compiled kernel
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
