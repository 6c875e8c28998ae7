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
def open_text(file: Input, given: str | None, newline: str | None = None) -> Iterator[TextIO]:
    encoding = encoding_of(file.head, given)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    try:
        yield io.TextIOWrapper(file.stream, encoding, errors, newline)
    except UnicodeError:
        raise ValueError(f"{file.name} is not valid {encoding}: name its encoding with --encoding") from None


class Lines(Iterator[Line]):
    """Each line of a text with its number and its end. A reader may also take many at once."""

    def __init__(self, stream: TextIO, name: str) -> None:
        self._stream, self._name = stream, name
        self._count = 0
        self._waiting: deque[Line] = deque()

    def __next__(self) -> Line:
        if self._waiting:
            return self._waiting.popleft()
        if not (line := self._read(0)):
            raise StopIteration
        self._count += 1
        return self._count, line.removeprefix("\ufeff")

    def put_back(self, lines: list[Line]) -> None:
        self._waiting.extendleft(reversed(lines))

    def skip_blank(self, blank: str) -> None:
        """Pass the lines that come next and have only these characters, many at a time."""
        blank, size = f"{blank}\r\n", _FIRST_BLOCK
        while self._waiting and not self._waiting[0][1].strip(blank):
            self._waiting.popleft()
        while not self._waiting and (text := self._read(size)):
            if sum(map(text.count, set(blank))) == len(text):
                self._count += _count_ends(text)
            else:
                self._hold(text, _count_ends(text[: len(text) - len(text.lstrip(blank))]))
            size = min(2 * size, _LARGEST_BLOCK)

    def filled(self, blank: str) -> Iterator[Line]:
        """The lines that have some other character than these, without their ends."""
        for number, line in self:
            if (line := line.rstrip("\r\n")).lstrip(blank):
                yield number, line
            else:
                self.skip_blank(blank)

    def offer_blocks(self, take: Callable[[int, str], tuple[int, int]], size: int) -> None:
        """Call ``take(first_line, text)`` with about `size` characters of whole lines, for as long as it takes all.

        Each line ends in "\\n" there. It returns how many lines and characters it took. The rest come next.
        """
        while not self._waiting and (text := self._read(size)):
            plain = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
            plain += "" if plain.endswith("\n") else "\n"
            taken, characters = take(self._count + 1, plain)
            if characters == len(plain):
                self._count += taken
            else:
                self._hold(text, taken)

    def _hold(self, text: str, done: int) -> None:
        """Let the lines of a block come next, but for the first few, which are `done`."""
        lines = io.StringIO(text, newline="").readlines()
        self._waiting.extend(enumerate((line.removeprefix("\ufeff") for line in lines[done:]), self._count + done + 1))
        self._count += len(lines)

    def _read(self, size: int) -> str:
        """So many characters, and on to the next line end."""
        text = self._stream.read(size) if size else ""
        if len(rest := self._stream.readline(LONGEST_ROW)) >= LONGEST_ROW:
            number = self._count + 1 + _count_ends(text)
            raise ValueError(f"{self._name}, line {number}: no line end in {LONGEST_ROW:,} characters")
        return text + rest


def _count_ends(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def take_sample(rows: Iterator[T], size: Callable[[T], int], most: int = 200) -> list[T]:
    """The first rows, from which a layout is judged: up to `most`, and fewer if they are long."""
    sample, total = [], 0
    for row in rows:
        sample.append(row)
        total += size(row)
        if len(sample) == most or total > (1 << 15 if len(sample) >= 12 else 1 << 22):
            break
    return sample
