"""The file: a prefix, a JSON header, checksummed arrays on 64-byte boundaries, and a log. See docs/file-format.md."""

import io
import json
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import numpy as np

from jlann._base import memory
from jlann._file import log, mapping
from jlann._file.atomic import PathLike, Replacement

MAGIC = b"\x89JLANN\r\n"
FORMAT = 3
DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float16", "float32", "float64")

_PREFIX = struct.Struct("<8sIIQI")  # magic, format, header size, end of the arrays, checksum of those and the header
_PIECE = 1 << 23

Arrays = Mapping[str, np.ndarray | list[np.ndarray]]  # a list holds the consecutive pieces of one array


class IndexFileError(ValueError):
    """A file that is damaged, is not an index, or is too new for this version of jlann."""

    __module__ = "jlann"


def write(
    new: Replacement, facts: Mapping[str, Any], arrays: Arrays, *, restore: Callable[["Contents"], Any]
) -> log.Position:
    """Write a file, and have the reader's own `restore` try it: what could not be loaded must replace nothing."""
    with new.writing() as file:
        file.writelines(pieces_of_file(facts, arrays))
    try:
        restore(contents := read(new.path, True, False, "the new file"))
    except IndexFileError as error:
        raise ValueError(f"{new.name} was not saved, since it could not have been loaded: {error}") from None
    return contents.position


def pieces_of_file(facts: Mapping[str, Any], arrays: Arrays) -> Iterator[bytes | memoryview]:
    """The prefix and header, then the rest of a file with an empty log."""
    listed = {name: array if isinstance(array, list) else [array] for name, array in arrays.items()}
    table, size = {}, 0
    for name, parts in listed.items():
        checksum, start = 0, size
        for piece in _pieces(parts):
            checksum, size = zlib.crc32(piece, checksum), size + len(piece)
        shape = [sum(len(part) for part in parts), *parts[0].shape[1:]]
        table[name] = {"dtype": parts[0].dtype.name, "shape": shape, "offset": start, "crc32": checksum}
        size = memory.round_up(size, 64)
    header = json.dumps({**facts, "arrays": table}, allow_nan=False).encode()
    header += b" " * (-(_PREFIX.size + len(header)) % 64)
    if len(header) >> 32:
        raise ValueError(f"the names of the columns take {len(header):,} bytes, and a file has room for 4 GiB of them")
    prefix = _PREFIX.pack(MAGIC, FORMAT, len(header), _PREFIX.size + len(header) + size, 0)[:-4]
    yield prefix + struct.pack("<I", zlib.crc32(prefix + header)) + header
    for parts in listed.values():
        yield from _pieces(parts)
        yield bytes(-sum(part.nbytes for part in parts) % 64)
    yield log.Position(b"", 0).commit_record()


def _pieces(parts: list[np.ndarray]) -> Iterator[memoryview]:
    for part in parts:
        raw = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
        yield from (raw[at : at + _PIECE] for at in range(0, len(raw), _PIECE))


class Contents:
    """An open file's facts and arrays. Every accessor checks what it hands out."""

    def __init__(self, name: str, file: IO[bytes], mapped: bool, check_all: bool) -> None:
        self.name, self.mapped = name, mapped
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        version, header_end, arrays_end = _check_prefix(name, file.read(_PREFIX.size), size)
        data = mapping.mapped(file, arrays_end) if mapped else _read_in(file, arrays_end)
        self.format = version
        head = data[:header_end].tobytes()
        checksum = zlib.crc32(head[: _PREFIX.size - 4] + head[_PREFIX.size :])
        self.require(checksum == _PREFIX.unpack_from(head)[-1], "its header's checksum is wrong")
        self._body, self._checked = data[header_end:], set[str]()
        self._supplied: dict[str, np.ndarray] = {}
        try:
            self.facts = json.loads(head[_PREFIX.size :])
            self._table = {name: self._locate(entry) for name, entry in self.facts["arrays"].items()}
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError) as error:
            raise IndexFileError(f"{name} is damaged: its header cannot be read") from error
        try:
            self._log, self.position = log.read_since(file, log.Position(head, arrays_end if version > 1 else None))
        except log.Damaged as error:
            raise IndexFileError(f"{name} is damaged: {error}") from None
        if check_all:
            self.check_every_byte()

    def take_log(self) -> bytes:
        """The log's records, which are not kept."""
        records, self._log = self._log, b""
        return records

    def require(self, condition: Any, fault: str) -> None:
        if not condition:
            raise IndexFileError(f"{self.name} is damaged: {fault}")

    def fact(self, name: str, kind: type, low: float = -math.inf, high: float = math.inf) -> Any:
        value: Any = self.facts.get(name)
        fits = type(value) is kind
        self.require(fits and (kind is str or low <= value <= high), f"its {name} is {value!r:.40}")
        return value

    def names(self, prefix: str = "") -> list[str]:
        return [name for name in self._table | self._supplied if name.startswith(prefix)]

    def supply(self, name: str, array: np.ndarray) -> None:
        """Hand out this array under a name, in place of any that the file has."""
        self._supplied[name] = array

    def array(
        self, name: str, dtype: Any = None, shape: tuple[int | None, ...] | None = None, bulk: bool = False
    ) -> np.ndarray:
        """An array of this type and shape (None for any length). `bulk` is left on disk, and so not checksummed."""
        self.require(name in self._table or name in self._supplied, f"it has no array {name!r}")
        array = self._supplied[name] if name in self._supplied else self._table[name][0]
        fits = shape is None or (
            array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
        )
        self.require(
            fits and (dtype is None or array.dtype == dtype), f"its array {name!r} has the wrong shape or type"
        )
        if not bulk:
            self.check(name)
            self.require(array.dtype.kind != "f" or np.isfinite(array).all(), f"its array {name!r} is not finite")
        return array

    def _locate(self, entry: dict[str, Any]) -> tuple[np.ndarray, int, int]:
        shape, offset = entry["shape"], entry["offset"]
        numbers = [*shape, offset]
        if (
            entry["dtype"] not in DTYPES
            or any(type(n) is not int or not 0 <= n < 1 << 48 for n in numbers)
            or offset % 64
        ):
            raise ValueError
        size = math.prod(shape) * np.dtype(entry["dtype"]).itemsize
        return self._body[offset : offset + size].view(entry["dtype"]).reshape(shape), offset, entry["crc32"]

    def check(self, name: str) -> None:
        """See that an array's checksum is right."""
        if name not in self._checked and name not in self._supplied:
            self._check_sum(name)

    def _check_sum(self, name: str) -> None:
        array, _, expected = self._table[name]
        checksum = 0
        for piece in _pieces([array]):
            checksum = zlib.crc32(piece, checksum)
        self.require(checksum == expected, f"the checksum of its array {name!r:.40} is wrong")
        self._checked.add(name)

    def check_every_byte(self) -> None:
        """Also of the arrays that were checked before, since a mapped file can be damaged at any time."""
        end = 0
        for name, (array, offset, _) in self._table.items():
            self.require(0 <= offset - end < 64 and not self._body[end:offset].any(), "its padding is not empty")
            self._check_sum(name)
            end = offset + array.nbytes
        self.require(not self._body[end:].any(), "its padding is not empty")


class Section(Contents):
    """The facts under one key of a file's header, and the arrays whose names start with that key and a dot."""

    def __init__(self, file: Contents, key: str) -> None:
        file.require(isinstance(file.facts.get(key), dict), f"its {key} cannot be read")
        self.name, self.mapped, self.format, self.facts = file.name, file.mapped, file.format, file.facts[key]
        self._file, self._prefix = file, f"{key}."

    def names(self, prefix: str = "") -> list[str]:
        return [name.removeprefix(self._prefix) for name in self._file.names(self._prefix + prefix)]

    def supply(self, name: str, array: np.ndarray) -> None:
        self._file.supply(self._prefix + name, array)

    def array(self, name: str, *args: Any, **options: Any) -> np.ndarray:
        return self._file.array(self._prefix + name, *args, **options)


def _check_prefix(name: str, prefix: bytes, size: int) -> tuple[int, int, int]:
    """Returns the format, where the header ends, and where the arrays end."""
    if len(prefix) < _PREFIX.size or not prefix.startswith(MAGIC):
        raise IndexFileError(
            f"{name} is {'cut short' if prefix and MAGIC.startswith(prefix[:8]) else 'not a jlann index'}"
        )
    _, version, header_size, expected, _ = _PREFIX.unpack(prefix)
    if version > FORMAT:
        raise IndexFileError(f"{name} has format {version}, and this jlann reads up to {FORMAT}: upgrade jlann")
    least = expected + log.COMMIT_SIZE * (version > 1)
    if size < least or (size > least and version <= 1):
        raise IndexFileError(f"{name} is damaged: it has {size:,} bytes, but was saved with {least:,}")
    if version < 1 or header_size > expected - _PREFIX.size or (_PREFIX.size + header_size) % 64:
        raise IndexFileError(f"{name} is damaged: its prefix makes no sense")
    return version, _PREFIX.size + header_size, expected


def format_of(position: log.Position) -> int:
    return _PREFIX.unpack_from(position.head)[1]


def _read_in(file: IO[bytes], size: int) -> np.ndarray:
    data, done = memory.zeros(size, np.uint8), file.seek(0)
    while done < size and (count := file.readinto(data[done:].data)):  # type: ignore[attr-defined]
        done += count
    return data


def read(path: PathLike, mapped: bool, check_all: bool, name: str | None = None) -> Contents:
    with mapping.open_shared(path, "rb", 0) as file:
        return Contents(name or os.fspath(path), file, mapped, check_all)


def to_bytes(facts: Mapping[str, Any], arrays: Arrays) -> bytes:
    (file := io.BytesIO()).writelines(pieces_of_file(facts, arrays))
    return file.getvalue()


def from_bytes(raw: bytes) -> Contents:
    return Contents("the pickled index", io.BytesIO(raw), False, True)
