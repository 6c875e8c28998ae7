"""Which columns are the ids, the vector or its dimensions, where only their names and cells can tell."""

import re
from itertools import pairwise

from jlann._read.tables.columns import (
    ID_NAME,
    INDEX_NAME,
    KEY_NAME,
    VECTOR_NAME,
    Column,
    Undecided,
    kind_of,
    labels,
    series,
)
from jlann._read.text.numbers import BARRED, is_number

_LABEL_NAME = re.compile(r"(.*_)?(labels?|class|target|category|cluster|group|split|fold|timestamp)")
_SURE_VECTOR_NAME = re.compile(r"(.*\.)?(embeddings?|vectors?|emb|vec)")
_FRACTION = re.compile(r"\d\.\d")


def id_column(free: list[Column]) -> Column | None:
    if free and free[0].name is None:
        return free[0] if len(free) > 1 and _holds_names(free[0], free[1:]) else None
    if named := [column for column in free if ID_NAME.fullmatch(column.plain)]:
        if len(named) > 1:
            raise Undecided(f"any of {labels(named)} could be the ids", "choose with --id-column")
        return named[0]
    usable = [column for column in free if column.kind != "list" and not column.nested and column.distinct]
    keys = [column for column in usable if KEY_NAME.fullmatch(column.plain)]
    indexes = [c for c in usable if c.is_index or (INDEX_NAME.fullmatch(c.plain) and (c.name or c.position == 0))]
    # Dask's unnamed index starts again in each part.
    return next((column for column in keys + indexes if column.plain != "__null_dask_index__"), None)


def _holds_names(first: Column, others: list[Column]) -> bool:
    """Whether the first column of a table without a header is text, be it only by such cells as 007."""
    if first.kind != "number" or any(column.kind == "list" for column in others):
        return first.kind in ("text", "number")
    if any(is_number(cell) and re.search("[.,]", cell) for cell in first.sample):
        return False
    odd = [cell for cell in first.sample if re.match(r"0\d", cell) or kind_of(cell) == "text"]
    fractions = sum(column.kind == "number" and column.whole_numbers is None for column in others)
    mostly_fractions = _is_most(fractions, sum(column.kind == "number" for column in others))
    return first.distinct and bool(odd) and (mostly_fractions or 2 * len(odd) > len(first.sample))


def barred_texts(columns: list[Column]) -> list[Column]:
    """A cell such as 48.1|11.5 is a vector only in a table that has no other."""
    lists = [column for column in columns if column.kind == "list"]
    barred = [column for column in lists if any(map(BARRED.fullmatch, column.sample))]
    if not barred or (len(barred) == len(lists) and len(dimension_columns(columns, keep_labels=False)) < 2):
        return []
    return [column for column in barred if not _is_named_as_vector(column)]


def vector_column(free: list[Column], dimensions: list[Column]) -> Column | None:
    """The column of lists that holds the vectors. None if they are the `dimensions`."""
    lists = _likely_lists(free)
    if len(lists) == 1 and (_is_named_as_vector(lists[0]) or len(dimensions) < 2):
        return lists[0]
    if len(lists) > 1:
        raise Undecided(f"any of {labels(lists)} could be the vectors", "choose with --vector-column")
    if lists and len(dimensions) >= max((len(re.split(r"[,\s]+", cell)) for cell in lists[0].sample), default=0):
        raise Undecided(
            f"the vectors could be column {labels(lists)} or the columns {labels(dimensions)}",
            "name the first with --vector-column, or leave it out with --skip-columns",
        )
    return lists[0] if lists else None


def _likely_lists(free: list[Column]) -> list[Column]:
    """Lists of fractions come before token ids, and a nested list counts only if no outer one is as likely."""
    lists = [column for column in free if column.kind == "list"]
    outer = [column for column in lists if not column.nested]
    likely = [column for column in lists if _is_named_as_vector(column) or "." in "".join(column.sample)]
    if any(map(_is_named_as_vector, outer)):
        return [column for column in likely if not column.nested]
    return [column for column in likely if not column.nested or _is_named_as_vector(column)] or likely or outer


def _is_named_as_vector(column: Column) -> bool:
    return VECTOR_NAME.fullmatch(column.plain) is not None


def unreadable_vectors(unused: list[Column], vector: Column | None) -> Column | None:
    """A column that looks like the vectors but cannot be read as such. Nothing else may be indexed in its place."""
    if vector and _is_named_as_vector(vector):
        return None
    for column in unused:
        if column.kind in ("number", "list"):
            continue
        cell = max(column.sample, key=len, default="")
        encoded = column.kind != "text" or re.match(r"[\[{(]+-?\d|\S{24}", cell)  # a broken list, base64 or hex
        if (not vector and _SURE_VECTOR_NAME.fullmatch(column.plain)) or (_is_named_as_vector(column) and encoded):
            return column
        within_vector = any(map(_SURE_VECTOR_NAME.fullmatch, column.plain.split(".")))
        if not vector and column.kind == "other" and (within_vector or len(_FRACTION.findall(cell)) >= 8):
            return column
    return None


def dimension_columns(free: list[Column], keep_labels: bool) -> list[Column]:
    inner = [column for column in free if column.nested and VECTOR_NAME.fullmatch(column.plain.rpartition(".")[0])]
    if len(inner := [column for column in inner if column.kind == "number"]) > 1:
        return inner  # as in {"vector": {"x": 0.5, "y": 1.5}}
    free = [column for column in free if not column.nested and not column.is_index]
    numbers = [column for column in free if column.kind == "number"]
    if numbers and numbers[0].name is None:
        # With no names to go by, a column amid the numbers is a dimension, and its bad cells will be reported.
        return [c for c in free if numbers[0].position <= c.position <= numbers[-1].position and any(c.sample)]
    free = [c for c in free if not ID_NAME.fullmatch(c.plain) and not INDEX_NAME.fullmatch(c.plain)]
    alike = series(free)
    numbers = [column for column in free if column.kind == "number" or column in alike]
    if keep_labels:
        return numbers
    numbers = [c for c in numbers if not _LABEL_NAME.fullmatch(c.plain) and not KEY_NAME.fullmatch(c.plain)]
    return [column for column in numbers if column in alike] if 2 * len(alike) > len(numbers) else numbers


def in_numbered_order(dimensions: list[Column]) -> list[Column]:
    stems = {column.stem for column in dimensions}
    return dimensions if len(stems) != 1 or None in stems else sorted(dimensions, key=lambda c: c.numbered or ())


def outliers(dimensions: list[Column]) -> list[Column]:
    """The columns of whole numbers that stand out from the rest, and so may be ids or labels."""
    if len(dimensions) < 2 or len(dimensions[0].sample) < 2:
        return []
    alike = series(dimensions)
    suspects = (dimensions[0], dimensions[-1]) if dimensions[0].name is None else dimensions
    suspects = [column for column in suspects if column not in alike and any(column.whole_numbers or ())]
    if not suspects:
        return []
    numbers = [column for column in dimensions if column.kind == "number"]
    if _is_most(sum(column.whole_numbers is None for column in numbers), len(numbers) - 1):
        return suspects
    values = [column.whole_numbers or [0] for column in dimensions]
    all_rise = all(map(_rises, values))
    second_largest = sorted(max(map(abs, column)) for column in values)[-2]

    def stands_out(cells: list[int]) -> bool:
        return not all_rise if _counts_up(cells) else max(map(abs, cells)) > 10 * max(1, second_largest)

    return [c for c in suspects if len(c.sample) >= 3 and c.distinct and stands_out(c.whole_numbers or [])]


def _is_most(some: int, of: int) -> bool:
    return 2 * some > of - (of > 1)


def _rises(values: list[int]) -> bool:
    return len(values) > 1 and all(a < b for a, b in pairwise(values))


def _counts_up(values: list[int]) -> bool:
    return _rises(values) and (len(values) >= 8 or values[-1] - values[0] == len(values) - 1)
