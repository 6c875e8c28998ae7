"""Give each column of a table its part: the ids, the vector, a dimension, a field, or none."""

from dataclasses import dataclass, field
from typing import Any

from jlann._metadata.tables import check_names
from jlann._read.messages import excerpt
from jlann._read.origin import Label, Origin, Reading, plain_name, positions
from jlann._read.rows import check_width
from jlann._read.tables import guesses, hashes
from jlann._read.tables.columns import (
    ID_NAME,
    INDEX_NAME,
    VECTOR_NAME,
    Column,
    Undecided,
    find,
    labels,
    look_up,
    within,
)
from jlann._read.tables.fields import FIELD_TYPES
from jlann._read.tables.records import vector_of


@dataclass
class Choice:
    """Either `vector` or `dimensions` is set."""

    id: Column | None = None
    vector: Column | None = None
    dimensions: list[Column] = field(default_factory=list)
    kept: list[Column] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    origin: Origin = field(default_factory=Origin)

    def numbers_of(self, cell: Any) -> str | list[Any]:
        """What `parse_row` takes, from a cell of the `vector`."""
        return list(hashes.row_of(cell, self.origin.hashes)) if self.origin.hashes else vector_of(cell)


def choose_columns(columns: list[Column], options: Reading, name: str, *, frame: bool = False) -> Choice:
    """Follow the options, then the index's origin, then the names and the look of the cells.

    What stays in doubt is an error. A data `frame` has no options to decide it with, so it gets a note instead,
    and its dimensions stay in their order, which is that of the arrays that its owner will make of it.
    """
    check_width(len(columns), name)
    try:
        choice = _Chooser(columns, options, frame).choose()
    except Undecided as error:
        advice = "pass only the columns that you mean" if frame else error.advice
        raise ValueError(f"{name}: {error.finding}: {advice}") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    choice.notes = [f"{name}: {note}" for note in choice.notes]
    return choice


def keeps_all(options: Reading) -> bool:
    return plain_name(options.keep or "") == "all"


def names_to_keep(options: Reading) -> list[str]:
    return [] if keeps_all(options) else [name.strip() for name in (options.keep or "").split(",") if name.strip()]


class _Chooser:
    def __init__(self, columns: list[Column], options: Reading, frame: bool) -> None:
        self.columns, self.options, self.origin, self.frame = columns, options, options.origin, frame
        self.unnamed = all(column.name is None for column in columns)
        self.same_shape = self.origin.width == (len(columns) if self.unnamed else None)
        self.skips_none = plain_name(options.skip_columns or "") == "none"
        self.free = columns  # those that have no part yet
        self.notes: list[str] = []

    def choose(self) -> Choice:
        options = self.options
        for column in guesses.barred_texts(self.columns):
            column.kind = "text"
        skipped = self._take(self._skipped())
        vector, dimensions = self._known_vectors()
        if options.packed and not (vector or dimensions):
            named = [
                look_up(self.columns, name, "--keep")
                for name in [options.id_column or "", *names_to_keep(options)]
                if name
            ]
            vector = hashes.hash_column([column for column in self.free if column not in named])
        self._take([vector, *dimensions])
        id = self._id()
        kept = self._take([id, *self._named_fields()])[1:]
        guessed = not vector and not dimensions
        if guessed and not any(column.kind == "list" for column in self.free):
            vector = next((c for c in kept if _has_fractions(c) and VECTOR_NAME.fullmatch(c.plain)), None)
        if guessed and not vector:
            vector, dimensions = self._guess_vectors(id)
            self._take([vector, *dimensions])
        if clash := [column for column in kept if column is vector or column in dimensions]:
            raise ValueError(f"--keep {labels(clash)} is part of the vectors, and cannot be a field too")
        if keeps_all(options) and not options.queries:
            others = sorted([*self.free, *skipped], key=lambda column: column.position)
            kept = self._take([c for c in others if _fits_a_field(c) and not _is_blank(c) and not is_row_number(c)])
        check_names([] if options.queries else [str(column.label) for column in kept])
        left = [column for column in self.free if not _is_blank(column)]
        if left and (not self.frame or (guessed and dimensions)):
            self.notes.append(f"left out column{'s' * (len(left) > 1)} {labels(left)}{self._way_to_keep(left)}")
        origin = Origin(
            id=id.label if id and (options.id_column or not is_row_number(id)) else None,
            vector=vector.label if vector else None,
            dimensions=[column.label for column in dimensions],
            skipped=[column.label for column in skipped],
            width=len(self.columns) if self.unnamed else None,
            hashes=self._form_of_hashes(vector) if vector else None,
        )
        return Choice(id, vector, dimensions, [] if options.queries else kept, self.notes, origin)

    def _form_of_hashes(self, vector: Column) -> str | None:
        """A few cells may not show it, and then it is as in the index's first table."""
        if vector.kind == "list" or not (self.options.packed or self.origin.hashes):
            return None
        usual = self.origin.hashes or (hashes.INTEGER if vector.whole_numbers else hashes.HEX)
        return usual if self.origin.hashes and vector.whole_numbers else hashes.form_of_column(vector) or usual

    def _way_to_keep(self, left: list[Column]) -> str:
        if self.frame:
            return "; pass frame.to_numpy() to keep every number" * any(c.kind == "number" for c in left)
        can_help = self.options.offers_keep and any(_fits_a_field(c) and not is_row_number(c) for c in left)
        return "; --keep stores columns as fields" * can_help

    def _take(self, columns: list) -> list:
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]
        return columns

    def _recall(self, remembered: list[Label | None]) -> list[Column]:
        """The columns that had these labels in the index's first table, if this one has them all."""
        wanted = [label for label in remembered if label is not None]
        if not self.same_shape or not wanted:
            return []
        return [self.columns[at] for at in positions(wanted, [column.label for column in self.columns]) or ()]

    def _skipped(self) -> list[Column]:
        if not self.options.skip_columns:
            return [column for label in self.origin.skipped for column in self._recall([label])]
        names = [] if self.skips_none else self.options.skip_columns.split(",")
        return [c for name in names for c in within(self.columns, name) or [find(self.columns, name, "--skip-columns")]]

    def _known_vectors(self) -> tuple[Column | None, list[Column]]:
        """The vector or the dimensions, if the user names them or the index does."""
        if self.options.vector_column:
            return find(self.columns, self.options.vector_column, "--vector-column"), []
        free = set(self.free)
        if self.options.id_column and self.options.wants_ids:
            free.discard(find(self.columns, self.options.id_column, "--id-column"))
        vector = self._recall([self.origin.vector])
        if vector and vector[0] in free and (vector[0].kind != "number" or self.origin.hashes):
            return vector[0], []
        dimensions = self._recall(list(self.origin.dimensions))
        stems = {column.stem for column in dimensions} - {None}
        # d0 to d767 are not the d0 to d383 of the index with some to spare, but the vectors of another model.
        longer = any(column.stem in stems and column.kind == "number" for column in free.difference(dimensions))
        shifted = self.unnamed and any(column.kind != "number" for column in dimensions)
        return None, dimensions if free.issuperset(dimensions) and not longer and not shifted else []

    def _id(self) -> Column | None:
        options, origin = self.options, self.origin
        if options.id_column:
            return find(self.columns, options.id_column, "--id-column") if options.wants_ids else None
        if plain_name(origin.id_column or "") == "none" and not options.queries:
            return None
        remembered = next(iter(self._recall([origin.id])), None)
        if remembered and not options.queries:
            return remembered
        if remembered and not any(ID_NAME.fullmatch(column.plain) for column in self.free):
            self._take([remembered])
            return remembered if remembered.distinct else None  # several queries may be about one row
        self._take([remembered])
        id = remembered if remembered and ID_NAME.fullmatch(remembered.plain) else guesses.id_column(self.free)
        if id and origin.id_column and isinstance(origin.id, str) and not options.queries:
            self.notes.append(f"the ids are from column {excerpt(id.label)}, but the index's from {excerpt(origin.id)}")
        elif id and id.name and not ID_NAME.fullmatch(id.plain) and not self.frame:
            self.notes.append(f"the ids are from column {excerpt(id.label)}; --id-column chooses another")
        return id

    def _named_fields(self) -> list[Column]:
        kept: list[Column] = []
        for name in names_to_keep(self.options):
            if name.isdigit() and self.options.keep == self.origin.keep and not self.same_shape:
                continue  # a position in a table of another shape
            if group := within(self.columns, name):
                kept += filter(_fits_a_field, [*group, *(c for c in self.columns if c.name == name and c.is_json)])
            elif column := (find if self.options.keep_required else look_up)(self.columns, name, "--keep"):
                if not _fits_a_field(column) and column.kind != "list":
                    raise ValueError(f"--keep {excerpt(name)} cannot be a field, which holds {FIELD_TYPES}")
                kept.append(column)
        return list(dict.fromkeys(kept))

    def _guess_vectors(self, id: Column | None) -> tuple[Column | None, list[Column]]:
        dimensions = guesses.dimension_columns(self.free, keep_labels=self.skips_none)
        vector = guesses.vector_column(self.free, dimensions)
        used = set(dimensions)
        if column := guesses.unreadable_vectors([c for c in self.free if c not in used], vector):
            cell = next(filter(None, column.sample), None)
            held = "its first rows are empty" if cell is None else f"it holds {excerpt(cell)}"
            found = f"column {excerpt(column.label)} looks like the vectors, but {held}, not one list of numbers a row"
            if vector or dimensions:
                raise Undecided(found, "mend it, or leave it out with --skip-columns to index the other columns")
            raise ValueError(found)
        if vector:
            return vector, []
        if not dimensions:
            raise ValueError(f"no column holds numbers or lists of numbers; there are {labels(self.columns)}")
        if len(dimensions) == 1 < len(self.columns) and not (self.origin.dimensions or self.options.skip_columns):
            self.notes.append(
                f"no column holds embeddings, so each vector is just the one number in {labels(dimensions)}; "
                "to search by meaning, add a column of vectors from an embedding model"
            )
        if not self.skips_none:
            self._check_outliers(dimensions, id)
        if not self.frame and (ordered := guesses.in_numbered_order(dimensions)) != dimensions:
            self.notes.append(f"the dimensions were put in the order of their numbers: {labels(ordered)}")
            return None, ordered
        return None, dimensions

    def _check_outliers(self, dimensions: list[Column], id: Column | None) -> None:
        outliers = guesses.outliers(dimensions)
        if self.frame and outliers:
            if not self.origin.dimensions:
                self.notes.append(f"the whole numbers in {labels(outliers)} were taken as dimensions like the rest")
            return
        for column in outliers:
            could_be_ids = column is dimensions[0] and id is None
            if (self.options.id_column or self.origin.id_column) if could_be_ids else self.options.skip_columns:
                continue
            label = excerpt(column.label)
            found = f"column {label} holds whole numbers unlike the others ({', '.join(column.sample[:3])})"
            if could_be_ids:
                raise ValueError(
                    f"{found}: give --id-column {label} if they are ids, --skip-columns {label} if they are labels, "
                    "or --id-column none if they are a dimension"
                )
            raise ValueError(
                f"{found}: give --skip-columns {label} if it is not a dimension, or --skip-columns none if it is"
            )


def _fits_a_field(column: Column) -> bool:
    """Lists of fractions may be a second embedding, which would be huge as json, so those must be asked for by name."""
    return (column.kind != "other" or column.is_json) and not _has_fractions(column)


def _has_fractions(column: Column) -> bool:
    return column.kind == "list" and any("." in cell for cell in column.sample)


def _is_blank(column: Column) -> bool:
    return not column.name and column.kind == "empty"


def is_row_number(column: Column) -> bool:
    """Whether pandas wrote its index here, unasked."""
    return column.plain not in ("index", "idx", "row") and INDEX_NAME.fullmatch(column.plain) is not None
