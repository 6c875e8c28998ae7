"""Running numba's compiler with no more work than kernels need, since a user waits for it at the first run."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from numba.core import config, typed_passes, types, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager

_PASSES = (  # numba's others serve arrays, closures and reference counts
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,  # finds constant indices into tuples, and constant powers
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class Pipeline(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = PassManager("kernel")
        for one in _PASSES:
            manager.add_pass(one)
        manager.finalize()
        return [manager]


_resolve = types.Function.get_call_type
_signatures: dict[Any, Any] = {}


def _resolve_once(function: Any, context: Any, args: Any, keywords: Any) -> Any:
    """numba would try every meaning of `+` afresh, several times over, for each `+` in the source."""
    if keywords:
        return _resolve(function, context, args, keywords)
    key = function, tuple(args)
    if key not in _signatures:
        _signatures[key] = _resolve(function, context, args, keywords)
    return _signatures[key]


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Set numba up for kernels. Its lock is held, so the program's own use of numba sees none of this."""
    with global_compiler_lock, contextlib.ExitStack() as restore:
        config.reload_config()
        restore.callback(setattr, config, "DISABLE_JIT", config.DISABLE_JIT)
        config.DISABLE_JIT = 0  # kernels cannot run as Python, and they call numba's own `min` and `max`
        function_type: Any = types.Function
        function_type.get_call_type = _resolve_once
        restore.callback(setattr, function_type, "get_call_type", _resolve)
        if gc.isenabled():  # nearly all that the compiler allocates stays in use
            restore.callback(gc.enable)
            gc.disable()
        yield
