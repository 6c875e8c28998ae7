"""The forms that `export` writes, a batch of rows at a time. `jlann._read.indexes.exported` reads two of them back."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain, pairwise
from typing import IO, Any, NamedTuple, TextIO

import numpy as np

from jlann._base.extras import require
from jlann._base.inputs import is_sparse
from jlann._cli import console, tables
from jlann._metadata.kinds import Kind
from jlann._read.indexes.exported import MARK, Header
from jlann._read.rows import rows_per_chunk
from jlann._search.contents import settings_of
from jlann._search.searcher import packed_rows

_MOST_ROWS = 10_000  # in a batch


class _Batch(NamedTuple):
    ids: np.ndarray
    vectors: Any
    records: list[dict[str, Any]]


class Export:
    def __init__(self, index: Any, advance: Callable[[int], Any]) -> None:
        self._searcher, self._advance = index._checked_searcher(), advance
        self.ids, kinds = self._searcher.select(None), self._searcher.fields.described()
        id, vector = (_unlike(name, kinds) for name in ("id", "vector"))
        sparse = is_sparse(self._searcher.get(self.ids[:1]))
        width, packed = index._options.width, index._options.packed
        self.header = Header(id, vector, width, index.metric, sparse, kinds, settings_of(self._searcher), packed)
        self.is_matrix = not sparse and index.metric != "chamfer"

    def batches(self) -> Iterator[_Batch]:
        step = min(rows_per_chunk(self.header.dim), _MOST_ROWS) if self.is_matrix else 1000
        for start in range(0, len(self.ids), step):
            ids = self.ids[start : start + step]
            vectors = packed_rows(self._searcher, ids) if self.header.packed else self._searcher.get(ids)
            yield _Batch(ids, vectors, self._searcher.records(ids, list(self.header.fields)))
            self._advance(len(ids))

    def records(self) -> Iterator[dict[str, Any]]:
        for ids, vectors, records in self.batches():
            for id, vector, fields in zip(ids.tolist(), _as_lists(vectors), records, strict=True):
                yield {self.header.id: id, self.header.vector: vector, **fields}


def _unlike(name: str, fields: dict[str, str]) -> str:
    return _unlike(f"_{name}", fields) if name in fields else name


def _as_lists(vectors: Any) -> Iterator[Any]:
    if not is_sparse(vectors):
        return (vector.tolist() for vector in vectors)
    rows = (slice(*ends) for ends in pairwise(vectors.indptr))
    return ({"indices": vectors.indices[row].tolist(), "values": vectors.data[row].tolist()} for row in rows)


def _write_parquet(export: Export, file: IO[bytes]) -> None:
    arrow, parquet = (require(name, "parquet", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    header, floats, text = export.header, arrow.list_(arrow.float32()), arrow.string()
    types = {
        **{Kind.EMPTY: arrow.null(), Kind.BOOL: arrow.bool_(), Kind.INT: arrow.int64(), Kind.FLOAT: arrow.float64()},
        **{Kind.DATE: arrow.date32(), Kind.TIME: arrow.timestamp("us"), Kind.ZONED_TIME: arrow.timestamp("us", "UTC")},
        **{Kind.LIST: arrow.list_(text), Kind.INT_LIST: arrow.list_(arrow.int64()), Kind.TEXT_LIST: arrow.list_(text)},
        **{Kind.TEXT: text, Kind.JSON: text},
    }
    number = arrow.uint8() if header.packed else arrow.float32()
    vector = arrow.list_(number, header.dim) if export.is_matrix else arrow.list_(floats)
    if header.sparse:
        vector = arrow.struct({"indices": arrow.list_(arrow.int32()), "values": floats})
    columns = {header.id: text if export.ids.dtype == object else arrow.int64(), header.vector: vector}
    columns |= {name: types[Kind(kind)] for name, kind in header.fields.items()}
    schema = arrow.schema(columns, {MARK: json.dumps(asdict(header))})

    def cells(name: str, records: list[dict[str, Any]]) -> list[Any]:
        values = [record[name] for record in records]
        is_json = header.fields[name] == Kind.JSON
        return [None if value is None else json.dumps(value) for value in values] if is_json else values

    try:
        with parquet.ParquetWriter(file, schema, use_dictionary=list(header.fields)) as writer:
            for ids, vectors, records in export.batches():
                if export.is_matrix:
                    rows = arrow.FixedSizeListArray.from_arrays(vectors.ravel(), header.dim)
                else:
                    rows = list(_as_lists(vectors))
                fields = (cells(name, records) for name in header.fields)
                writer.write_batch(arrow.record_batch([ids, rows, *fields], schema=schema))
    except UnicodeEncodeError as error:
        raise ValueError(f"Parquet cannot hold {error.object[:60]!r}, which is not Unicode: export as .jsonl") from None


def _write_jsonl(export: Export, file: IO[bytes]) -> None:
    records = export.records()
    with _as_text(file) as out:
        tables.write_jsonl(chain([{MARK: asdict(export.header), **next(records, {})}], records), out)


def _write_csv(export: Export, file: IO[bytes]) -> None:
    names = [export.header.id, export.header.vector, *export.header.fields]
    with _as_text(file) as out:
        tables.write_csv(chain([names], (list(record.values()) for record in export.records())), out)


def _write_npy(export: Export, file: IO[bytes]) -> None:
    if not export.is_matrix:
        raise ValueError(".npy holds only dense single vectors: export as .parquet or .jsonl")
    shape, dtype = (len(export.ids), export.header.dim), np.dtype("u1" if export.header.packed else "f4")
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    file.writelines(batch.vectors.data for batch in export.batches())
    if export.header.fields or not np.array_equal(export.ids, np.arange(shape[0])):
        console.note(".npy holds no ids or fields: jlann select prints them, in the same order")


@contextmanager
def _as_text(file: IO[bytes]) -> Iterator[TextIO]:
    text = io.TextIOWrapper(file, "utf-8", newline="")  # type: ignore[type-var]
    try:
        yield text
    finally:
        text.detach()


WRITERS = {".parquet": _write_parquet, ".jsonl": _write_jsonl, ".csv": _write_csv, ".npy": _write_npy}
