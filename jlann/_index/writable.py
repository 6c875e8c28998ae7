"""The calls that change any index, sharded or not. They check their arguments, and tell a `Writer`."""

from abc import abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from jlann._base.inputs import brief
from jlann._collection.collection import Choice
from jlann._collection.ids import as_ids, require_distinct
from jlann._collection.persist import IndexType
from jlann._collection.snapshot import Origin, Snapshot
from jlann._index.searchable import Searchable, checked_filter
from jlann._metadata import Batch
from jlann._metadata.filters import require_test
from jlann._search.searcher import SnapshotSearcher


class Writer(Protocol):
    """A collection, or a folder of shards. Each call is one change. Its ids are distinct, but for `remove`."""

    @property
    def folder(self) -> Path | None:
        """Where its changes go, if they go to disk."""

    def write_lock(self) -> AbstractContextManager[Any]:
        """Keep other writers out. It can nest."""

    def add(
        self,
        items: Any,
        count: int,
        ids: np.ndarray | None,
        batch: Batch | None,
        origin: Origin | None,
        in_place_of: Choice | None,
    ) -> np.ndarray: ...

    def upsert(self, items: Any, ids: np.ndarray, batch: Batch | None, origin: Origin | None) -> None: ...

    def update(self, ids: np.ndarray, batch: Batch, items: Any = None) -> None: ...

    def remove(self, ids: np.ndarray, missing_ok: bool) -> None: ...

    def remove_chosen(self, choice: Choice) -> None: ...

    def compact(self) -> None: ...


class Writable(Searchable):
    __slots__ = ()
    _TYPE: ClassVar[IndexType[Any]]

    @property
    @abstractmethod
    def _writer(self) -> Writer: ...

    @property
    @abstractmethod
    def _origin(self) -> Origin | None: ...

    def _follow_file(self) -> None:
        """Take in what others have written, if `_searcher` does not."""

    def _add(
        self,
        items: Any,
        count: int,
        ids: Any,
        batch: Batch | None = None,
        origin: Origin | None = None,
        in_place_of: Choice | None = None,
    ) -> np.ndarray:
        ids = None if ids is None else self._ids_for(count, ids)
        return self._writer.add(items, count, ids, batch, origin, in_place_of)

    def _upsert(self, items: Any, count: int, ids: Any, batch: Batch | None, origin: Origin | None) -> np.ndarray:
        self._writer.upsert(items, ids := self._ids_for(count, ids), batch, origin)
        return ids

    def _ids_for(self, count: int, ids: Any) -> np.ndarray:
        if isinstance(ids, set | frozenset):
            raise TypeError(f"ids must be in the order of the {self._TYPE.items}, and a set has no order")
        ids = as_ids(ids, self._searcher().fields)[0]
        if len(ids) != count:
            raise ValueError(f"there are {count:,} {self._TYPE.items} but {len(ids):,} ids")
        require_distinct(ids)
        return ids

    @abstractmethod
    def _checked_items(self, vectors: Any) -> tuple[Any, int]:
        """New vectors as the collection takes them, and the number of ids that they need."""

    def update(self, ids: Any, metadata: Any = None, *, vectors: Any = None) -> None:
        """Set the fields given, the vectors, or both, keeping the rest of each row. None clears a field.

        For a bare id, `metadata` is that row's dict. An unknown id is a KeyError. Rows with new vectors move to the
        end of `ids`.
        """
        if isinstance(ids, Mapping):
            raise TypeError("the ids come before the metadata: update(ids, metadata)")
        if isinstance(ids, set | frozenset):
            raise TypeError("ids must be in the order of the metadata and the vectors, and a set has no order")
        if metadata is None and vectors is None:
            raise TypeError("update needs metadata, vectors= or both")
        ids, single = as_ids(ids)
        batch = Batch.of({} if metadata is None else metadata, len(ids), single)
        if vectors is None:
            require_distinct(ids)
            return self._writer.update(ids, batch)
        self._follow_file()
        items, count = self._checked_items(vectors)
        self._writer.update(self._ids_for(count, ids), batch, items)

    def remove(self, ids: Any = None, *, where: Any = None, missing_ok: bool = False) -> None:
        """Remove these ids, or else the rows that pass a filter. An unknown id is a KeyError, unless `missing_ok`."""
        if (ids is None) == (where is None):
            raise TypeError("remove takes either ids or where=, and not both")
        if where is None:
            self._writer.remove(as_ids(ids, self._searcher().fields)[0], missing_ok)
        else:
            self._writer.remove_chosen(passing(where, "remove"))

    def compact(self) -> None:
        """Build the index again from its present rows, and erase removed ones with their ids and fields."""
        self._writer.compact()


def passing(where: Any, call: str) -> Choice:
    """The rows for a call to remove. The filter is read under the lock, since another writer may bring its fields."""
    if not isinstance(where, Mapping):
        raise TypeError(f'{call} needs a filter such as {{"doc": "a"}}, to say which rows go, not {brief(where)}')
    require_test(where, call)

    def rows(snapshot: Snapshot[Any]) -> np.ndarray:
        searcher = SnapshotSearcher(snapshot)
        return searcher.rows_passing(checked_filter(searcher, where)).astype(np.int64)

    return rows


def batch_of(metadata: Any, count: int, single: bool) -> Batch | None:
    return None if metadata is None else Batch.of(metadata, count, single)
