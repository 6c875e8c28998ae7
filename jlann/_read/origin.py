"""How an index's first rows were read, so that later files and frames are read alike and aligned by name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from jlann._read.messages import listing
from jlann._read.options import ReadOptions

Label = str | int
"""A column's name, or its position from 1 if it has none."""


@dataclass(frozen=True)
class Origin:
    """What is remembered. Each part holds only where it fits the later file, and an option given then comes first."""

    # The columns of a table
    id: Label | None = None
    vector: Label | None = None
    dimensions: Sequence[Label] = ()
    skipped: Sequence[Label] = ()
    width: int | None = None
    """The number of columns, if they had no names. Positions mean the same only in a table that is as wide."""

    hashes: str | None = None
    """The form of the vector's cells, if each is a row of packed bits: see `tables.hashes`."""

    keep: str | None = None
    """The columns that were kept as fields."""

    # The options, as they were given
    id_column: str | None = None
    dataset: str | None = None
    input_format: str | None = None
    suffix: str | None = None
    """Of the file for which `input_format` was given."""
    header: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @staticmethod
    def of(saved: Mapping[str, Any] | None) -> "Origin":
        """From what `to_dict` gave."""
        return Origin(**{part.name: saved[part.name] for part in fields(Origin) if saved and part.name in saved})

    def to_dict(self) -> dict[str, Any] | None:
        return {name: value for name, value in vars(self).items() if value} or None


@dataclass(frozen=True)
class Reading(ReadOptions):
    """All that a reader goes by: the user's options, and what the index that gets the rows has to say."""

    origin: Origin = Origin()
    queries: bool = False
    keep: str | None = None
    """The columns to read as fields: "all", or names separated by commas."""
    kinds: Mapping[str, str] = field(default_factory=dict)
    """Those of the index's fields. Text stays text, though a later CSV file may have only titles such as 1984."""
    keep_required: bool = False
    """Whether it is an error to lack one of them, as it is for the first file after the user named them."""
    asked_to_keep: str | None = None
    """What the user gave for `keep`. Without it, all the fields of a jlann index come with its rows."""
    offers_keep: bool = False
    """Whether the user could have given --keep, so that a note may advise it."""
    packed: bool = False
    """Whether the rows are for a packed index, so that a flat array of 64-bit integers is a row for each."""


def plain_name(name: str) -> str:
    """A column's name without the differences of case and spacing: "Doc ID", "docId" and "doc_id" are one."""
    name = re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", unicodedata.normalize("NFKC", name).strip())
    return re.sub(r"[\s-]+", "_", name).casefold()


def positions(wanted: Sequence[Label], found: Sequence[Label]) -> list[int] | None:
    """Where each wanted label is among those found. None unless each is there just once."""
    for spelling in (str, plain_name):
        places: dict[Label, int | None] = {}
        for position, label in enumerate(found):
            key = spelling(label) if isinstance(label, str) else label
            places[key] = None if key in places else position
        order = [places.get(spelling(label) if isinstance(label, str) else label) for label in wanted]
        if None not in order and len(set(order)) == len(order):
            return [position for position in order if position is not None]
    return None


def other_names(ours: Sequence[Label], name: str, theirs: Sequence[Label], their_name: str) -> list[str]:
    """A note if two tables have as many dimensions under different names, so that only their order matches them."""
    named = all(isinstance(label, str) for label in (*ours, *theirs))
    if not named or len(ours) != len(theirs) or list(ours) == list(theirs) or positions(theirs, ours) is not None:
        return []
    first = next(at for at, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
    start = first if first >= 8 else 0  # a listing shows only eight
    where = f"from dimension {start + 1} on, " if start else ""
    return [
        f"{name}: {where}the columns are {listing(ours[start:])}, but {their_name} has {listing(theirs[start:])}: "
        "they were matched by position"
    ]
