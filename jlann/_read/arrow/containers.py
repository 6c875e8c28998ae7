"""Parquet and Arrow files as groups of rows, from which the columns that are asked for can be read in batches."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jlann._base.extras import require
from jlann._read.messages import reason


class _Parquet:
    def __init__(self, file: Any) -> None:
        self._file, self.schema = file, file.schema_arrow
        self.sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]

    def batches(self, group: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        return self._file.iter_batches(size, [group], columns, use_threads=False)


class _Arrow:
    """Either of Arrow's two layouts, mapped. Hugging Face's datasets are in the one for streams."""

    def __init__(self, ipc: Any, mapped: Any) -> None:
        has_footer = mapped.read_at(6, 0) == b"ARROW1"
        mapped.seek(0)
        table = (ipc.open_file(mapped) if has_footer else ipc.open_stream(mapped)).read_all()
        self._groups, self.schema = table.to_batches(), table.schema
        self.sizes = list(map(len, self._groups))

    def batches(self, group: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        rows = self._groups[group] if columns is None else self._groups[group].select(columns)
        rows.validate(full=True)  # pyarrow trusts the offsets in a mapped file
        return (rows[start : start + size] for start in range(0, len(rows), size))


Container = _Parquet | _Arrow


@contextmanager
def opened(path: Path, name: str, form: str) -> Iterator[Container]:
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
