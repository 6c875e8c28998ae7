"""Read a Parquet or Arrow file through pyarrow, a few rows at a time and from the groups that are asked for only."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.inputs import RowError, counted, is_whole
from jlann._metadata.kinds import Kind
from jlann._read.arrow.containers import opened, pandas_range
from jlann._read.folders import Part
from jlann._read.gathering import Gathering
from jlann._read.ids import id_array, join_ids, typed_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Reading
from jlann._read.rows import check_width, rows_per_chunk
from jlann._read.source import Source, by_row
from jlann._read.streams import Input, Reached
from jlann._read.tables import typed
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import Column
from jlann._read.tables.fields import Cells, Fields


class ArrowTable:
    """One file. Opening it reads the footer and the first few rows."""

    def __init__(self, path: Path, part: Part, form: str, options: Reading) -> None:
        self.path, self.name, self.form, self._partition = path, part.name, form, part.partition
        self.dim, self.choice = 0, Choice()
        self.labels: range | None = None
        """pandas' range index, if it has no name."""
        self._index: dict[str, range] = {}  # the same, if it has one
        self._needed: list[str] = []
        self._whole = {name for name, kind in options.kinds.items() if kind == Kind.JSON}
        with opened(path, self.name, form) as file:
            self.rows = sum(file.sizes)
            if not self.rows:
                return
            check_width(len(file.schema), self.name)
            name, labels = pandas_range(file.schema, self.rows) or (None, None)
            if labels and name is not None and name not in file.schema.names:
                self._index = {name: labels}
            elif options.wants_ids:
                self.labels = labels
            self._choose(next(file.batches(0, typed.SAMPLE, typed.SAMPLE)), options)

    def read(self, file: Input) -> Source:
        file.spool.expect(self.rows * self.dim * 4)
        gathering, choice, size = Gathering(file.spool), self.choice, file.size or 0
        ids, fields = self.read_into(gathering, 0, self.rows, lambda rows: file.reached(size * rows // self.rows))
        vectors = gathering.rows(self.dim)
        return Source(
            vectors, by_row(self.name), ids, notes=choice.notes, fields=fields, layout=choice.origin, labels=self.labels
        )

    def _choose(self, first: Any, options: Reading) -> None:
        self._partition = {key: value for key, value in self._partition.items() if key not in first.schema.names}
        leaves = self._leaves(first, 0)
        columns = [self._described(at, *leaf) for at, leaf in enumerate(leaves)]
        choice = self.choice = choose_columns(columns, options, self.name)
        used = filter(None, (choice.id, choice.vector, *choice.dimensions, *choice.kept))
        tops = Counter(first.schema.names)
        self._needed = [top for top in dict.fromkeys(leaves[column.position][0] for column in used) if top in tops]
        if any(tops[top] > 1 for top in self._needed):
            raise ValueError(f"{self.name} has several columns of one name: give each a name of its own")
        self._prints_ids = bool(choice.id and _are_printed(leaves[choice.id.position][2]))
        if choice.id and self._prints_ids:
            choice.notes.append(f"{self.name}: the ids are text, since {excerpt(choice.id.label)} holds decimals")
        if choice.id:  # for the notes, which whoever reads the rows in another process could not pass on
            with suppress(ValueError):
                self._ids(leaves[choice.id.position][2], 0)
        self.dim = self._vectors({name: array for _, name, array in leaves}, 0).shape[1]

    def _leaves(self, batch: Any, start: int) -> list[tuple[str, str, Any]]:
        """Each column or field within one, after the name of the column and its own. Some are not in the file."""
        pairs = zip(batch.schema.names, batch.columns, strict=True)
        return [
            *((top, *leaf) for top, array in pairs for leaf in typed.leaves(top, array, whole=self._whole)),
            *((name, name, labels[start : start + len(batch)]) for name, labels in self._index.items()),
            *((name, name, Cells([value] * len(batch))) for name, value in self._partition.items()),
        ]

    def _described(self, position: int, top: str, name: str, array: Any) -> Column:
        """What a schema declares to be strings or categories is never a dimension, and nor is a partition."""
        column = typed.described(position, name, array, nested=name != top or name in self._partition)
        declared = str(getattr(array, "type", ""))
        is_text = re.search("string|dictionary", declared) and column.kind != "other"
        if name in self._partition or (is_text and (column.kind != "list" or "list<" in declared)):
            column.kind = "text"
        column.is_index = name in self._index
        return column

    def read_into(
        self, out: Gathering, start: int, stop: int, reached: Reached = lambda rows: None
    ) -> tuple[np.ndarray | None, Fields]:
        """Add these rows to `out`, and return their ids and fields."""
        ids, filled = [id_array([])], 0
        fields: Fields = {str(c.label): Cells() if c.name in self._partition else [] for c in self.choice.kept}
        with opened(self.path, self.name, self.form) as file:
            for batch in file.batches(start, stop, rows_per_chunk(4 * self.dim), self._needed):
                arrays = {name: array for _, name, array in self._leaves(batch, start + filled)}
                out.add(self._vectors(arrays, start + filled))
                if self.choice.id:
                    ids.append(self._ids(arrays[str(self.choice.id.name)], start + filled))
                for column in self.choice.kept:
                    fields[str(column.label)] += typed.cells_of(arrays[str(column.name)])
                reached(filled := filled + len(batch))
        if start + filled != stop:
            raise ValueError(
                f"{self.name} says that it has {counted(self.rows, 'row')}, but it ends after {start + filled:,}"
            )
        return join_ids(ids) if self.choice.id else None, fields

    def _ids(self, array: Any, first: int) -> np.ndarray:
        cells = array.to_pylist() if hasattr(array, "to_pylist") else array
        ids = typed_ids(cells, lambda row: f"{self.name}, row {first + row}", self.choice.notes)
        if self._prints_ids:
            return id_array(list(map(str, cells)))
        return id_array(ids.tolist(), untyped=True) if isinstance(array, Cells) else ids

    def _vectors(self, arrays: dict[str, Any], first: int) -> np.ndarray:
        try:
            return typed.vectors_of(self.choice, lambda column: arrays[str(column.name)], self.name, self.dim)
        except RowError as error:
            raise ValueError(f"{error.what}, row {first + error.row}: {error.fault}") from None


def _are_printed(ids: Any) -> bool:
    """Decimals are text as ids, as saved indexes have them, unless that would give 0E-9 and 1.000000000 for 0 and 1."""
    scale = getattr(getattr(ids, "type", None), "scale", None)
    return scale is not None and (scale == 0 or not all(map(is_whole, ids.drop_null().to_pylist())))
