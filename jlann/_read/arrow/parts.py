"""Parquet files as one matrix on disk, from which each of several processes can read its own rows."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from jlann._read.arrow.table import ArrowTable
from jlann._read.gathering import Gathering, Spool
from jlann._read.ids import id_array, ids_from_labels, join_ids
from jlann._read.messages import once
from jlann._read.origin import plain_name
from jlann._read.rows import Rows


class ParquetRows(Rows):
    def __init__(self, tables: Sequence[ArrowTable], notes: Sequence[str] = ()) -> None:
        self.notes = [*notes, *once((table.name, table.choice.notes) for table in tables)]
        self._tables = [table for table in tables if table.rows]
        if not self._tables:
            raise ValueError(f"{tables[0].name} holds no vectors")
        first = self._tables[0]
        self.origin = first.choice.origin.to_dict()
        self._labels = ids_from_labels([(table.choice.id is not None, table.labels) for table in self._tables])
        shapes = [
            (table.dim, bool(table.choice.id or labels), [plain_name(str(c.label)) for c in table.choice.dimensions])
            for table, labels in zip(self._tables, self._labels, strict=True)
        ]
        for table, shape in zip(self._tables, shapes, strict=True):
            if shape != shapes[0]:
                raise ValueError(
                    f"{table.name} (dimension {table.dim}) has other columns than {first.name} ({first.dim})"
                )
        self._has_ids = shapes[0][1]
        self._starts = [0, *accumulate(table.rows for table in self._tables)]
        super().__init__((self._starts[-1], first.dim), np.dtype(np.float32))

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows ``[start:stop]`` as float32, and their ids if there are any. Repeated ids are not looked for."""
        wanted = range(len(self))[start:stop]
        vectors, ids = Gathering(Spool()), [id_array([])]
        for table, labels, first in zip(self._tables, self._labels, self._starts, strict=False):
            low, high = max(wanted.start, first), min(wanted.stop, first + table.rows)
            if low < high:
                found, _ = table.read_into(vectors, low - first, high - first)
                ids.append(id_array(labels[low - first : high - first] if labels else []) if found is None else found)
        return vectors.rows(self.shape[1]), join_ids(ids) if self._has_ids else None

    def locate(self, row: int) -> str:
        part = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._tables[part].name}, row {row - self._starts[part]}"

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.read(start, stop)[0]
