"""The manifest, which says what files make up a sharded index. docs/distributed.md has its format."""

import contextlib
import json
import os
import re
import stat
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from jlann._base.system import naming
from jlann._file import atomic
from jlann._file.container import IndexFileError
from jlann._file.log import Position
from jlann._file.mapping import open_shared
from jlann._fitting.options import Options
from jlann._metadata.batch import Schema
from jlann._metadata.kinds import Kind
from jlann._read.folders import MANIFEST as NAME

FORMAT = 3  # 1 had no `fields` or `origin`; 1 and 2 had fewer options, and no logs
LOCK, SPOOL = ".jlann-lock", ".jlann-vectors.part"

_STEM = r"shard-[0-9]{5,}-[0-9a-f]{24}"
_OURS = re.compile(rf"{_STEM}\.(jlann|log)|\.({_STEM}\.jlann|{NAME})\.[0-9a-f]+\.(part|old)|{SPOOL}")
_HEADER_CHECKSUM = slice(24, 28)  # of an index file. The header lists the checksums of all else.


@dataclass(frozen=True)
class Shard:
    """A file, which never changes, and the start of a log beside it. No reader looks at the rest of that log."""

    file: str
    count: int
    size: int
    crc32: int
    log_size: int = 0
    log_crc32: int = 0

    @property
    def log(self) -> str:
        return self.file.removesuffix(".jlann") + ".log"

    @property
    def position(self) -> Position:
        return Position(b"", self.size, self.log_size, self.log_crc32)

    @staticmethod
    def of(path: Path, count: int) -> "Shard":
        with open(path, "rb") as file:
            checksum = int.from_bytes(file.read(_HEADER_CHECKSUM.stop)[_HEADER_CHECKSUM], "little")
            return Shard(path.name, count, os.fstat(file.fileno()).st_size, checksum)

    def check(self, folder: Path) -> None:
        """Refuse a file that is missing, or is not the one that the manifest was written for."""
        try:
            found = Shard.of(folder / self.file, self.count)
            is_cut = self.log_size and (folder / self.log).stat().st_size < self.log_size
        except FileNotFoundError as error:
            raise IndexFileError(
                f"{error.filename} is missing: the folder is incomplete, is not shared by every machine, "
                "or was changed during this call"
            ) from None
        if (found.size, found.crc32) != (self.size, self.crc32):
            raise IndexFileError(f"{folder / self.file} is damaged, or is not the shard that {NAME} lists")
        if is_cut:
            raise IndexFileError(f"{folder / self.log} is damaged: it is cut short")

    def after(self, record: bytes, count: int) -> "Shard":
        position = self.position.after(record)
        return replace(self, count=count, log_size=position.length, log_crc32=position.checksum)

    def logged_since(self, folder: Path, earlier: "Shard") -> bytes | None:
        """The records that lead from an earlier state to this one, or None if none do."""
        records = b""
        if earlier.log_size < self.log_size:
            with open_shared(folder / self.log) as file:
                file.seek(earlier.log_size)
                records = file.read(self.log_size - earlier.log_size)
        return records if earlier.position.after(records) == self.position else None

    def pass_mode_to(self, path: Path) -> None:
        """Give a new file in the same folder this one's permissions, so that private rows stay so."""
        with contextlib.suppress(OSError):  # it is another user's, or the file system has none
            path.chmod(stat.S_IMODE(path.with_name(self.file).stat().st_mode) | stat.S_IWUSR)

    def append(self, folder: Path, record: bytes) -> None:
        """Put a record on the disk, in place of any that never reached a manifest. The folder must be locked."""
        path = folder / self.log
        try:
            with open(path, "r+b" if self.log_size else "wb") as file:
                if not self.log_size:
                    self.pass_mode_to(path)
                file.seek(self.log_size)
                file.write(record)
                atomic.sync(file)
            if not self.log_size:
                atomic.sync_folder(path)
        except OSError as error:
            raise naming(error, path) from None


@dataclass(frozen=True)
class Manifest:
    options: Options
    ids: str | None
    shards: tuple[Shard, ...]
    fields: Schema = field(default_factory=dict)  # every shard has them all, in this order
    origin: dict[str, Any] | None = None  # how the rows were read, so that queries can be read alike
    format: int = FORMAT

    @property
    def count(self) -> int:
        return sum(shard.count for shard in self.shards)

    def check_shards(self, folder: Path) -> None:
        for shard in self.shards:
            shard.check(folder)

    def write(self, folder: Path) -> None:
        facts = {"type": "ShardedIndex", "count": self.count, **asdict(self)}
        with atomic.replacing(folder / NAME) as file:
            file.write(json.dumps(facts, indent=1).encode() + b"\n")

    def remove_leftovers(self, folder: Path) -> None:
        """The files that it does not list. The folder must be locked, and this must be its manifest."""
        listed = {shard.file for shard in self.shards} | {shard.log for shard in self.shards if shard.log_size}
        if left := [name for name in os.listdir(folder) if name not in listed and _OURS.fullmatch(name)]:
            atomic.sync_folder(folder / NAME)  # whoever renamed it may have died before doing so
        for name in left:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # Windows keeps a file that is mapped
                (folder / name).unlink()

    @staticmethod
    def read(folder: Path) -> "Manifest":
        path = folder / NAME
        if not (atomic.exists(path) and path.is_file()):
            folder.stat()  # one that does not exist is a FileNotFoundError
            raise IndexFileError(f"{folder} has no {NAME}: it is not a sharded index, or its build did not finish")
        with open_shared(path) as file:
            return _decoded(path, file.read())


@lru_cache(maxsize=16)  # every call of an index reads its manifest
def _decoded(path: Path, text: bytes) -> Manifest:
    try:
        facts = json.loads(text)
        if (version := facts["format"]) <= FORMAT:
            return _parse(facts)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise IndexFileError(f"{path} is damaged: running the build again writes it afresh") from error
    raise IndexFileError(f"{path} has format {version}, and this jlann reads up to {FORMAT}: upgrade jlann")


def _parse(facts: dict[str, Any]) -> Manifest:
    shards = tuple(Shard(**entry) for entry in facts["shards"])
    fields = {name: Kind(kind) for name, kind in dict(facts["fields"] if facts["format"] > 1 else {}).items()}
    manifest = Manifest(
        Options.checked(**facts["options"]), facts["ids"], shards, fields, facts.get("origin"), facts["format"]
    )
    if not (
        (facts["type"], facts["count"]) == ("ShardedIndex", manifest.count)
        and facts["format"] in range(1, FORMAT + 1)
        and isinstance(manifest.origin, dict | None)
        and manifest.ids in ("int", "str", None)
        and len({shard.file for shard in shards}) == len(shards) > 0
        and all(re.fullmatch(rf"{_STEM}\.jlann", shard.file) for shard in shards)
        and all(type(n) is int and n >= 0 for shard in shards for n in astuple(shard)[1:])
    ):
        raise ValueError("its fields do not agree")
    return manifest
