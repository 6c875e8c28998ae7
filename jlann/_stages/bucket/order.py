"""The order in which to answer a batch: a search finds in the processor's cache what a similar one has just read."""

import numpy as np

from jlann._base.threads import map_chunks
from jlann._simd import FloatRows, Ints, kernel
from jlann._stages.bucket.route import BREADTH, Queue, Router, start, take
from jlann._stages.scan.tables import sum_tables
from jlann._stages.state.model import Model

_WORTH_ORDERING = 40  # neighbours that a batch asks for, for each bucket: fewer share too little to repay the routing
_GLANCE = 32  # queries


def alike_together(model: Model, queries: np.ndarray, k: int, threads: int | None) -> np.ndarray | None:
    """The queries' positions by their first buckets; or None, if they are too few or come in such an order already."""
    if model.router.key_bits or model.space.sketcher:
        return None
    if len(queries) < 8 * _GLANCE or len(queries) * k < _WORTH_ORDERING * model.router.count:
        return None

    def first_buckets(first: int, last: int) -> np.ndarray:
        projected = model.space.apply(queries[first:last], as_queries=True)[1]
        buckets = np.empty(len(projected), np.int32)
        _first_buckets(model.router, projected, Queue.of(model.router.count, projected.shape[1]), buckets)
        return buckets

    if len(np.unique(first_buckets(0, _GLANCE))) <= _GLANCE // 2:
        return None
    return np.argsort(np.concatenate(map_chunks(first_buckets, len(queries), 128, threads)), kind="stable")


@kernel
def _first_buckets(router: Router, projected: FloatRows, queue: Queue, buckets: Ints) -> None:
    for i in range(len(projected)):
        start(router, projected[i], sum_tables(projected[i], queue.tables), queue, BREADTH)
        buckets[i] = take(router, projected[i], queue)[0]
