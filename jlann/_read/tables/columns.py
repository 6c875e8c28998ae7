"""A table's column as its name and its first cells show it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from jlann._read.messages import excerpt, listing
from jlann._read.origin import Label, plain_name
from jlann._read.text.lines import mend
from jlann._read.text.numbers import MISSING, is_list, is_number

Kind = Literal["number", "list", "text", "other", "empty"]
"""A "list" holds numbers. "other" is bytes, or a structure that is neither a vector nor a group of fields."""

VECTOR_NAME = re.compile(r"(.*[_.])?(embeddings?|vectors?|emb|vec|values|features)")
ID_NAME = re.compile(r"_?ids?|_id\.\$oid")
KEY_NAME = re.compile(r"(.+_ids?|(doc|item|user|row|uu|gu|u|p|q)id|pk|key|word|token|name)s?")
INDEX_NAME = re.compile(r"|index|idx|row|unnamed:_[\d.]+|__index_level_\d+__|__null_dask_index__|level_0")
_NUMBERED_NAME = re.compile(r"(.*?)(\d{1,9})\W?", re.DOTALL)
_WHOLE = re.compile(r"[-+]?[0-9]{1,30}")


class Undecided(ValueError):
    """What stands in the way of choosing the columns, and the flags that would settle it for a file."""

    def __init__(self, finding: str, advice: str) -> None:
        super().__init__(finding, advice)
        self.finding, self.advice = finding, advice


def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return "number"
    if cell.strip().lower() in MISSING:
        return "empty"
    return "list" if is_list(cell) else "text"


def usual_kind(kinds: Sequence[Kind]) -> Kind:
    """A column's kind is that of most cells, so that a spoilt cell is reported instead of hiding its column."""
    order: tuple[Kind, ...] = ("list", "number", "text", "other")
    kind = max(order, key=kinds.count)
    return kind if kind in kinds else "empty"


@dataclass(eq=False)
class Column:
    position: int
    name: str | None
    """None in a table without a header."""
    kind: Kind
    sample: list[str]
    """The first few cells, as text."""
    nested: bool = False
    """Whether it is a field within a field, with a dotted name, or comes from a folder's name."""
    is_index: bool = False
    """Whether the file marks it as the labels of the rows."""
    is_json: bool = False
    """Whether its kind is "other", but a json field can hold it."""

    @cached_property
    def plain(self) -> str:
        return f"#{self.position}" if self.name is None else plain_name(mend(self.name))

    @property
    def label(self) -> Label:
        return mend(self.name) if self.name else self.position + 1

    @property
    def distinct(self) -> bool:
        return len(set(self.sample)) == len(self.sample) and "" not in self.sample

    @cached_property
    def whole_numbers(self) -> list[int] | None:
        return [int(cell) for cell in self.sample] if all(map(_WHOLE.fullmatch, self.sample)) else None

    @cached_property
    def numbered(self) -> tuple[str, int] | None:
        """The stem and the number of a name such as "dim_17"."""
        match = _NUMBERED_NAME.fullmatch(self.plain) if self.name else None
        return (match[1], int(match[2])) if match else None

    @property
    def stem(self) -> str | None:
        return self.numbered[0] if self.numbered else None


def labels(columns: Sequence[Column]) -> str:
    return listing([column.label for column in columns])


def find(columns: list[Column], wanted: str, flag: str) -> Column:
    """The column that an option names."""
    if column := look_up(columns, wanted, flag):
        return column
    raise ValueError(f"{flag} {excerpt(wanted)} is not among the columns: {labels(columns)}")


def look_up(columns: list[Column], wanted: str, flag: str) -> Column | None:
    """By name, in any letter case; else by the last part of a dotted name; else by position."""
    plain = plain_name(wanted)
    found = [c for c in columns if c.name == wanted] or [c for c in columns if c.plain == plain]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {excerpt(wanted)}: give {flag} a position, counted from 1")
    found = found or [c for c in columns if c.nested and c.plain.endswith(f".{plain}")]
    if len(found) > 1:
        raise ValueError(f"{flag} {excerpt(wanted)} could be any of {labels(found)}: give the whole name")
    return next(iter(found or [c for c in columns if str(c.position + 1) == plain]), None)


def within(columns: list[Column], group: str) -> list[Column]:
    """The fields inside a field."""
    prefix = f"{plain_name(group)}."
    return [column for column in columns if column.nested and column.plain.startswith(prefix)]


def series(columns: list[Column]) -> set[Column]:
    """The columns that are named alike, as d0, d1, d2 are, if most of those hold numbers."""
    every = Counter(column.stem for column in columns)
    numeric = Counter(column.stem for column in columns if column.kind == "number")
    stems = {stem for stem, count in every.items() if stem is not None and count > 1 and 2 * numeric[stem] >= count}
    return {column for column in columns if column.stem in stems}
