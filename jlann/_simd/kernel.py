"""The decorators, and a kernel's way from the cache (or the compiler) into this process."""

import ctypes
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from functools import cache as once
from functools import update_wrapper
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numpy as np

from jlann._base.progress import announce
from jlann._base.threads import thread_count
from jlann._simd import cache, digest, selftest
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


def compile_ahead(kernels: Iterable[Any], threads: int | None) -> None:
    """If there is a core to spare, have it compile these kernels, in order, while the caller goes on to other work."""
    waiting = [kernel for kernel in kernels if kernel._builtin is None]
    if waiting and thread_count(threads) > 1:
        with _lock:
            named = {kernel.file_name(): kernel for kernel in waiting}
            if missing := {name: kernel for name, kernel in named.items() if cache.read(name) is None}:
                from jlann._simd import background

                background.begin(missing)


@once
def check_target() -> None:
    """Before any kernel runs, see that the processor and the compiler agree on what vector instructions do."""
    if TARGET.level == "generic":
        return
    data, answers = selftest.inputs()
    SELF_TEST.link()(data, answers)
    if not np.array_equal(answers, selftest.expected(data)):
        level = TARGET.level
        TARGET.make_portable()
        warnings.warn(
            f"{level} instructions give wrong answers on this machine, so jlann is using its slower portable kernels",
            RuntimeWarning,
            stacklevel=1,
        )


class Kernel:
    __qualname__: str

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
                check_target()
                self._builtin = self.link()
            return self._builtin

    def file_name(self) -> str:
        return digest.file_name(self.function, FUNCTIONS)

    def object_code(self) -> bytes:
        """From the cache if it is there, else compiled and kept."""
        name = self.file_name()
        if code := cache.read(name):
            return code
        from jlann._simd import background

        _announce()
        if not (code := background.result(name)):
            cache.write(name, code := self._compile())
        return code

    def _compile(self) -> bytes:
        from jlann._simd.compiler import optimised_module

        return TARGET.machine().emit_object(optimised_module(self, FUNCTIONS))

    def link(self) -> Callable[..., Any]:
        code = self.object_code()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), TARGET.machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        method = _Method(self.function.__name__.encode(), engine.get_function_address("entry"), _METH_FASTCALL)
        for owner in (engine, method):  # a daemon thread may still be in the kernel while the interpreter exits
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(owner))
        prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
        new_builtin = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
        return new_builtin(ctypes.addressof(method), (np.ndarray, "_record", TypeError, IndexError), None)


@once
def _announce() -> None:
    announce("compiling kernels for this processor; later runs reuse them")


class _Method(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_METH_FASTCALL = 0x80
SELF_TEST = Kernel(selftest.exercise)
SELF_TEST.__module__, SELF_TEST.__qualname__ = __name__, "SELF_TEST"  # by which another process finds it

if hasattr(os, "register_at_fork"):  # a child must not inherit a half-compiled kernel
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
