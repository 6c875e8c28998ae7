"""Compiled kernels on disk, named by a digest of all that went into them."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable, Container, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np

from jlann._simd.spans import Span, kind_of, layout
from jlann._simd.target import TARGET


def folder() -> Path:
    if chosen := os.environ.get("JLANN_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jlann", "kernels")


def fetch(function: Callable[..., Any], callees: Container[Any], compile: Callable[[], bytes]) -> bytes:
    """The function's object code: from the cache if it is there and whole, else compiled and saved if possible."""
    facts = repr(
        [_compiler_digest(), TARGET, sys.version_info[:2], llvmlite.__version__, *_describe(function, callees, set())]
    )
    path = folder() / f"{function.__name__}-{hashlib.sha256(facts.encode()).hexdigest()[:24]}.o"
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[32:]).digest() == saved[:32]:
            return saved[32:]
    _announce()
    code = compile()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        part = path.with_suffix(f".{os.getpid()}.part")
        part.write_bytes(hashlib.sha256(code).digest() + code)
        part.replace(path)
    return code


@cache
def _announce() -> None:
    import logging

    logging.getLogger("jlann").info("compiling kernels for this processor; later runs reuse them")


@cache
def _compiler_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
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
    for name in code.co_names:
        value = function.__globals__.get(name)
        if callable(value):
            if value in callees:
                yield from _describe(value, callees, seen)
            yield getattr(value, "_fields", None)  # of a named tuple
        elif isinstance(value, int | float | tuple | np.generic):
            yield name, value


def _describe_kind(kind: Any) -> Any:
    if kind in (int, float, bool, None) or isinstance(kind, Span):
        return kind
    return [(name, _describe_kind(inner)) for name, (inner, _) in layout(kind)[0].items()]
