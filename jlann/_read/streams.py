"""Open a file, a pipe or standard input as a stream of bytes, gunzipped if need be."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from jlann._read.gathering import Spool

HEAD_BYTES = 1 << 18
_GZIP = b"\x1f\x8b\x08"

Reached = Callable[[int], Any]


@dataclass
class Input:
    name: str
    suffix: str
    """In lower case, without the dot or a final ".gz"."""
    head: bytes
    """The first bytes, which `stream` gives again."""
    stream: BinaryIO
    path: Path | None
    """Set if the bytes lie on disk just as `stream` gives them."""
    spool: Spool
    """Where its rows are gathered."""
    reached: Reached
    """Tell this how many bytes are done, if they are not read from `stream`."""

    @property
    def size(self) -> int | None:
        return self.path.stat().st_size if self.path else None


@contextmanager
def open_input(path: str, spool: Spool | None = None, reached: Reached = lambda size: None) -> Iterator[Input]:
    """Open `path`, or standard input for "-". A damaged gzip stream becomes a ValueError."""
    name = "standard input" if path == "-" else path
    suffix = Path(path.lower().removesuffix(".gz")).suffix[1:]
    with ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        on_disk = Path(path).absolute() if path != "-" and os.path.isfile(path) else None
        try:
            head, stream = _peek(file, reached)
            # An .fbin file starts with its row count, which may happen to spell gzip's signature.
            if head.startswith(_GZIP) and not (suffix.endswith("bin") and path.lower().endswith(suffix)):
                head, stream = _peek(stack.enter_context(gzip.GzipFile(fileobj=stream)))
                on_disk = None
            if not head:
                raise ValueError(f"{name} is empty")
            yield Input(name, suffix, head, stream, on_disk, spool or Spool(), reached)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{name} is a damaged or incomplete gzip file: {error}") from None


def _peek(file: Any, reached: Reached = lambda size: None) -> tuple[bytes, BinaryIO]:
    head = file.read(HEAD_BYTES)
    return head, io.BufferedReader(_Replay(head, file, reached), HEAD_BYTES)


class _Replay(io.RawIOBase):
    """Bytes already taken from a stream, and then the rest of it."""

    def __init__(self, head: bytes, rest: Any, reached: Reached) -> None:
        self._head = io.BytesIO(head)
        self._rest, self._reached, self._given = rest, reached, 0
        self._ended = len(head) < HEAD_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._head.readinto(buffer) or (0 if self._ended else self._rest.readinto(buffer))
        self._given += size
        self._reached(self._given)
        return size
