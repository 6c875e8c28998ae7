"""Decide which columns are the ids, the vector or its dimensions. CSV, JSON and Parquet share these rules."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from jlann._read.options import ReadOptions
from jlann._read.source import excerpt, listing
from jlann._read.text.lines import mend
from jlann._read.text.numbers import is_list, is_number

Kind = Literal["number", "list", "text", "empty"]

MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "?"}
VECTOR_NAME = re.compile(r"(.*_)?(embeddings?|vectors?|emb|vec|values|features)")
ID_NAME = re.compile(r"_?ids?")
KEY_NAME = re.compile(r"(.+_ids?|(doc|item|user|row|uu|gu|u|p|q)id|pk|key|word|token|name)s?")
INDEX_NAME = re.compile(r"|index|idx|row|unnamed:_[\d.]+|__index_level_\d+__|level_0")
_LABEL_NAME = re.compile(r"(.*_)?(labels?|class|target|category|cluster|group|split|fold|timestamp)")
_NUMBERED_NAME = re.compile(r"(.*?)(\d{1,9})\W?", re.DOTALL)
_WHOLE = re.compile(r"[-+]?[0-9]{1,30}")


def plain_name(name: str) -> str:
    """A column's name without the differences of case and spacing: "Doc ID", "docId" and "doc_id" are one."""
    name = re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", unicodedata.normalize("NFKC", mend(name)).strip())
    return re.sub(r"[\s-]+", "_", name).casefold()


def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return "number"
    if cell.strip().lower() in MISSING:
        return "empty"
    return "list" if is_list(cell) else "text"


def usual_kind(kinds: Sequence[Kind]) -> Kind:
    """A column's kind is that of most cells, so that a spoilt cell is reported instead of hiding its column."""
    counts = Counter(kinds)
    order: tuple[Kind, ...] = ("list", "number", "text")
    kind = max(order, key=counts.__getitem__)
    return kind if counts[kind] else "empty"


@dataclass(eq=False)
class Column:
    position: int
    name: str | None
    """None in a table without a header."""
    kind: Kind
    sample: list[str]
    """The first few cells, as text."""
    plain: str = field(init=False)

    def __post_init__(self) -> None:
        self.plain = f"#{self.position}" if self.name is None else plain_name(self.name)

    @property
    def label(self) -> str | int:
        return mend(self.name) if self.name else self.position + 1

    @property
    def distinct(self) -> bool:
        return len(set(self.sample)) == len(self.sample) and "" not in self.sample

    def whole_numbers(self) -> list[int] | None:
        return [int(cell) for cell in self.sample] if all(map(_WHOLE.fullmatch, self.sample)) else None


@dataclass
class Choice:
    """Either `vector` or `dimensions` is set."""

    id: Column | None
    vector: Column | None
    dimensions: list[Column]
    notes: list[str]

    @property
    def dimension_names(self) -> list[str] | None:
        return [column.plain for column in self.dimensions if column.name is not None] or None


def choose_columns(columns: list[Column], options: ReadOptions, name: str) -> Choice:
    """Follow the options, then the names, then the look of the cells. What stays in doubt is an error."""
    try:
        skipped = _skipped(columns, options)
        vector = _find(columns, options.vector_column, "--vector-column") if options.vector_column else None
        free = [column for column in columns if column not in skipped and column is not vector]
        id = _id_column(columns, free, options)
        free = [column for column in free if column is not id]
        dimensions = [] if vector else _dimensions(free, options)
        vector = vector or _vector_column(free, dimensions)
        if vector:
            dimensions = []
        elif not dimensions:
            raise ValueError(f"no column holds numbers or lists of numbers; there are {_labels(columns)}")
        else:
            _refuse_doubtful(dimensions, id, options)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None

    notes = []
    if id and not options.id_column and id.name and not ID_NAME.fullmatch(id.plain):
        notes.append(f"{name}: the ids are from column {excerpt(id.label)}; --id-column chooses another")
    used = {vector, *dimensions}
    if left := [column for column in free if column not in used and (column.name or column.kind != "empty")]:
        notes.append(f"{name}: left out column{'s' * (len(left) > 1)} {_labels(left)}")
    if (ordered := _in_numbered_order(dimensions)) != dimensions:
        notes.append(f"{name}: the dimensions were put in the order of their numbers: {_labels(ordered)}")
    return Choice(id, vector, ordered, notes)


def _labels(columns: list[Column]) -> str:
    return listing([column.label for column in columns])


def _find(columns: list[Column], wanted: str, flag: str) -> Column:
    plain = plain_name(wanted)
    found = [c for c in columns if c.name == wanted] or [c for c in columns if c.plain == plain]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {excerpt(wanted)}: give {flag} a position, counted from 1")
    if found := found or [c for c in columns if str(c.position + 1) == plain]:
        return found[0]
    raise ValueError(f"{flag} {excerpt(wanted)} is not among the columns: {_labels(columns)}")


def _keeps_all(options: ReadOptions) -> bool:
    return plain_name(options.skip_columns or "") == "none"


def _skipped(columns: list[Column], options: ReadOptions) -> set[Column]:
    if not options.skip_columns or _keeps_all(options):
        return set()
    return {_find(columns, wanted, "--skip-columns") for wanted in options.skip_columns.split(",")}


def _id_column(columns: list[Column], free: list[Column], options: ReadOptions) -> Column | None:
    if not options.wants_ids or not free:
        return None
    if options.id_column:
        return _find(columns, options.id_column, "--id-column")
    if free[0].name is None:
        return free[0] if len(free) > 1 and _holds_names(free[0], free[1:]) else None
    if named := [column for column in free if ID_NAME.fullmatch(column.plain)]:
        if len(named) > 1:
            raise ValueError(f"any of {_labels(named)} could be the ids: choose with --id-column")
        return named[0]
    usable = [column for column in free if column.kind != "list" and column.distinct]
    keys = [column for column in usable if KEY_NAME.fullmatch(column.plain)]
    indexes = [c for c in usable if INDEX_NAME.fullmatch(c.plain) and (c.name or c.position == 0)]
    return next(iter(keys + indexes), None)


def _holds_names(first: Column, others: list[Column]) -> bool:
    """Whether the first column of a table without a header is text, be it only by such cells as 007."""
    if first.kind != "number" or any(column.kind == "list" for column in others):
        return first.kind in ("text", "number")
    if any(is_number(cell) and re.search("[.,]", cell) for cell in first.sample):
        return False
    odd = [cell for cell in first.sample if re.match(r"0\d", cell) or kind_of(cell) == "text"]
    return first.distinct and bool(odd) and (_mostly_fractions(others) or 2 * len(odd) > len(first.sample))


def _vector_column(free: list[Column], dimensions: list[Column]) -> Column | None:
    lists = [column for column in free if column.kind == "list"]
    lists = [c for c in lists if VECTOR_NAME.fullmatch(c.plain) or "." in "".join(c.sample)] or lists  # not token ids
    if len(lists) == 1 and (VECTOR_NAME.fullmatch(lists[0].plain) or len(dimensions) < 2):
        return lists[0]
    if len(lists) > 1:
        raise ValueError(f"any of {_labels(lists)} could be the vectors: choose with --vector-column")
    if lists and len(dimensions) >= max((len(re.split(r"[,\s]+", cell)) for cell in lists[0].sample), default=0):
        raise ValueError(
            f"the vectors could be column {_labels(lists)} or the columns {_labels(dimensions)}: "
            "name the first with --vector-column, or leave it out with --skip-columns"
        )
    return lists[0] if lists else None


def _stem(column: Column) -> str | None:
    """What comes before the number in a name such as "dim_17"."""
    match = _NUMBERED_NAME.fullmatch(column.plain) if column.name else None
    return match[1] if match else None


def _series(columns: list[Column]) -> list[Column]:
    """The columns that are named alike, as d0, d1, d2 are, if most of those hold numbers."""
    every = Counter(map(_stem, columns))
    numeric = Counter(_stem(column) for column in columns if column.kind == "number")
    stems = {stem for stem, count in every.items() if stem is not None and count > 1 and 2 * numeric[stem] >= count}
    return [column for column in columns if _stem(column) in stems]


def _dimensions(free: list[Column], options: ReadOptions) -> list[Column]:
    numbers = [column for column in free if column.kind == "number"]
    if numbers and numbers[0].name is None:
        # With no names to go by, a column amid the numbers is a dimension, and its bad cells will be reported.
        return [c for c in free if numbers[0].position <= c.position <= numbers[-1].position and any(c.sample)]
    free = [c for c in free if not ID_NAME.fullmatch(c.plain) and not INDEX_NAME.fullmatch(c.plain)]
    series = set(_series(free))
    numbers = [column for column in free if column.kind == "number" or column in series]
    if _keeps_all(options):
        return numbers
    numbers = [c for c in numbers if not _LABEL_NAME.fullmatch(c.plain) and not KEY_NAME.fullmatch(c.plain)]
    return [column for column in numbers if column in series] if 2 * len(series) > len(numbers) else numbers


def _in_numbered_order(dimensions: list[Column]) -> list[Column]:
    stems = set(map(_stem, dimensions))
    if len(stems) != 1 or None in stems:
        return dimensions
    return sorted(dimensions, key=lambda column: int(re.findall(r"\d{1,9}", column.plain)[-1]))


def _refuse_doubtful(dimensions: list[Column], id: Column | None, options: ReadOptions) -> None:
    """Stop at a column of whole numbers that stands out from the rest, and so may be ids or labels."""
    if _keeps_all(options) or len(dimensions) < 2 or len(dimensions[0].sample) < 2:
        return
    series = set(_series(dimensions))
    for column in (dimensions[0], dimensions[-1]) if dimensions[0].name is None else dimensions:
        could_be_ids = column is dimensions[0] and id is None
        settled = options.id_column if could_be_ids else options.skip_columns
        if settled or column in series or not _stands_out(column, dimensions):
            continue
        label = excerpt(column.label)
        found = f"column {label} holds whole numbers unlike the others ({', '.join(column.sample[:3])})"
        if could_be_ids:
            raise ValueError(
                f"{found}: give --id-column {label} if they are ids, --skip-columns {label} if they are labels, "
                "or --id-column none if they are a dimension"
            )
        raise ValueError(f"{found}: give --skip-columns {label} to leave it out, or --skip-columns none to keep it")


def _stands_out(column: Column, dimensions: list[Column]) -> bool:
    values = column.whole_numbers()
    if not values or not any(values):
        return False
    others = [other for other in dimensions if other is not column]
    if _mostly_fractions(others):
        return True
    if len(values) < 3 or not column.distinct:
        return False
    rest = [other.whole_numbers() or [0] for other in others]
    if _counts_up(values):
        return not all(map(_rises, rest))
    return max(map(abs, values)) > 10 * max(1, *(abs(value) for other in rest for value in other))


def _rises(values: list[int]) -> bool:
    return len(values) > 1 and all(a < b for a, b in pairwise(values))


def _counts_up(values: list[int]) -> bool:
    return _rises(values) and (len(values) >= 8 or values[-1] - values[0] == len(values) - 1)


def _mostly_fractions(columns: list[Column]) -> bool:
    numbers = [column for column in columns if column.kind == "number"]
    return 2 * sum(column.whole_numbers() is None for column in numbers) > len(numbers) - (len(numbers) > 1)
