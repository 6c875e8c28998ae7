"""Ids from the command line and from files, in the type that an index has."""

import re
import string
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._cli import sources, tables
from jlann._read import Source, decode_text
from jlann._read.messages import excerpt

Named = list[tuple[int | None, str]]
"""Ids as text, each with its line if it is from a file."""

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_BYTE_ORDER_MARK = "\ufeff"


def add_argument(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument("--ids-from", metavar="FILE", help=f"{meaning}, one on each line; - is standard input")


def named(args: Namespace) -> Named:
    """The ids that were typed, and those in --ids-from."""
    return [*((None, text) for text in args.ids or ()), *_visible(_lines(args))]


def present(named: Named, index: Any, args: Namespace) -> list[int | str]:
    """These ids in the type that `index` has. Each must be in it."""
    numbered = index.info()["ids"] == "int"

    def unknown(at: int, reason: str = "") -> ValueError:
        line, text = named[at]
        place = "" if line is None else f"{sources.name([args.ids_from])}, line {line}: "
        return ValueError(f"{place}{args.index} has no id {excerpt(text)}{reason}")

    ids: list[Any] = [_integer(text.strip()) if numbered else text for _, text in named]
    if None in ids:
        raise unknown(ids.index(None), ": its ids are integers")
    if not (held := _held(np.array(ids, np.int64 if numbered else object), index)).all():
        raise unknown(int(held.argmin()))
    return ids


def typed(text: str, index: Any) -> int | str:
    """An id in the type that `index` has, whether or not it is there."""
    if index.info()["ids"] != "int":
        return text
    if (number := _integer(text.strip())) is None:
        raise ValueError(f"{excerpt(text)} cannot be an id: those of the index are integers")
    return number


def listed(count: int, args: Namespace) -> np.ndarray:
    """The ids that --ids-from gives to `count` new rows: integers if all of them are, and otherwise text."""
    texts: dict[str, int] = {}  # with the line of each
    lines = list(_lines(args))  # a vocabulary may have one of Unicode's spaces as a word
    for line, text in lines if len(lines) == count else _visible(lines):
        if (first := texts.setdefault(text, line)) != line:
            raise ValueError(
                f"{sources.name([args.ids_from])}, line {line}: the id {excerpt(text)} is on line {first} too"
            )
    if len(texts) != count:
        has, needs = inputs.counted(len(texts), "id"), f"{sources.name(args.inputs)} needs {count:,}"
        raise ValueError(f"{sources.name([args.ids_from])} has {has}, but {needs}")
    numbers = [_integer(text.strip()) for text in texts]
    return np.array(list(texts), object) if None in numbers else np.array(numbers, np.int64)


def of_source(source: Source, index: Any, args: Namespace) -> np.ndarray | None:
    """A source's ids in the type that `index` has, or None if the index is to number the rows."""
    kind, ids = index.info()["ids"], source.ids
    if ids is None:
        if kind == "str" or args.upsert:
            need = "--upsert needs ids" if args.upsert else f"{args.index} has text ids, so new rows need ids too"
            column = ", or give it a column of ids, which --id-column can name" if source.origin else ""
            raise ValueError(f"{need}, and {sources.name(args.inputs)} has none: list them with --ids-from{column}")
        return None
    if kind == "str":
        return np.fromiter(map(str, ids.tolist()), object, len(ids))
    if kind == "int" and ids.dtype == object:
        numbers = [_integer(id) for id in ids]
        if None in numbers:
            row = numbers.index(None)
            fault = f"the id {excerpt(ids[row])} is text, but {args.index} has integer ids"
            raise ValueError(f"{_place(source, row)}: {fault}")
        return np.array(numbers, np.int64)
    return ids


def count_taken(ids: np.ndarray | None, source: Source, index: Any, args: Namespace) -> int:
    """How many of a source's ids `index` has already. Without --upsert, any is an error."""
    if ids is None:
        return 0
    if (taken := _held(ids, index)).any() and not args.upsert:
        row = int(taken.argmax())
        fault = f"the id {excerpt(ids.item(row))} is already in {args.index}; --upsert replaces its row"
        raise ValueError(f"{_place(source, row)}: {fault}")
    return int(taken.sum())


def print_lines(ids: np.ndarray) -> None:
    """One id on each line. Except on a terminal, all must read back through --ids-from, or none is printed."""
    out = sys.stdout
    if ids.dtype == object and not out.isatty():
        out = tables.as_utf8(out)
        for id in ids:
            if not id.strip() or id.startswith(_BYTE_ORDER_MARK) or tables.cell(id) != id:
                raise ValueError(
                    f"the id {excerpt(id)} would not read back from a line of text: --format jsonl prints ids "
                    "exactly, and jlann remove takes --where itself"
                )
    out.writelines(f"{tables.cell(id)}\n" for id in map(ids.item, range(len(ids))))


def _lines(args: Namespace) -> Iterator[tuple[int, str]]:
    """The lines of --ids-from that hold more than ASCII's spaces, with their numbers."""
    if (path := args.ids_from) is None:
        return
    if path == "-" and "-" in getattr(args, "inputs", ()):
        raise ValueError("standard input can be read only once")
    text = decode_text(sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes(), sources.name([path]))
    yield from ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(string.whitespace))


def _visible(lines: Iterable[tuple[int, str]]) -> list[tuple[int, str]]:
    return [(number, text) for number, text in lines if text.strip()]


def _held(ids: np.ndarray, index: Any) -> np.ndarray:
    """Which of `ids` are in `index`."""
    return index._searcher().has(ids)


def _integer(text: str) -> int | None:
    """The int64 that prints as `text`. 007 is not one: it stays text."""
    return int(text) if _INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63 else None


def _place(source: Source, item: int) -> str:
    return source.locate(item if source.counts is None else int(source.counts[:item].sum()))
