"""Parquet and Arrow files from which some rows and columns can be read in batches."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from jlann._base import memory
from jlann._base.extras import require
from jlann._read.messages import reason


class _Parquet:
    def __init__(self, file: Any) -> None:
        self._file, self.schema = file, file.schema_arrow
        self.sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]

    def batches(self, start: int, stop: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        """The rows ``[start:stop]``, from the groups that have them."""
        for group, (at, end) in enumerate(pairwise([0, *accumulate(self.sizes)])):
            batches = (
                self._file.iter_batches(size, [group], columns, use_threads=False) if at < stop and start < end else ()
            )
            for batch in batches:
                if at + len(batch) > start:
                    yield batch[max(start - at, 0) : stop - at]
                if (at := at + len(batch)) >= stop:
                    return


class _Arrow:
    """Either of Arrow's two layouts, mapped. Hugging Face's datasets are in the one for streams."""

    def __init__(self, ipc: Any, mapped: Any) -> None:
        self._ipc, self._mapped, self._has_footer = ipc, mapped, mapped.read_at(6, 0) == b"ARROW1"
        self.schema = self._reader().schema

    def _reader(self) -> Any:
        self._mapped.seek(0)
        return self._ipc.open_file(self._mapped) if self._has_footer else self._ipc.open_stream(self._mapped)

    def _stored(self) -> Iterator[Any]:
        """One at a time, since they may be compressed."""
        reader = self._reader()
        return map(reader.get_batch, range(reader.num_record_batches)) if self._has_footer else iter(reader)

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self._stored()))

    def batches(self, start: int, stop: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        at = 0
        for stored in self._stored():
            rows = (stored if columns is None else stored.select(columns))[max(start - at, 0) : stop - at]
            rows.validate(full=True)  # pyarrow trusts the offsets in a mapped file
            yield from (rows[first : first + size] for first in range(0, len(rows), size))
            if (at := at + len(stored)) >= stop:
                return


@contextmanager
def opened(path: Path, name: str, form: str) -> Iterator[_Parquet | _Arrow]:
    """`form` is "parquet" or "arrow". pyarrow's complaints about the file become a ValueError."""
    arrow = require("pyarrow", "parquet", f"Reading {name}")
    try:
        if form == "parquet":
            parquet = require("pyarrow.parquet", "parquet", f"Reading {name}")
            with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
                yield _Parquet(file)
        else:
            with arrow.memory_map(str(path)) as mapped:
                yield _Arrow(arrow.ipc, mapped)
    except (arrow.ArrowException, OSError, KeyError, UnicodeError, StopIteration) as error:
        if memory.is_about_scratch(error):
            raise
        raise ValueError(f"{name} is not a readable {form.title()} file: {reason(error)}") from None
    arrow.default_memory_pool().release_unused()  # or it would keep its buffers throughout a build


def pandas_range(schema: Any, rows: int) -> tuple[str | None, range] | None:
    """The name and values of a RangeIndex, which pandas writes into the metadata and not as a column.

    Other programs pass that metadata on when they change the rows, so a range of another length is ignored.
    """
    with suppress(ValueError, KeyError, TypeError, OverflowError, RecursionError):
        (index,) = json.loads(schema.metadata[b"pandas"])["index_columns"]
        values = range(index["start"], index["stop"], index["step"])
        if index["kind"] == "range" and len(values) == rows and max(abs(values.start), abs(values.stop)) < 2**63:
            return None if index["name"] is None else str(index["name"]), values
    return None
