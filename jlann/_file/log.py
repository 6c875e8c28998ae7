"""The end of a file: a commit record, then a log of the changes made since its arrays were written.

    | prefix, header, arrays | commit record | record | record | ... | zeros, or what was never committed |

The commit record has the log's length and checksum. A writer appends a record and syncs, then overwrites the commit
record and syncs again. So a crash leaves a record in the log whole or not at all, and a log that is shorter than its
commit record says has been damaged.
"""

import contextlib
import os
import struct
import zlib
from typing import IO, NamedTuple

from jlann._file.atomic import sync

COMMIT_SIZE = 64
_COMMIT = struct.Struct("<QI48x")  # the log's length and checksum; the checksum of these follows
_LENGTH = struct.Struct("<Q")  # each record starts with its own

# A sync is about twice as quick if the file has not grown, so a writer extends it with zeros ahead of the log.
_MOST_ROOM, _ROOM_SHARE = 1 << 18, 1 / 64


class Damaged(Exception):
    pass


class Position(NamedTuple):
    """A file's contents at one moment: its head, which has the checksums of its arrays, and so much of its log."""

    head: bytes
    commit_at: int | None  # format 1 has no log
    length: int = 0
    checksum: int = 0

    @property
    def end(self) -> int:
        assert self.commit_at is not None
        return self.commit_at + COMMIT_SIZE + self.length

    def after(self, records: bytes | memoryview) -> "Position":
        return Position(self.head, self.commit_at, self.length + len(records), zlib.crc32(records, self.checksum))

    def commit_record(self) -> bytes:
        body = _COMMIT.pack(self.length, self.checksum)
        return body + zlib.crc32(body).to_bytes(4, "little")


def read_since(file: IO[bytes], known: Position) -> tuple[bytes, Position]:
    """The records committed after `known`, and the position after them. It takes no lock."""
    if known.commit_at is None:
        return b"", known
    commit = _read(file, known.commit_at, COMMIT_SIZE)
    while commit != known.commit_record() or file.seek(0, os.SEEK_END) < known.end:
        try:
            return _committed(file, known, commit)
        except Damaged:
            before, commit = commit, _read(file, known.commit_at, COMMIT_SIZE)
            if commit == before:  # else a writer has just taken back a commit that it could not sync
                raise
    return b"", known


def is_at(file: IO[bytes], position: Position) -> bool:
    """Whether nothing has been committed since. Unlike `read_since`, it does not read what has been."""
    return position.commit_at is None or _read(file, position.commit_at, COMMIT_SIZE) == position.commit_record()


def _committed(file: IO[bytes], known: Position, commit: bytes) -> tuple[bytes, Position]:
    if len(commit) < COMMIT_SIZE:
        raise Damaged("its commit record is cut short")
    claimed = Position(known.head, known.commit_at, *_COMMIT.unpack_from(commit))
    size = file.seek(0, os.SEEK_END)
    if claimed.commit_record() != commit:
        return _recovered(_read(file, known.end, max(size - known.end, 0)), known, commit)
    if claimed.end > size:
        raise Damaged(f"it has {size:,} bytes, but was saved with {claimed.end:,}")
    records = _read(file, known.end, max(claimed.length - known.length, 0))
    if known.after(records) != claimed:
        raise Damaged("the checksum of its log is wrong")
    return records, claimed


def _recovered(rest: bytes, known: Position, torn: bytes) -> tuple[bytes, Position]:
    """Read past a commit record that was being overwritten: each byte is that of the old one or of the new."""
    old, at = known, 0
    while at + _LENGTH.size <= len(rest) and _LENGTH.size <= (size := _LENGTH.unpack_from(rest, at)[0]):
        new, at = old.after(memoryview(rest)[at : at + size]), at + size
        if all(byte in pair for byte, *pair in zip(torn, old.commit_record(), new.commit_record(), strict=True)):
            return rest[:at], new
        old = new
    raise Damaged("the checksum of its commit record is wrong")


def append(file: IO[bytes], old: Position, records: bytes) -> Position:
    """Commit records to an unbuffered file that is at `old`, and locked. After an error it is at `old` again."""
    assert old.commit_at is not None
    new = old.after(records)
    if not is_at(file, old):  # one that is torn twice could not be read
        _write(file, old.commit_at, old.commit_record())
    try:
        if file.seek(0, os.SEEK_END) < new.end and len(records) < (room := min(_MOST_ROOM, int(_ROOM_SHARE * old.end))):
            with contextlib.suppress(OSError):  # the disk may still have space for the records
                file.seek(new.end)
                file.write(bytes(room))
        _write(file, old.end, records)
    except BaseException:
        trim(file, old)
        raise
    try:
        _write(file, old.commit_at, new.commit_record())
    except BaseException:
        with contextlib.suppress(OSError):
            _write(file, old.commit_at, old.commit_record())
        raise
    return new


def _read(file: IO[bytes], at: int, size: int) -> bytes:
    file.seek(at)
    pieces = []
    while size and (piece := file.read(size)):
        pieces.append(piece)
        size -= len(piece)
    return b"".join(pieces)


def _write(file: IO[bytes], at: int, data: bytes) -> None:
    file.seek(at)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
    sync(file)


def trim(file: IO[bytes], position: Position) -> None:
    """Drop what follows the log in a file that is at this position, and locked."""
    with contextlib.suppress(OSError):  # Windows cuts no file that is mapped, and nobody reads past the log anyway
        if position.commit_at is not None and file.seek(0, os.SEEK_END) > position.end:
            file.truncate(position.end)
