"""Lowering of Python functions to unoptimised LLVM code, once for each tuple of argument types."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler, registry
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

from jlann._simd.compiler.pipeline import Pipeline

CONTEXT = registry.cpu_target.target_context
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_declared: set[Any] = set()


class _Library:
    """Takes the place of numba's code library, and only collects."""

    recorded_timings = None

    def __init__(self) -> None:
        self.codegen = CONTEXT.codegen()
        self.modules: list[Any] = []
        self.callees: list[Any] = []
        self._reload_init: set[Any] = set()

    def create_ir_module(self, name: str) -> Any:
        return CONTEXT.create_module(name)

    def add_ir_module(self, module: Any) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:
            self.callees.append(library)

    def texts(self, found: dict[int, str]) -> dict[int, str]:
        """The code of this function and of all that it calls, each piece once."""
        found.update((id(module), str(module)) for module in self.modules if id(module) not in found)
        for callee in self.callees:
            if isinstance(callee, _Library):
                callee.texts(found)
            elif id(callee) not in found:  # one of numba's own functions
                found[id(callee)] = str(callee._get_module_for_linking())
        return found


@cache
def lower(function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    library = _Library()
    compiled = Pipeline(CONTEXT.typing_context, CONTEXT, library, arguments, None, flags, {}).compile_extra(function)
    for module in library.modules:
        if defined := module.globals.get(compiled.fndesc.mangled_name):
            defined.attributes.add("alwaysinline" if inline else "noinline")
    return compiled


def declare(functions: Mapping[Any, bool]) -> None:
    """Let kernels call these functions."""
    for key in functions.keys() - _declared:
        _declare(key, getattr(key, "function", key), functions[key])
        _declared.add(key)


def _declare(key: Any, function: Any, inline: bool) -> None:
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    fixed = [_SCALARS.get(function.__annotations__.get(name)) for name in names]

    class Template(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], kws: Any) -> Any:
            args = tuple(scalar or types.unliteral(arg) for scalar, arg in zip(fixed, args, strict=True))
            return signature(lower(function, args, inline).signature.return_type, *args)

    def call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        compiled = lower(function, sig.args, inline)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, sig, args)

    Template.key = key
    infer_global(key, types.Function(Template))
    lower_builtin(key, types.VarArg(types.Any))(call)


def defines(key: Any, *pattern: Any) -> Callable[[Any], Any]:
    """Teach numba an operation on arguments that match `pattern` (any, if it is empty).

    The decorated function takes the argument types and returns the result type and `emit(context, builder, *values)`.
    """

    def register(definition: Callable[..., Any]) -> Any:
        class Template(AbstractTemplate):
            prefer_literal = True

            def generic(self, args: tuple[Any, ...], kws: Any) -> Any:
                if pattern and not isinstance(args[0], pattern[0]):
                    return None
                return signature(definition(*args)[0], *args)

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            result = definition(*sig.args)[1](context, builder, *args)
            return context.get_dummy_value() if sig.return_type == types.void else result

        Template.key = key
        infer_global(key, types.Function(Template))
        lower_builtin(key, *(pattern or [types.VarArg(types.Any)]))(emit)
        return definition

    return register
