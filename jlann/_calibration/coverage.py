"""How far down its buckets a query must go to meet its true neighbours."""

from typing import NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.sample import NEIGHBOURS, Sample
from jlann._simd import FloatRows, IntRows, Ints, kernel
from jlann._stages.bucket.route import BREADTH, Queue, Router, start, take
from jlann._stages.common.metric import is_binary
from jlann._stages.scan.tables import sum_tables
from jlann._stages.state.model import Model


class Coverage(NamedTuple):
    """Both arrays are queries × neighbours × copies."""

    sample: Sample
    homes: np.ndarray  # the buckets that the true neighbours are filed in
    ranks: np.ndarray  # how many buckets a query visits before each of those, for the first NEIGHBOURS
    is_binary: bool  # real queries then tie as the sample does; among numbers they may break every tie

    @staticmethod
    def of(model: Model, sample: Sample, homes: np.ndarray, threads: int | None) -> "Coverage":
        ranks, buckets = np.empty(homes[:, :NEIGHBOURS].shape, np.int32), model.router.count
        flat_homes, flat_ranks = (array.reshape(len(homes), -1) for array in (homes, ranks))

        def rank(first: int, last: int) -> None:
            projected = model.space.apply(sample.queries[first:last], as_queries=True)[1]
            queue, by_bucket = Queue.of(buckets, projected.shape[1]), np.zeros(buckets, np.int32)
            at = slice(first, last)
            _rank(model.router, projected, queue, by_bucket, homes.shape[2], flat_homes[at], flat_ranks[at])

        map_chunks(rank, len(homes), 64, threads)
        return Coverage(sample, homes, ranks, is_binary(model.space.frame.metric))

    def part(self, which: slice) -> "Coverage":
        return self._replace(sample=self.sample.part(which), homes=self.homes[which], ranks=self.ranks[which])

    def with_one_copy(self) -> "Coverage":
        return self._replace(homes=self.homes[:, :, :1], ranks=self.ranks[:, :, :1])

    def first_ranks(self, k: int) -> np.ndarray:
        """For the k nearest, the rank of the first bucket that has each. Among bits, tied rows stand for each other."""
        ranks = self.ranks.min(axis=2)
        if not self.is_binary:
            return ranks[:, :k]
        order = np.lexsort((ranks, self.sample.distances[:, : ranks.shape[1]]), axis=1)
        return np.take_along_axis(ranks, order[:, :k], axis=1)

    def buckets_needed(self) -> np.ndarray:
        """For each query, how many buckets hold nine of its ten nearest."""
        return np.sort(self.first_ranks(10), axis=1)[:, 8] + 1


@kernel
def _rank(
    router: Router, projected: FloatRows, queue: Queue, by_bucket: Ints, copies: int, homes: IntRows, ranks: IntRows
) -> None:
    """Buckets that come after all the neighbours' first ones count as the very last."""
    last, wanted = router.count - 1, router.count
    for i in range(len(projected)):
        start(router, projected[i], sum_tables(projected[i], queue.tables), queue, BREADTH)
        by_bucket[:], left = last, 0
        for j in range(0, ranks.shape[1], copies):
            left += by_bucket[homes[i, j]] != wanted
            by_bucket[homes[i, j]] = wanted
        for rank in range(router.count):
            bucket = take(router, projected[i], queue)[0] if left else -1
            if bucket < 0:
                break
            left -= by_bucket[bucket] == wanted
            by_bucket[bucket] = rank
        for j in range(ranks.shape[1]):
            ranks[i, j] = min(by_bucket[homes[i, j]], last)
