"""The calls of every index that has a collection of its own: changing it, and its file."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self

import numpy as np

from jlann._base.inputs import brief
from jlann._base.threads import thread_count
from jlann._collection import persist
from jlann._collection.collection import Choice, Collection
from jlann._collection.ids import as_ids, require_distinct
from jlann._collection.snapshot import Origin, R, Snapshot
from jlann._file import container
from jlann._index.keywords import check_language
from jlann._index.searchable import Searchable, checked_filter
from jlann._metadata import Batch, Fields
from jlann._metadata.filters import require_test
from jlann._search.explanation import Explanation
from jlann._search.searcher import SnapshotSearcher
from jlann._search.subset import Subset, view_of
from jlann._segment.protocol import Segment, Workers
from jlann._segment.request import DEFAULT_RECALL


class Changeable(Searchable, Generic[R]):
    __slots__ = ("__weakref__", "_collection")
    _TYPE: ClassVar[persist.IndexType[Any]]
    _collection: Collection[R]

    def _begin(self, rows: R, segment: Segment[R], threads: int | None, progress: bool) -> None:
        check_language(rows.options)
        fields = Fields.empty().with_keywords(rows.options)
        self._collection = Collection(self._TYPE, Snapshot(rows, segment, fields=fields), _workers(threads, progress))

    @classmethod
    def _loaded(cls, contents: container.Contents) -> Self:
        index = cls.__new__(cls)
        index._collection = Collection.loaded(cls._TYPE, contents)
        return index

    def _frozen(self) -> Self:
        """An index that stays as this one is now. It shares everything with it, so it must not be changed."""
        index, collection = type(self).__new__(type(self)), self._collection
        index._collection = Collection(self._TYPE, collection.snapshot, collection.workers)
        return index

    def _searcher(self) -> SnapshotSearcher:
        return SnapshotSearcher(self._collection.snapshot)

    def _checked_searcher(self) -> SnapshotSearcher:
        searcher = self._searcher()
        self._collection.disk.check()
        return searcher

    def _threads(self, threads: int | None) -> int | None:
        return self._collection.workers.threads if threads is None else thread_count(threads)

    def _use_threads(self, threads: int | None, progress: bool = False) -> None:
        self._collection.workers = _workers(threads, progress)

    @property
    def _origin(self) -> Origin | None:
        return self._collection.snapshot.origin

    def subset(self, ids: Any) -> Subset:
        """Prepare a set of ids once, to pass as `allow` or `exclude`. Ids that the index lacks are ignored."""
        snapshot = self._collection.snapshot
        subset = Subset(as_ids(ids, snapshot.fields)[0])
        view_of(snapshot, subset)
        return subset

    def info(self) -> dict[str, Any]:
        """Settings, sizes, what has changed since the last fit, the fields' kinds and the SIMD level."""
        file = self._collection.disk.file
        version = container.format_of(file.position) if file else container.FORMAT
        return {"format": version, **self._collection.snapshot.info()}

    def explain(
        self,
        query: Any,
        k: int = 10,
        *,
        id: Any = None,
        recall: float = DEFAULT_RECALL,
        probes: int | None = None,
        delta: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        group_by: str | None = None,
        threads: int | None = None,
    ) -> dict[str, Any]:
        """The work that `search` takes for one query: buckets probed, codes and bytes scanned, and rows reranked.

        id: adds a `reason`, a sentence on why that row is or is not returned.
        """
        searcher = self._searcher()
        queries = self._checked_queries(searcher, query)[0]
        if queries.shape[0] != 1:
            raise ValueError(f"explain takes one query, not {queries.shape[0]}")
        question = self._question(searcher, 1, (k, recall, probes, delta), (allow, exclude, where), group_by, threads)
        explanation = Explanation(searcher, queries, question.part(0))
        if id is None:
            return explanation.work
        if len(ids := as_ids(id)[0]) != 1:
            raise ValueError(f"explain takes one id, not {len(ids)}")
        return {**explanation.work, "reason": explanation.reason(ids)}

    # Changing

    def _follow_file(self) -> None:
        """Before new rows are checked, since the file may have been replaced by one of another dimension."""
        if self._collection.disk.log:
            self._collection.refresh()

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
        return self._collection.add(items, count, ids, batch, origin, in_place_of)

    def _upsert(self, items: Any, count: int, ids: Any, batch: Batch | None, origin: Origin | None) -> np.ndarray:
        self._collection.upsert(items, ids := self._ids_for(count, ids), batch, origin)
        return ids

    def _ids_for(self, count: int, ids: Any) -> np.ndarray:
        if isinstance(ids, set | frozenset):
            raise TypeError(f"ids must be in the order of the {self._TYPE.items}, and a set has no order")
        ids = as_ids(ids, self._collection.snapshot.fields)[0]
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
            return self._collection.update(ids, batch)
        self._follow_file()
        items, count = self._checked_items(vectors)
        ids = self._ids_for(count, ids)
        with self._collection.write_lock(count):  # so that no other write to these rows' fields is lost
            snapshot = self._collection.snapshot
            self._collection.upsert(items, ids, snapshot.fields.as_batch(snapshot.rows_of(ids), batch), None)

    def remove(self, ids: Any = None, *, where: Any = None, missing_ok: bool = False) -> None:
        """Remove these ids, or else the rows that pass a filter. An unknown id is a KeyError, unless `missing_ok`."""
        if (ids is None) == (where is None):
            raise TypeError("remove takes either ids or where=, and not both")
        if where is None:
            self._collection.remove(as_ids(ids, self._collection.snapshot.fields)[0], missing_ok)
        else:
            self._collection.remove_chosen(passing(where, "remove"))

    def compact(self) -> None:
        """Build the index again from its present rows, and erase removed ones with their ids and fields."""
        self._collection.compact()

    # Its file

    def save(self, path: container.PathLike) -> None:
        """Write one file, atomically: `path` is the old file or the whole new one. A merge that is due comes first.

        Warns if someone else has changed `path` since this index loaded it or saved to it.
        """
        self._collection.save(path)

    def refresh(self) -> None:
        """Take in what others have written to this index's file. It does not wait for them."""
        self._collection.refresh()

    def close(self) -> None:
        """End the changes to an index from `jlann.open`, after any merge that is due. It can still be searched."""
        self._collection.close()

    def __enter__(self) -> Self:
        if not self._collection.disk.log:
            raise ValueError("`with` needs an index that jlann.open has opened: changes to this one reach no file")
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        self._collection.close_log() if failure else self._collection.close()

    def __getstate__(self) -> tuple[bytes, int | None, bool]:
        return self._collection.to_bytes(), *self._collection.workers

    def __setstate__(self, state: tuple[bytes, int | None, bool]) -> None:
        snapshot = persist.restore(self._TYPE, container.from_bytes(state[0]))
        self._collection = Collection(self._TYPE, snapshot, Workers(*state[1:]))


def _workers(threads: int | None, progress: bool) -> Workers:
    return Workers(None if threads is None else thread_count(threads), bool(progress))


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
