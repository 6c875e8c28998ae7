"""An index as a source of rows for another."""

from typing import Any

import numpy as np

from jlann._base.inputs import is_sparse
from jlann._file.mapping import release_pages
from jlann._read.origin import Origin
from jlann._read.rows import Rows
from jlann._read.source import Source, by_row
from jlann._search.searcher import Searcher, SnapshotSearcher, packed_rows

_SETTINGS = ("description", "keywords", "language")  # the options that say what the rows are, not how they are kept
_BATCH = 10_000  # rows whose fields are dicts at once


def source_of(searcher: Searcher, metric: str, name: str) -> Source:
    """Its rows in the order in which they came. Dense vectors stay where they are until they are asked for."""
    ids, names = searcher.select(None), searcher.fields.chosen(None)
    fields: dict[str, list[Any]] = {name: [] for name in names}
    for start in range(0, len(ids) if names else 0, _BATCH):
        records = searcher.records(ids[start : start + _BATCH], names)
        for field, cells in fields.items():
            cells += [record[field] for record in records]
    source = Source(_StoredRows(searcher, ids), by_row(name), ids, metric, fields=fields)
    source.packed = searcher.options.packed
    source.layout, source.settings = Origin.of(searcher.origin), settings_of(searcher)
    if metric == "chamfer":
        sets = searcher.get(ids)
        source.counts = np.array(list(map(len, sets)), np.int64)
        source.vectors = np.concatenate([np.empty((0, searcher.options.dim), np.float32), *sets])
    elif is_sparse(searcher.get(ids[:1])):
        source.vectors = searcher.get(ids)
    return source


def settings_of(searcher: Searcher) -> dict[str, Any]:
    return {name: value for name in _SETTINGS if (value := getattr(searcher.options, name, None))}


class _StoredRows(Rows):
    pickles = False

    def __init__(self, searcher: Searcher, ids: np.ndarray) -> None:
        options = searcher.options
        super().__init__((len(ids), options.width), np.dtype(np.uint8 if options.packed else np.float32))
        self._searcher, self._ids = searcher, ids

    def _read(self, start: int, stop: int) -> np.ndarray:
        ids = self._ids[start:stop]
        return packed_rows(self._searcher, ids) if self._searcher.options.packed else self._searcher.get(ids)

    def release(self) -> None:
        if isinstance(self._searcher, SnapshotSearcher):
            release_pages(self._searcher.snapshot.rows.vectors.rows.base)
