"""Read an iterator of arrays and tables, once, as one source."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jlann._base import bits, inputs
from jlann._base.extras import require
from jlann._base.inputs import RowError
from jlann._base.progress import progress_bar
from jlann._metadata import Batch, Fields
from jlann._read.frames import read_columns
from jlann._read.gathering import Gathering, Spool
from jlann._read.ids import join_ids, refuse_repeats
from jlann._read.origin import Origin, Reading
from jlann._read.rows import JoinedRows
from jlann._read.source import Source
from jlann._read.tables.columns import ID_NAME
from jlann._read.unpacking import is_table
from jlann._stages.common.cells import NO_CELLS


def open_batches(
    given: Any,
    origin: Mapping[str, Any] | None = None,
    dim: int | None = None,
    keep: str | None = None,
    packed: bool = False,
    wants_ids: bool = True,
    progress: bool = False,
) -> Source:
    """Or one table. `origin` and `dim` are those of the index, or else the first batch with rows decides them."""
    batches, spool = ([given], Spool()) if is_table(given) else (given, Spool(spills=True))
    stream = _Stream(
        spool, Reading(origin=Origin.of(origin), keep=keep, keep_required=True, packed=packed), dim, wants_ids
    )
    with progress_bar(progress, "reading input", None) as advance:
        for number, batch in enumerate(batches):
            try:
                advance(stream.add(number, batch))
            except (ValueError, TypeError) as error:
                raise (TypeError if isinstance(error, TypeError) else ValueError)(_located(error, number)) from None
    return stream.finish()


def _located(error: Exception, number: int) -> str:
    if not isinstance(error, RowError):
        return f"batch {number}: {error}"
    field = f", {error.what}" if isinstance(error, inputs.FieldError) else ""
    return f"batch {number}, row {error.row}{field}: {error.fault}"


class _Stream:
    def __init__(self, spool: Spool, options: Reading, dim: int | None, wants_ids: bool) -> None:
        self._spool, self._options, self._dim, self._wants_ids = spool, options, dim, wants_ids
        self._numbers: list[int] = []  # of the batches that had rows
        self._starts = [0]
        self._parts: list[Any] = []
        self._gathering: Gathering | None = None
        self._ids: list[np.ndarray] = []
        self._fields: list[bytes] = []
        self._kinds = Fields.empty()

    def add(self, number: int, batch: Any) -> int:
        """Returns the number of its rows."""
        ids, fields, options = None, None, self._options
        if is_table(batch):
            if not len(batch):
                return 0
            wants_ids = self._wants_ids and bool(self._ids or not self._numbers)
            batch, ids, origin, fields = read_columns(batch, options, self._dim, wants_ids)
            if self._wants_ids and not wants_ids and ID_NAME.fullmatch(str(Origin.of(origin).id)):
                raise ValueError(f"it has ids, but batch {self._numbers[0]} has none")
            if not (options.origin.vector or options.origin.dimensions):
                self._options = replace(options, origin=replace(Origin.of(origin), keep=options.keep))
        elif options.keep:
            raise TypeError(f"metadata names columns, but this is no table: it is {type(batch).__name__}")
        elif isinstance(batch, tuple) and batch and np.ndim(batch[0]) == 2:
            raise TypeError("it is a tuple: to give ids or fields with the vectors, make each batch a table")
        rows = self._checked(batch)
        if not rows.shape[0]:
            return 0
        if self._numbers and (ids is None) == bool(self._ids):
            raise ValueError(f"it has no ids, but batch {self._numbers[0]} has")
        self._keep(rows)
        self._ids += [] if ids is None else [ids]
        if fields is not None:
            checked = Batch.of(fields, rows.shape[0])
            self._kinds = Fields(self._kinds.appended(checked, 0, checked.rows).schema, NO_CELLS)
            self._fields.append(checked.to_bytes())
        self._numbers.append(number)
        self._starts.append(self._starts[-1] + rows.shape[0])
        return rows.shape[0]

    def _checked(self, batch: Any) -> Any:
        """As float32, unless their type is narrower."""
        if self._options.packed:
            batch = bits.Unpacked(batch, self._dim and 8 * self._dim).packed(0, None)
        given = batch if inputs.is_sparse(batch) else inputs.numbers(batch, "vectors")
        if given.shape[:1] == (0,) and (self._dim or given.ndim == 1):
            return given
        rows = inputs.as_rows(given, self._dim)[0]
        self._dim = rows.shape[1]
        return rows if inputs.is_sparse(rows) or given.itemsize > 2 else given.reshape(rows.shape)

    def _keep(self, rows: Any) -> None:
        if self._numbers and inputs.is_sparse(rows) == bool(self._gathering):
            raise ValueError(f"only one of it and batch {self._numbers[0]} is sparse")
        if inputs.is_sparse(rows):
            return self._parts.append(rows.copy())
        if self._gathering is None or self._gathering.dtype != rows.dtype:
            self._parts += [self._gathering.rows(rows.shape[1])] if self._gathering else []
            self._gathering = Gathering(self._spool, rows.dtype)
        self._gathering.add(rows)

    def finish(self) -> Source:
        if self._dim is None:
            raise ValueError("the iterator gave no rows, so their dimension is not known: has it been used up?")
        starts, numbers, parts = self._starts, self._numbers, self._parts

        def locate(row: int) -> str:
            at = bisect_right(starts, row) - 1
            return f"batch {numbers[at]}, row {row - starts[at]}"

        if parts and not self._gathering:
            vectors = require("scipy.sparse", "sparse", "Joining sparse batches").vstack(parts, format="csr")
        else:
            parts.append((self._gathering or Gathering(self._spool)).rows(self._dim))
            vectors = JoinedRows(parts) if len(parts) > 1 else parts[0]
        source = Source(vectors, locate, layout=self._options.origin, packed=self._options.packed or None)
        if self._ids:
            source.ids = join_ids(self._ids)
            refuse_repeats(source.ids, locate, "remove one, or pass other ids as ids=")
        if self._fields:
            source.batch = Batch.joined(self._fields, np.diff(starts).tolist())
        return source
