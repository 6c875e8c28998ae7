"""Read back what `jlann export` wrote as Parquet or JSON Lines. Such a file says what it holds: nothing is guessed."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.extras import require
from jlann._base.inputs import numbers
from jlann._metadata.kinds import Kind
from jlann._metadata.tables import values_of
from jlann._read.arrow.containers import opened
from jlann._read.gathering import Gathering, Spool
from jlann._read.ids import id_array, join_ids
from jlann._read.json.stream import JsonStream
from jlann._read.messages import reason
from jlann._read.origin import Reading
from jlann._read.rows import rows_per_chunk
from jlann._read.source import Source, by_row
from jlann._read.streams import Input
from jlann._read.text.lines import open_text

MARK = "$jlann"
"""The key of the `Header`: in Parquet's metadata, or in the first record of JSON Lines. No field has such a name."""

_TIMES = {Kind.DATE: date.fromisoformat, **dict.fromkeys((Kind.TIME, Kind.ZONED_TIME), datetime.fromisoformat)}
_Columns = dict[str, Any]


@dataclass(frozen=True)
class Header:
    id: str
    vector: str
    """The names of two columns. The others are fields."""
    dim: int
    metric: str
    sparse: bool
    """Whether a vector is its "indices" and "values". Under the metric "chamfer" it is a list of vectors."""
    fields: dict[str, str]
    """Their kinds."""
    settings: dict[str, Any]
    """See `Source.settings`."""
    packed: bool = False
    """Whether a vector is `dim` bytes of bits."""

    def __post_init__(self) -> None:
        if list(map(type, vars(self).values())) != [str, str, int, str, bool, dict, dict, bool] or self.dim < 1:
            raise TypeError("the header makes no sense")


def read_exported(file: Input, form: str, options: Reading) -> Source | None:
    """None if it is not such a file, or if the options choose other columns, so that it is read as any table is."""
    if options.vector_column or options.skip_columns or (options.id_column and options.wants_ids):
        return None
    if form in ("json", "jsonl") and file.head.startswith(f'{{"{MARK}":'.encode()):
        return _read_lines(file)
    return _read_parquet(file.path, file.name, file.spool) if form == "parquet" and file.path else None


def is_exported(parquet: Path) -> bool:
    with opened(parquet, str(parquet), "parquet") as file:
        return _header_in(file.schema) is not None


def _header_in(schema: Any) -> Header | None:
    """Other programs pass the metadata on when they change a table, so it holds only for the same columns."""
    with suppress(ValueError, TypeError, KeyError):
        header = Header(**json.loads(schema.metadata[MARK.encode()]))
        return header if schema.names == [header.id, header.vector, *header.fields] else None
    return None


def _read_parquet(path: Path, name: str, spool: Spool) -> Source | None:
    with opened(path, name, "parquet") as file:
        if not (header := _header_in(file.schema)):
            return None
        batches = file.batches(0, sum(file.sizes), _batch_rows(header))
        source = _gathered(header, (_arrow_columns(batch, header) for batch in batches), name, spool)
    return _parsed(source, header, {Kind.JSON: json.loads})


def _arrow_columns(batch: Any, header: Header) -> _Columns:
    vectors = batch[header.vector]
    is_matrix = getattr(vectors.type, "list_size", None) == header.dim and not vectors.null_count
    return {
        **{name: values_of(batch[name]) for name in (header.id, *header.fields)},
        header.vector: np.asarray(vectors.flatten()).reshape(-1, header.dim) if is_matrix else vectors.to_pylist(),
    }


def _read_lines(file: Input) -> Source:
    with open_text(file, None) as text:
        stream = JsonStream(text, file.name)
        try:
            header = Header(**(first := stream.value()).pop(MARK))
        except TypeError:
            raise ValueError(f"{file.name}, line 1: {MARK!r} is not as jlann export writes it: remove it") from None

        def records() -> Iterator[Any]:
            yield from [first] if first else []  # an empty index has just its header
            while stream.peek():
                yield stream.value()

        def batches(rest: Iterator[Any]) -> Iterator[_Columns]:
            while some := list(islice(rest, _batch_rows(header))):
                names = dict.fromkeys(name for record in some for name in record if name != MARK)
                yield {name: [record.get(name) for record in some] for name in names}

        return _parsed(_gathered(header, batches(records()), file.name, file.spool), header, _TIMES)


def _batch_rows(header: Header) -> int:
    return 1000 if header.sparse else rows_per_chunk(header.dim * (256 if header.metric == "chamfer" else 8))


def _gathered(header: Header, batches: Iterable[_Columns], name: str, spool: Spool) -> Source:
    ids, blocks, counts, rows = [id_array([])], [_block(header, [])], list[int](), 0
    dense = Gathering(spool)
    fields: dict[str, list[Any]] = {field: [] for field in header.fields}
    for columns in batches:
        try:
            if not set(map(type, some := columns.pop(header.id))) <= {int, str}:
                raise ValueError("an id is missing, or is neither text nor a whole number")
            vectors = columns.pop(header.vector)
            if header.metric == "chamfer":
                counts += map(len, vectors)
                vectors = [vector for one in vectors for vector in one]
            (blocks.append if header.sparse else dense.add)(_block(header, vectors))
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(f"{name}, from row {rows} on: this is not what jlann exported: {reason(error)}") from None
        ids.append(id_array(some))
        for field in dict.fromkeys([*fields, *columns]):
            fields.setdefault(field, [None] * rows).extend(columns.get(field) or [None] * len(some))
        rows += len(some)
    return Source(
        _scipy().vstack(blocks, "csr") if header.sparse else dense.rows(header.dim),
        by_row(name),
        join_ids(ids),
        header.metric,
        np.array(counts, np.int64) if header.metric == "chamfer" else None,
        fields=fields,
        settings=header.settings,
        packed=header.packed,
    )


def _block(header: Header, vectors: Any) -> Any:
    if not header.sparse:
        return numbers(vectors, "vectors").astype(np.float32).reshape(len(vectors), header.dim)
    values, columns = ([item for row in vectors for item in row[key]] for key in ("values", "indices"))
    ends = np.cumsum([0, *(len(row["indices"]) for row in vectors)])
    return _scipy().csr_array((np.array(values, np.float32), np.array(columns, int), ends), (len(vectors), header.dim))


def _parsed(source: Source, header: Header, parsers: dict[Any, Any]) -> Source:
    """With the values of those kinds that the form has only as text."""
    for field, cells in (source.fields or {}).items():
        if parse := parsers.get(header.fields.get(field, "")):
            for row, cell in enumerate(cells):
                try:
                    cells[row] = None if cell is None else parse(cell)
                except (ValueError, TypeError):
                    raise ValueError(f"{source.locate(row)}: {field!r} must be {header.fields[field]}") from None
    return source


def _scipy() -> Any:
    return require("scipy.sparse", "sparse", "Reading sparse vectors")
