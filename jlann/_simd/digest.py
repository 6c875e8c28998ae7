"""A compiled kernel's name: a digest of all that goes into it, so that no edit can leave a stale one in use."""

import hashlib
import sys
from collections.abc import Callable, Container, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numpy as np

from jlann._simd.spans import Span, kind_of, layout
from jlann._simd.target import TARGET


def file_name(function: Callable[..., Any], callees: Container[Any]) -> str:
    tools = _compiler_digest(), TARGET, sys.version_info[:2], object.__basicsize__, llvmlite.__version__
    facts = repr([*tools, *_describe(function, callees, set())])
    return f"{function.__name__}-{hashlib.sha256(facts.encode()).hexdigest()[:24]}.o"


@cache
def _compiler_digest() -> str:
    here = Path(__file__).parent
    sources = [*sorted(here.glob("compiler/*.py")), here / "spans.py", here / "target.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _describe(function: Any, callees: Container[Any], seen: set[Any]) -> Iterator[Any]:
    """A function's code, and that of every function, constant and struct that it reaches."""
    function = getattr(function, "function", function)
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    yield code.co_code, code.co_consts, code.co_names
    yield [_describe_kind(kind_of(annotation)) for annotation in function.__annotations__.values()]
    for name, value in _named_by(function):
        if callable(value):
            if value in callees:
                yield from _describe(value, callees, seen)
            yield getattr(value, "_fields", None)  # of a named tuple
        elif isinstance(value, int | float | tuple | np.generic):
            yield name, value


def _named_by(function: Any) -> Iterator[tuple[str, Any]]:
    """The globals that a function uses, whether as `name` or as `module.name`."""
    names = function.__code__.co_names
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and value.__name__.startswith("jlann."):
            yield from ((inner, vars(value).get(inner)) for inner in names)
        else:
            yield name, value


def _describe_kind(kind: Any) -> Any:
    if kind in (int, float, bool, None) or isinstance(kind, Span):
        return kind
    return [(name, _describe_kind(inner)) for name, (inner, _) in layout(kind)[0].items()]
