"""Walk through JSON text one value at a time, so that a long array is never held whole."""

import json
import re
from collections.abc import Iterator
from typing import Any, NoReturn, TextIO

from jlann._read.messages import excerpt
from jlann._read.text.lines import LONGEST_ROW

_CHUNK = 1 << 18
_LOOKAHEAD = 1 << 12
_SPACE = re.compile("[ \t\n\xa0\ufeff\x1a]*")
_DECODER = json.JSONDecoder(strict=False)


class JsonStream:
    def __init__(self, stream: TextIO, name: str) -> None:
        self.line = 1
        self._stream, self._name = stream, name
        self._text, self._at, self._ended = "", 0, False
        self._dropped_lines = self._dropped_after = 0  # lines that `first_value` passed, and how far ahead they were

    def peek(self, size: int = 1) -> str:
        """Move past white space, and show what comes next: "" at the end."""
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._move(space.end())
            if len(self._text) - self._at >= max(size, _LOOKAHEAD) or not self._read_more():
                return self._text[self._at : self._at + size]

    def value(self) -> Any:
        """Read one whole value."""
        value, end = self._decode()
        self._move(end)
        return value

    def first_value(self) -> tuple[Any, bool]:
        """The next value, left unread, or None if it is too long; and whether another follows, as in JSON Lines."""
        try:
            value, end = self._decode(limit=LONGEST_ROW // 2)
        except ValueError:
            return None, False
        text, line = self._text[self._at : end], self.line
        self._at = end
        more = bool(self.peek())  # drops the white space between the two, of which there may be any amount
        self._dropped_lines, self._dropped_after = self.line - line, len(text)
        self._text, self._at, self.line = f"{text} {self._text[self._at :]}", 0, line
        return value, more

    def items(self) -> Iterator[None]:
        """Stop before each item of the array that comes next. The caller reads the item."""
        return self._between("[", "]")

    def members(self) -> Iterator[str]:
        """Stop before each value of the object that comes next. The caller reads the value."""
        for _ in self._between("{", "}"):
            if self.peek() != '"':
                self._unexpected("a name in double quotes")
            key = self.value()
            self._expect(":")
            self.peek()
            yield key

    def expect_end(self) -> None:
        if self.peek():
            self._unexpected("the end of the file")

    def _between(self, opening: str, closing: str) -> Iterator[None]:
        self._expect(opening)
        while self.peek() != closing:
            yield
            if self.peek() != closing:
                self._expect(",")
        self._expect(closing)

    def _expect(self, mark: str) -> None:
        if self.peek() != mark:
            self._unexpected(repr(mark))
        self._move(self._at + 1)

    def _unexpected(self, wanted: str) -> NoReturn:
        found = excerpt(self.peek(20)) if self.peek() else "the end of the file"
        raise ValueError(f"{self._name}, line {self.line}: not valid JSON: expected {wanted}, but found {found}")

    def _decode(self, limit: int = LONGEST_ROW) -> tuple[Any, int]:
        self.peek()
        while True:
            try:
                return _DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                problem = "the JSON is nested too deeply"
            except json.JSONDecodeError as error:
                cut_short = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                if cut_short and len(self._text) - self._at >= limit:
                    problem = f"one JSON value runs past {limit:,} characters"
                elif cut_short and self._read_more():
                    continue
                else:
                    lines = self._text.count("\n", self._at, error.pos)
                    later = f" (noticed on line {self.line + lines})" if lines else ""
                    problem = f"not valid JSON: {error.msg.removesuffix(' at').lower()}{later}"
            except ValueError:
                problem = "an integer has too many digits"
            raise ValueError(f"{self._name}, line {self.line}: {problem}")

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        if self._dropped_lines:
            self._dropped_after -= to - self._at
            if self._dropped_after < 0:
                self.line, self._dropped_lines = self.line + self._dropped_lines, 0
        self._at = to

    def _read_more(self) -> bool:
        """Add as much again as is at hand, so that a long value is decoded only a few times."""
        held = len(self._text) - self._at
        more = "" if self._ended else self._stream.read(max(_CHUNK, min(held, LONGEST_ROW - held)))
        if more:
            self._text, self._at = self._text[self._at :] + more, 0
        self._ended = not more
        return bool(more)
