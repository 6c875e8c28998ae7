"""From a Python function to optimised LLVM code. numba types and lowers each function; all are optimised together.

numba's own driver optimises and assembles every callee again inside each of its callers, and needs all of numba
imported to load a cached function. Driving the last steps here avoids both.
"""

from collections.abc import Mapping
from typing import Any

import llvmlite.binding as llvm

from jlann._simd.compiler import functions, lanes  # noqa: F401 (importing lanes teaches numba the vocabulary)
from jlann._simd.compiler.entry import entry_module
from jlann._simd.compiler.pipeline import compiling
from jlann._simd.compiler.spans import numba_type
from jlann._simd.spans import kind_of
from jlann._simd.target import TARGET


def optimised_module(kernel: Any, callable_functions: Mapping[Any, bool]) -> llvm.ModuleRef:
    """A module whose one public symbol, `entry`, is the kernel as a CPython function."""
    function = kernel.function
    kinds = {name: kind_of(annotation) for name, annotation in function.__annotations__.items() if name != "return"}
    if None in kinds.values() or len(kinds) != function.__code__.co_argcount:
        raise TypeError(f"each argument of the kernel {function.__name__} needs a kernel type")
    with compiling():
        functions.declare(callable_functions)
        compiled = functions.lower(function, tuple(numba_type(kind) for kind in kinds.values()), False)
        entry, callees = str(entry_module(function.__name__, kinds, compiled)), compiled.library.texts({})

    machine = TARGET.machine()
    module = _parse(entry, machine)
    for text in callees.values():
        module.link_in(_parse(text, machine))
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != "entry" and symbol.linkage.name != "common":
            symbol.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    for symbol in module.functions:
        if symbol.is_declaration and symbol.name.startswith(("numba", "NRT", "_ZN")):
            raise TypeError(f"the kernel {function.__name__} needs {symbol.name} from numba's runtime")
    return module


def _parse(text: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = TARGET.triple, str(machine.target_data)
    return module
