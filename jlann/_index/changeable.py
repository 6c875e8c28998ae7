"""The calls of every index that has a collection of its own, and its file."""

from typing import Any, Generic, Self

from jlann._base.threads import thread_count
from jlann._collection import persist
from jlann._collection.collection import Collection
from jlann._collection.ids import as_ids
from jlann._collection.snapshot import Origin, R, Snapshot
from jlann._file import container
from jlann._fitting.options import Options
from jlann._index.keywords import check_language
from jlann._index.writable import Writable
from jlann._metadata import Fields
from jlann._search.explanation import Explanation
from jlann._search.searcher import SnapshotSearcher
from jlann._search.subset import Subset, view_of
from jlann._segment.protocol import Segment, Workers
from jlann._segment.request import DEFAULT_RECALL


class Changeable(Writable, Generic[R]):
    __slots__ = ("__weakref__", "_collection")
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

    @property
    def _options(self) -> Options:
        return self._collection.snapshot.options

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

    @property
    def _writer(self) -> Collection[R]:
        return self._collection

    def _follow_file(self) -> None:
        """Before new rows are checked, since the file may have been replaced by one of another dimension."""
        if self._collection.disk.log:
            self._collection.refresh()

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
