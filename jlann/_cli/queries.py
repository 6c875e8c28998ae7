"""A command's queries, checked, and handed out in batches."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jlann._base.inputs import is_sparse
from jlann._cli import indexes, sources
from jlann._read import Source

_BATCH_QUERIES = 1000
_BATCH_NUMBERS = 1 << 22  # in a batch's vectors, and in its answers


@dataclass(frozen=True)
class Queries:
    labels: Sequence[int | str]
    """What results call each query: its id, or else its row."""

    batch: Callable[[int, int], Any]
    """The queries from one position up to another, as `search` takes a batch."""

    width: int
    """About how many numbers a query has."""

    def __len__(self) -> int:
        return len(self.labels)

    def first(self, count: int) -> "Queries":
        return replace(self, labels=self.labels[:count])

    def batch_bounds(self, k: int = 1) -> Iterator[tuple[int, int]]:
        """The start and stop of batches that take little memory, also with k answers for each query."""
        step = min(max(_BATCH_NUMBERS // max(self.width, 16 * k), 1), _BATCH_QUERIES)
        return ((start, min(start + step, len(self))) for start in range(0, len(self), step))


def from_rows(vectors: Any, index: Any, labels: Sequence[int | str] | None = None) -> Queries:
    count, dim = vectors.shape
    width = vectors.nnz // max(count, 1) if is_sparse(vectors) else dim

    def batch(start: int, stop: int) -> Any:
        rows = index._options.checked_queries(given := vectors[start:stop])[0]
        return given if index._options.packed else rows

    return Queries(range(count) if labels is None else labels, batch, index.dim if index._options.packed else width)


def from_sets(sets: list[Any], labels: Sequence[int | str] | None = None) -> Queries:
    width = sum(vectors.size for vectors in sets) // max(len(sets), 1)
    return Queries(range(len(sets)) if labels is None else labels, lambda a, b: sets[a:b], width)


def from_source(source: Source, index: Any, args: Namespace) -> Queries:
    """Every row is checked now, so that a bad one stops the command before it has printed any result."""
    sources.check_fits(source, index, args)
    labels = None if source.ids is None else source.ids.tolist()
    if source.counts is not None:
        with sources.locating(source):
            return from_sets(sources.items(source, "query").split(), labels)
    queries = from_rows(source.vectors, index, labels)
    for start, stop in queries.batch_bounds():
        with sources.locating(source, start):
            queries.batch(start, stop)
    return queries


def from_ids(ids: Sequence[int | str], index: Any) -> Queries:
    return from_sets(index.get(ids), ids) if indexes.holds_sets(index) else from_rows(index.get(ids), index, ids)
