"""A folder of shards: its latest state, and the calls that make the next one, as a `Writer`.

A change counts once the manifest that lists it has taken the place of the old one, so it is whole or absent.
"""

import contextlib
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jlann._collection.collection import Choice
from jlann._collection.snapshot import Origin
from jlann._file import locks
from jlann._file.container import IndexFileError
from jlann._metadata import Batch, Fields
from jlann._stages.common.cells import NO_CELLS
from jlann.distributed import _changes, _layout, _questions, _sources
from jlann.distributed._changes import Call
from jlann.distributed._cluster import ATTEMPTS, Cluster, ThisProcess
from jlann.distributed._manifest import FORMAT, LOCK, Manifest
from jlann.distributed._shards import Shards

_ROWS_A_SHARD = 1000  # fewer new rows are not divided, since each shard that takes some costs a sync

T = TypeVar("T")


class Folder:
    def __init__(self, folder: Path, cluster: Cluster | ThisProcess) -> None:
        self.folder, self.cluster = folder, cluster
        self._known: Shards | None = None

    def now(self) -> Shards:
        manifest, known = Manifest.read(self.folder), self._known
        if not (known and known.manifest is manifest and known.cluster is self.cluster):
            known = self._known = Shards(self.folder, manifest, self.cluster)
        return known

    def reading(self, call: Callable[[], T]) -> T:
        """Readers take no lock, so a writer may remove a file that a call needs. The call then starts again."""
        for _ in range(ATTEMPTS - 1):
            before = self.now().manifest
            try:
                return call()
            except (IndexFileError, FileNotFoundError):
                if self.now().manifest == before:
                    raise
        return call()

    # Changing

    def write_lock(self) -> contextlib.AbstractContextManager[Any]:
        return locks.holding(self.folder / LOCK, name=self.folder)

    def add(
        self,
        items: Any,
        count: int,
        ids: np.ndarray | None,
        batch: Batch | None,
        origin: Origin | None,
        in_place_of: Choice | None,
    ) -> np.ndarray:
        with self.write_lock():
            if ids is not None:
                self.now().ask_each(_changes.check_new, ids, in_place_of)
            else:
                first = max(self.now().ask_each(_changes.first_fresh, count)) if count else 0
                ids = first + np.arange(count, dtype=np.int64)
            self._commit(Call(ids, self._dealt(np.full(count, -1)), items, batch, in_place_of), origin)
        return ids

    def upsert(self, items: Any, ids: np.ndarray, batch: Batch | None, origin: Origin | None) -> None:
        with self.write_lock():
            self._commit(Call(ids, self._dealt(self._homes(ids, missing_ok=True)), items, batch), origin)

    def update(self, ids: np.ndarray, batch: Batch, items: Any = None) -> None:
        with self.write_lock():
            homes = self._homes(ids)
            if batch.schema or items is not None:
                self._commit(Call(ids, homes, items, batch, is_update=True))

    def remove(self, ids: np.ndarray, missing_ok: bool) -> None:
        with self.write_lock():
            self._commit(Call(ids, self._homes(ids, missing_ok)))

    def remove_chosen(self, choice: Choice) -> None:
        with self.write_lock():
            self._commit(Call(chosen=choice))

    def compact(self) -> None:
        with self.write_lock():
            self._commit(Call(compacts=True))

    def _homes(self, ids: np.ndarray, missing_ok: bool = False) -> np.ndarray:
        """The number of the shard that has each id, or −1."""
        homes = np.full(len(ids), -1)
        for number, has in enumerate(self.now().ask_each(_questions.has, ids)):
            homes[has] = number
        if not missing_ok and (homes < 0).any():
            raise KeyError(f"the id {ids.item(homes.argmin())!r} is not in the index")
        return homes

    def _dealt(self, homes: np.ndarray) -> np.ndarray:
        """With the smallest shards as the homes of the rows that have none."""
        manifest, new = self.now().manifest, np.flatnonzero(homes < 0)
        smallest = np.argsort([shard.count for shard in manifest.shards], kind="stable")
        takers = smallest[: max(1, len(new) // _ROWS_A_SHARD)]
        for number, runs in zip(takers, _layout.deal(len(new), len(takers), manifest.options.metric), strict=True):
            homes[new[_layout.rows(runs)]] = number
        return homes

    def _commit(self, call: Call, origin: Origin | None = None) -> None:
        new = old = (shards := self.now()).manifest
        if len(call.ids):
            fields = Fields(old.fields, NO_CELLS).appended(call.batch, 0, len(call.ids))
            new = replace(new, fields=fields.schema, origin=old.origin or origin)
            if call.items is not None:
                new = replace(new, ids="str" if call.ids.dtype == object else "int")
        with self._sweeping():
            if call.items is not None:
                call = call._replace(items=_sources.for_workers(call.items, self.folder))
            prepared = ChainMap(*shards.ask(_changes.prepare, call, new.fields))
            entries = list(old.shards)
            for number, (entry, record) in prepared.items():
                entries[number] = entry
                if record:
                    old.shards[number].append(self.folder, record)
            if (new := replace(new, shards=tuple(entries))) != old:
                replace(new, format=FORMAT).write(self.folder)

    @contextlib.contextmanager
    def _sweeping(self) -> Iterator[None]:
        """What a change has replaced is of no more use, and nor is what a failed one has written."""
        try:
            yield
        finally:
            with contextlib.suppress(OSError, IndexFileError):  # the next change will try again
                self.now().manifest.remove_leftovers(self.folder)
