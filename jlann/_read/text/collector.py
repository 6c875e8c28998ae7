"""Gather the rows of a text file, a batch at a time."""

from array import array
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from jlann._base.inputs import counted
from jlann._read.gathering import Gathering
from jlann._read.ids import id_array, join_ids, mend_ids
from jlann._read.rows import check_width
from jlann._read.source import Source
from jlann._read.streams import Input
from jlann._read.text.numbers import Notation, parse_row

BATCH = 1 << 19
"""Characters parsed at a time."""

COMPILE_FROM = 1 << 21
"""The size of text from which the compiled parser repays its loading."""


class Collector:
    """Rows go in as text or as lists, and a `Source` comes out."""

    def __init__(
        self,
        file: Input,
        notation: Notation | None = None,
        dim: int | None = None,
        *,
        name_rows: bool = False,
        untyped_ids: bool = False,
    ) -> None:
        """`name_rows` adds the row to each place that is named, for files that may have many rows on a line.

        With `untyped_ids`, text may stand for integers.
        """
        self._name_rows, self._untyped_ids = name_rows, untyped_ids
        self._name = file.name
        self.notation = notation or Notation()
        self._dim = dim
        self._file_size, self._seen = file.size or 0, 0
        self._vectors = Gathering(file.spool)
        self._lines = array("q")
        self._ids: list[int | str] = []
        self._earlier_ids: list[np.ndarray] = []  # where integers take far less memory
        self._batch: list[Any] = []
        self._batch_size = 0
        self._locate = partial(_locate, self._name, self._lines, name_rows)

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, line: int, id: int | str | None, row: str | Sequence[Any]) -> None:
        if self._dim is None:
            self._dim = row.count(self.notation.separator) + 1 if isinstance(row, str) else len(row)
            check_width(self._dim, _place(self._name, line, len(self), self._name_rows))
        if len(row) == 0:
            self.refuse(line, "the vector is empty")
        self._lines.append(line)
        if id is not None:
            self._ids.append(id)
        self._batch.append(row)
        self._batch_size += max(len(row) if isinstance(row, str) else 16 * len(row), self._dim)
        if self._batch_size >= BATCH:
            self._parse_batch()

    def add_parsed(self, first_line: int, ids: list[str], vectors: np.ndarray) -> None:
        """Add rows from successive lines."""
        self._parse_batch()
        self._lines.extend(range(first_line, first_line + len(vectors)))
        self._ids += ids
        self._keep(vectors)

    @property
    def worth_compiling(self) -> bool:
        return max(self._file_size, self._seen) >= COMPILE_FROM and self.notation.separator != self.notation.decimal

    def refuse(self, line: int, problem: object) -> NoReturn:
        """Report a bad row, unless an earlier one that is still waiting proves bad too."""
        self._parse_batch()
        raise ValueError(f"{_place(self._name, line, len(self), self._name_rows)}: {problem}") from None

    def finish(self, *, words: bool = False) -> Source:
        """`words` are never refused for their encoding."""
        self._parse_batch()
        if not self._lines:
            raise ValueError(f"{self._name} holds no vectors")
        source = Source(self._vectors.rows(self._dim or 0), self._locate)
        if self._earlier_ids:
            source.ids = join_ids(self._earlier_ids)
            source.notes += mend_ids(source.ids, source.locate, refuse=not words)
        return source

    def _parse_batch(self) -> None:
        if not self._batch or self._dim is None:
            return
        batch, start = self._batch, len(self) - len(self._batch)
        self._seen += self._batch_size
        self._batch, self._batch_size = [], 0
        out = np.empty((len(batch), self._dim), np.float32)
        for row in self._parse_fast(batch, out):
            try:
                values = parse_row(batch[row], self.notation)
                if len(values) != self._dim:
                    others = "earlier" if start + row else "the other"
                    raise ValueError(f"{counted(len(values), 'number')}, but {others} rows have {self._dim}")
            except ValueError as error:
                raise ValueError(f"{self._locate(start + row)}: {error}") from None
            out[row] = values
        self._keep(out)

    def _keep(self, vectors: np.ndarray) -> None:
        self._vectors.add(vectors)
        if self._ids:
            self._earlier_ids.append(id_array(self._ids, self._untyped_ids))
            self._ids = []

    def _parse_fast(self, batch: list[Any], out: np.ndarray) -> Sequence[int]:
        """Parse what the compiled parser can, and return the rows that are left."""
        if not self.worth_compiling or not any(isinstance(row, str) for row in batch):
            return range(len(batch))
        from jlann._read.text.fast_numbers import parse_rows

        return parse_rows([row if isinstance(row, str) else "" for row in batch], self.notation, out)


def _place(name: str, line: int, row: int, name_row: bool) -> str:
    return f"{name}, line {line}" + (f" (row {row})" if name_row and line != row + 1 else "")


def _locate(name: str, lines: Sequence[int], name_rows: bool, row: int) -> str:
    return _place(name, lines[row], row, name_rows)
