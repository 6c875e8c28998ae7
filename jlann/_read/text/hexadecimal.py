"""Read packed bits from text: a hash or a fingerprint on each line, perhaps with an id before or after it.

c3e1f0783c1e0f87                 in hexadecimal, with two digits for each byte
cat.jpg,0xc3e1f0783c1e0f87       separated by a comma, a semicolon, a tab or spaces
14114826845126528903 cat.jpg     for a packed index, also a 64-bit integer in decimal
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from jlann._base.bits import is_hex
from jlann._base.inputs import counted
from jlann._read.ids import id_array, mend_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Reading
from jlann._read.source import Source
from jlann._read.streams import HEAD_BYTES, Input
from jlann._read.tables.hashes import DECIMAL, HEX, form_of, row_of
from jlann._read.text.lines import Line, Lines, encoding_of, open_text, take_sample
from jlann._read.text.numbers import is_number

_NEARLY_HEX = re.compile(r"[0-9a-fA-F]{6}")  # a first line that has this is a row with a slip in it, and no header
_GAP = re.compile(r"\s*[,;]\s*|\s+")
_SAMPLE = 50  # lines


class _Layout(NamedTuple):
    bits_come_first: bool
    form: str
    has_header: bool

    def split(self, line: str) -> tuple[str, str]:
        """The bits, and the id or ""."""
        if self.bits_come_first:
            bits, id = [*_GAP.split(line, maxsplit=1), ""][:2]
        else:
            bits, id = (part[::-1] for part in [*_GAP.split(line[::-1], maxsplit=1), ""][:2])
        return _unquoted(bits), _unquoted(id)


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _filled(lines: Iterable[Line]) -> Iterator[Line]:
    trimmed = ((number, line.strip().rstrip(",;")) for number, line in lines if not line.startswith("#"))
    return ((number, line) for number, line in trimmed if line)


def _layout(lines: list[str], options: Reading) -> _Layout | None:
    """The one that most of these lines have, if any."""
    for first in (False, True):
        cells = [_Layout(first, HEX, False).split(line)[0] for line in lines]
        is_header = bool(cells) and not (
            is_hex(cells[0]) or DECIMAL.fullmatch(cells[0]) or _NEARLY_HEX.search(cells[0])
        )
        has_header = is_header if options.header is None else options.header == "yes"
        form = form_of(cells[has_header:], options.packed)
        if options.input_format == "hex" and all(map(is_hex, cells[has_header:])):
            form = HEX
        if form:
            return _Layout(first, form, has_header)
    return None


def looks_like_hex(file: Input, options: Reading) -> bool:
    """A table of numbers may have ids that look like hashes, so what stands beside the bits must be one cell."""
    text = file.head.decode(encoding_of(file.head, options.encoding), "replace")
    lines = re.split(r"\r\n?|\n", text, maxsplit=2 * _SAMPLE)[: 2 * _SAMPLE]
    sample = [line for _, line in _filled(enumerate(lines))][:_SAMPLE]
    if len(file.head) == HEAD_BYTES and len(sample) > 1:
        sample.pop()  # which may be cut short
    names_columns = options.vector_column or options.skip_columns or options.keep or options.origin.hashes
    if (names_columns and file.suffix in ("csv", "tsv")) or not (layout := _layout(sample, options)):
        return False
    ids = [layout.split(line)[1] for line in sample[layout.has_header :]]
    return 2 * sum(_may_be_an_id(id, options.packed) for id in ids) >= len(ids)


def _may_be_an_id(text: str, packed: bool) -> bool:
    """Whether it is one cell, and could not be a vector. A lone number could, unless the rows are packed."""
    if re.search(r"[,;\t\[{]", text):
        return False
    numbers = [is_number(word) for word in re.split(r"[\s|()]+", text.strip("()"))]
    return sum(numbers) < 2 and (packed or not numbers[-1])


def read_hex(file: Input, options: Reading) -> Source:
    packed, ids, numbers, width = bytearray(), list[str](), array("q"), 0
    with open_text(file, options.encoding) as stream:
        lines = _filled(Lines(stream, file.name).filled(" \t\xa0\x1a"))
        sample = take_sample(lines, lambda line: len(line[1]), most=_SAMPLE)
        layout = _layout([line for _, line in sample], options) or _Layout(True, HEX, options.header == "yes")
        for number, line in chain(sample[layout.has_header :], lines):
            cell, id = layout.split(line)
            try:
                row = row_of(cell, layout.form)
                if numbers and len(row) != width:
                    raise ValueError(f"{counted(len(row), 'byte')}, but earlier rows have {width:,}")
                if numbers and bool(id) != bool(ids):
                    raise ValueError("the id is missing" if ids else f"{excerpt(id)} is one cell too many")
            except ValueError as error:
                raise ValueError(f"{file.name}, line {number}: {error}") from None
            packed += row
            width = len(row)
            numbers.append(number)
            ids += [id] if id else []
    if not numbers:
        raise ValueError(f"{file.name} holds no vectors")
    source = Source(
        np.frombuffer(packed, np.uint8).reshape(-1, width), partial(_locate, file.name, numbers), packed=True
    )
    remembered = None if options.queries else options.origin.id_column
    if ids and (options.id_column or remembered or "").strip().lower() != "none":
        source.ids = id_array(ids, untyped=True)
        source.notes += mend_ids(source.ids, source.locate, refuse=True)
    return source


def _locate(name: str, lines: "array[int]", row: int) -> str:
    return f"{name}, line {lines[row]}"
