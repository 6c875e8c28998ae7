"""Errors for arguments that are right in themselves, but were given in the wrong place."""

from numbers import Number
from typing import Any
from uuid import UUID


def check_constructor(kind: str, dim: Any, metric: Any = "cosine") -> None:
    if depth(dim) or hasattr(dim, "columns"):
        raise TypeError(f"{kind}(dim) makes an empty index: {kind}.build(...) indexes data that you have")
    if isinstance(dim, str) and not isinstance(metric, str):
        raise TypeError(f"the dimension comes before the metric: {kind}({metric!r}, {dim!r})")


def check_build(vectors: Any, metric: Any) -> None:
    if depth(metric):
        if isinstance(vectors, str):
            raise TypeError(f"the vectors come before the metric: Index.build(vectors, {vectors!r})")
        raise TypeError("the second argument of Index.build is the metric: pass ids by name, as ids=...")


def check_rows_first(call: str, what: str, rows: Any, ids: Any) -> None:
    if ids is not None and (of_rows := depth(rows)) is not None and of_rows < (depth(ids) or 0):
        raise TypeError(f"the {what} come before the ids: {call}({what}, ids)")


def check_queries_first(call: str, queries: Any, name: str, number: Any) -> None:
    if isinstance(queries, Number) and depth(number):
        raise TypeError(f"the query comes first: {call}(query, {name})")


def depth(value: Any) -> int | None:
    """How many dimensions something has, or None if that cannot be told at a glance."""
    if isinstance(value, list | tuple):
        inner = depth(value[0]) if value else None
        return None if inner is None else 1 + inner
    if isinstance(value, Number | str | UUID | range):
        return int(isinstance(value, range))
    if getattr(value, "dtype", None) == "O":  # it may hold a whole vector in each place
        return depth(list(value[:1])) if getattr(value, "ndim", 0) == 1 else None
    return getattr(value, "ndim", None)
