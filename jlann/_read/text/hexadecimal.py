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

from jlann._base.bits import bytes_of
from jlann._base.inputs import counted
from jlann._read.ids import id_array, mend_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Reading
from jlann._read.source import Source
from jlann._read.streams import HEAD_BYTES, Input
from jlann._read.text.lines import Line, Lines, encoding_of, open_text, take_sample
from jlann._read.text.numbers import is_number

_HEX = re.compile(r"(0[xX])?([0-9a-fA-F]{2})+")
_DECIMAL = re.compile(r"-?[0-9]{1,20}")
_GAP = re.compile(r"\s*[,;]\s*|\s+")
_FEWEST_DIGITS = 8  # for a file to be taken for hashes by its look
_SAMPLE = 50  # lines


class _Layout(NamedTuple):
    bits_come_first: bool
    is_decimal: bool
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
    return ((number, line.strip()) for number, line in lines if line.strip() and not line.startswith("#"))


def _layout(lines: list[str], options: Reading) -> _Layout | None:
    """The one that most of these lines have, if any."""
    for first in (False, True):
        cells = [_Layout(first, False, False).split(line)[0] for line in lines]
        has_header = bool(cells) and not (_HEX.fullmatch(cells[0]) or _DECIMAL.fullmatch(cells[0]))
        has_header &= re.search(r"[0-9a-fA-F]{6}", "".join(cells[:1])) is None  # or it is a row, with a slip in it
        cells = cells[has_header if options.header is None else options.header == "yes" :]
        long = [cell for cell in cells if len(cell) >= _FEWEST_DIGITS or options.input_format == "hex"]
        in_hex, in_decimal = ([cell for cell in long if form.fullmatch(cell)] for form in (_HEX, _DECIMAL))
        is_hex = options.input_format == "hex" or not all(map(is_number, in_hex))
        if 2 * len(in_hex) > len(cells) and (is_hex or (options.packed and all(len(cell) % 16 == 0 for cell in long))):
            return _Layout(first, False, len(cells) < len(lines))
        if 2 * len(in_decimal) > len(cells) and options.packed:
            return _Layout(first, True, len(cells) < len(lines))
    return None


def looks_like_hex(file: Input, options: Reading) -> bool:
    """A table of numbers may have ids that look like hashes, so what stands beside the bits must be one cell."""
    text = file.head.decode(encoding_of(file.head, options.encoding), "replace")
    lines = re.split(r"\r\n?|\n", text, maxsplit=2 * _SAMPLE)[: 2 * _SAMPLE]
    sample = [line for _, line in _filled(enumerate(lines))][:_SAMPLE]
    if len(file.head) == HEAD_BYTES and len(sample) > 1:
        sample.pop()  # which may be cut short
    if options.vector_column or options.skip_columns or not (layout := _layout(sample, options)):
        return False
    ids = [layout.split(line)[1] for line in sample[layout.has_header :]]
    if 2 * sum(bool(re.search(r"[,;\t\[{]", id)) for id in ids) > len(ids):
        return False
    ends_in_numbers = 2 * sum(is_number(_GAP.split(id)[-1]) for id in ids) > len(ids)
    return not ends_in_numbers or (options.packed and not any(map(_GAP.search, ids)))


def read_hex(file: Input, options: Reading) -> Source:
    packed, ids, numbers, width = bytearray(), list[str](), array("q"), 0
    with open_text(file, options.encoding) as stream:
        lines = _filled(Lines(stream, file.name).filled(" \t\xa0\x1a"))
        sample = take_sample(lines, lambda line: len(line[1]), most=_SAMPLE)
        layout = _layout([line for _, line in sample], options) or _Layout(True, False, options.header == "yes")
        for number, line in chain(sample[layout.has_header :], lines):
            cell, id = layout.split(line)
            try:
                row = bytes_of(int(cell) if layout.is_decimal and _DECIMAL.fullmatch(cell) else cell)
                if layout.is_decimal and not _DECIMAL.fullmatch(cell):
                    raise ValueError(f"{excerpt(cell)} is not in decimal, as the other rows are")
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
