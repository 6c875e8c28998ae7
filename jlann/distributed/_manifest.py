"""The manifest, which says what files make up a sharded index. docs/distributed.md has its format."""

import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from jlann._file import atomic
from jlann._file.container import IndexFileError
from jlann._fitting.options import Options
from jlann._metadata.batch import Schema
from jlann._metadata.kinds import Kind
from jlann._read.folders import MANIFEST as NAME

FORMAT = 3  # 1 had no `fields` or `origin`; 1 and 2 had fewer options
SHARD_NAME = re.compile(r"shard-[0-9]{5,}-[0-9a-f]{24}\.jlann")

_HEADER_CHECKSUM = slice(24, 28)  # of an index file. The header lists the checksums of all else.


@dataclass(frozen=True)
class Shard:
    file: str
    count: int
    size: int
    crc32: int

    @staticmethod
    def of(path: Path, count: int) -> "Shard":
        with open(path, "rb") as file:
            checksum = int.from_bytes(file.read(_HEADER_CHECKSUM.stop)[_HEADER_CHECKSUM], "little")
            return Shard(path.name, count, os.fstat(file.fileno()).st_size, checksum)

    def check(self, folder: Path) -> None:
        """Refuse a file that is missing, or is not the one that the manifest was written for."""
        path = folder / self.file
        try:
            found = Shard.of(path, self.count)
        except FileNotFoundError:
            raise IndexFileError(
                f"{path} is missing: the folder is incomplete, is not shared by every machine, "
                "or was rebuilt since it was opened"
            ) from None
        if found != self:
            raise IndexFileError(f"{path} is damaged, or is not the shard that {NAME} lists: run the build again")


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

    @staticmethod
    def read(folder: Path) -> "Manifest":
        path = folder / NAME
        if not (atomic.exists(path) and path.is_file()):
            folder.stat()  # one that does not exist is a FileNotFoundError
            raise IndexFileError(f"{folder} has no {NAME}: it is not a sharded index, or its build did not finish")
        try:
            facts = json.loads(path.read_bytes())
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
        and all(SHARD_NAME.fullmatch(shard.file) for shard in shards)
        and all(type(n) is int and n >= 0 for shard in shards for n in (shard.count, shard.size, shard.crc32))
    ):
        raise ValueError("its fields do not agree")
    return manifest
