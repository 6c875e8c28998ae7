"""Parquet and Arrow files from which some rows and columns can be read in batches."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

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
        has_footer = mapped.read_at(6, 0) == b"ARROW1"
        mapped.seek(0)
        self._table = (ipc.open_file(mapped) if has_footer else ipc.open_stream(mapped)).read_all()
        self.schema, self.sizes = self._table.schema, [len(self._table)]

    def batches(self, start: int, stop: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        rows = (self._table if columns is None else self._table.select(columns))[start:stop]
        rows.validate(full=True)  # pyarrow trusts the offsets in a mapped file
        return filter(len, rows.to_batches(size))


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
        raise ValueError(f"{name} is not a readable {form.title()} file: {reason(error)}") from None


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
