"""Ids from the command line and from files, in the type that an index has."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jlann._read import Source
from jlann._read.source import excerpt

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def present(texts: Sequence[str], index: Any, path: str) -> list[int | str]:
    """The ids of `index` that were typed as `texts`."""
    numbered = index.info()["ids"] == "int"
    ids = []
    for text in texts:
        id = _integer(text.strip()) if numbered else text
        if id is None or id not in index:
            raise ValueError(f"{path} has no id {excerpt(text)}{': its ids are integers' if id is None else ''}")
        ids.append(id)
    return ids


def absent(source: Source, index: Any, path: str) -> np.ndarray | None:
    """The ids under which a source's rows can join `index`, or None if it is to number them."""
    kind = index.info()["ids"]
    if source.ids is None:
        if kind == "str":
            raise ValueError(f"{path} has text ids, so new rows need ids too: --id-column names their column")
        return None
    ids = source.ids
    if kind == "str":
        ids = np.fromiter(map(str, ids.tolist()), object, len(ids))
    elif kind == "int" and ids.dtype == object:
        numbers = [_integer(id) for id in ids]
        if None in numbers:
            row = numbers.index(None)
            raise ValueError(f"{_place(source, row)}: the id {excerpt(ids[row])} is text, but {path} has integer ids")
        ids = np.array(numbers, np.int64)
    if (taken := _among(ids, index.ids)).any():
        row = int(taken.argmax())
        fault = f"the id {excerpt(ids.item(row))} is already in {path}; jlann remove frees it"
        raise ValueError(f"{_place(source, row)}: {fault}")
    return ids


def _among(ids: np.ndarray, others: np.ndarray) -> np.ndarray:
    if ids.dtype == object:  # for which np.isin takes quadratic time
        return np.fromiter(map(set(others).__contains__, ids), bool, len(ids))
    return np.isin(ids, others)


def _integer(text: str) -> int | None:
    """The int64 that prints as `text`. 007 is not one: it stays text."""
    return int(text) if _INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63 else None


def _place(source: Source, item: int) -> str:
    return source.locate(item if source.counts is None else int(source.counts[:item].sum()))
