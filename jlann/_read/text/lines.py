"""Turn bytes into lines of text, whatever the encoding and the line ends.

Numbers are ASCII in UTF-8 and in every code page, so a file with no mark of its encoding is read as UTF-8 with other
bytes kept as surrogates. Only names, ids and fields then need `mend`.
"""

import codecs
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO, TypeVar

from jlann._read.messages import excerpt
from jlann._read.streams import Input

LONGEST_ROW = 1 << 23
"""In characters: room for 300,000 numbers at full precision."""

FEW_BLANK = 8
"""So many blank lines in a row are passed one by one, which for few is quicker than looking at a block."""
_FIRST_BLOCK, _LARGEST_BLOCK = 1 << 8, 1 << 18

Line = tuple[int, str]
T = TypeVar("T")

_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_OTHER_ALPHABET = re.compile("[\udc80-\udcff]{3}")
_SURROGATE = re.compile("[\ud800-\udfff]")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes, given: str | None = None) -> str:
    """A byte-order mark decides; then the user; then UTF-16's zero in every other byte; else UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given not in (None, "utf-16"):
        return str(given)
    even, odd = head[0:4096:2], head[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return given or "utf-8"


def decode_text(data: bytes, name: str) -> str:
    """A small file's text with "\\n" line ends. What is neither marked nor UTF-8 is taken for Windows-1252."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeError:
        raise ValueError(f"{name} starts as {encoding.upper()} but is damaged: save it again as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{name} is not a text file")
    return mend(text).replace("\r\n", "\n").replace("\r", "\n")


def mend(text: str) -> str:
    """Read the bytes that were not UTF-8 as Windows-1252."""
    return _STRAY_BYTE.sub(lambda stray: _windows_1252(ord(stray[0]) - 0xDC00), text)


def mend_column(cells: Any, what: str, locate: Callable[[int], str], refuse: bool) -> list[str]:
    """Make proper text, in place, of the cells with bytes that were not UTF-8. Return notes on what was done.

    Among cells in good UTF-8, such bytes are damage, and are spelt out so that ids stay distinct. Otherwise single
    ones are the accents of Windows-1252, and runs of them are some other alphabet, which cannot be guessed.
    """
    foreign = [row for row, cell in enumerate(cells) if isinstance(cell, str) and not cell.isascii()]
    broken = [row for row in foreign if _SURROGATE.search(cells[row])]
    if not broken:
        return []
    found = f"{locate(broken[0])}: {what} is not UTF-8"
    unknown = any(_OTHER_ALPHABET.search(cells[row]) for row in broken)
    damaged = len(foreign) >= 2 * len(broken)
    if unknown and refuse and not damaged:
        raise ValueError(f"{found}: name the file's code page with --encoding, such as cp1251, cp932 or gbk")
    for row in broken:
        text = _STRAY_BYTE.sub(_spell_byte, cells[row]) if damaged or unknown else mend(cells[row])
        cells[row] = text.encode("utf-8", "backslashreplace").decode()
    first = excerpt(cells[broken[0]])
    return [f"{found}, and was read as {first} ({len(broken):,} in all); --encoding sets a code page"]


def _spell_byte(stray: re.Match[str]) -> str:
    return f"\\x{ord(stray[0]) - 0xDC00:02x}"


def _windows_1252(byte: int) -> str:
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


@contextmanager
def open_text(file: Input, given: str | None) -> Iterator[TextIO]:
    encoding = encoding_of(file.head, given)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        yield io.TextIOWrapper(file.stream, encoding, errors)
    except UnicodeError:
        raise ValueError(f"{file.name} is not valid {encoding}: name its encoding with --encoding") from None


class Lines(Iterator[Line]):
    """Each line of a text with its number and without its end. A reader may also take many at once."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream, self._name = stream, name
        self._count = 0
        self._waiting: deque[Line] = deque()
        self._ahead = io.StringIO()  # text that was taken from the stream, and comes before the rest of it

    def __next__(self) -> Line:
        if self._waiting:
            return self._waiting.popleft()
        if not (line := self._rest_of_line("")):
            raise StopIteration
        self._count += 1
        return self._count, line.removesuffix("\n").removeprefix("\ufeff")

    def put_back(self, lines: list[Line]) -> None:
        self._waiting.extendleft(reversed(lines))

    def skip_blank(self, blank: str) -> None:
        """Pass the lines that come next and have only these characters, many at a time."""
        while self._waiting and not self._waiting[0][1].strip(blank):
            self._waiting.popleft()
        size = _FIRST_BLOCK
        while not self._waiting and (text := self._read(size)):
            ends = text.count("\n")
            if ends + sum(text.count(mark) for mark in blank if mark in text) < len(text):
                start = text.rfind("\n", 0, len(text) - len(text.lstrip(f"\n{blank}"))) + 1
                self._count += text.count("\n", 0, start)
                self._unread(text[start:])
                return
            self._count += ends
            self._unread(text[text.rfind("\n") + 1 :])
            if not ends:
                return  # one long line, which has a limit of its own
            size = min(2 * size, _LARGEST_BLOCK)

    def filled(self, blank: str) -> Iterator[Line]:
        """The lines that have some other character than these."""
        run = 0
        for line in self:
            run = 0 if line[1].lstrip(blank) else run + 1
            if not run:
                yield line
            elif run > FEW_BLANK:
                self.skip_blank(blank)

    def offer_blocks(self, take: Callable[[int, str], tuple[int, int]], size: int) -> None:
        """Call ``take(first_line, text)`` with about `size` characters of whole lines, for as long as it takes all.

        It returns how many lines and characters it took. The others come next, one by one.
        """
        while not self._waiting and (text := self._read(size)):
            text += self._rest_of_line(text)
            text += "" if text.endswith("\n") else "\n"
            lines, characters = take(self._count + 1, text)
            rest = [line.removeprefix("\ufeff") for line in text[characters:].split("\n")[:-1]]
            self._waiting.extend(enumerate(rest, self._count + lines + 1))
            self._count += lines + len(rest)

    def _read(self, size: int) -> str:
        text = self._ahead.read(size)
        return text + self._stream.read(size - len(text))

    def _unread(self, text: str) -> None:
        self._ahead = io.StringIO(text + self._ahead.read())

    def _rest_of_line(self, before: str) -> str:
        line = self._ahead.readline()
        if not line.endswith("\n"):
            line += self._stream.readline(LONGEST_ROW)
        if len(line) >= LONGEST_ROW:
            number = self._count + 1 + before.count("\n")
            raise ValueError(f"{self._name}, line {number}: no line end in {LONGEST_ROW:,} characters")
        return line


def take_sample(rows: Iterator[T], size: Callable[[T], int], most: int = 200) -> list[T]:
    """The first rows, from which a layout is judged: up to `most`, and fewer if they are long."""
    sample, total = [], 0
    for row in rows:
        sample.append(row)
        total += size(row)
        if len(sample) == most or total > (1 << 15 if len(sample) >= 12 else 1 << 22):
            break
    return sample
