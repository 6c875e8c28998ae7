"""Deciding whether an index needs links, and finding them with the index itself."""

import numpy as np

from jlann._index.coverage import Walks
from jlann._index.design import OVERHEAD
from jlann._index.effort import Effort, Prices, Stages
from jlann._index.passes import Advance
from jlann._stages import bitmap
from jlann._stages.links import NO_LINKS, Links
from jlann._stages.metric import IP
from jlann._stages.storage import SPARSE, Store
from jlann._threads import map_chunks

_WORTHWHILE = 400  # reranks' worth of scanning that a recall of 0.99 must cost
_MOST_ROWS = 1 << 23  # sorting the links takes memory
_SPENT = 4400  # on looking up neighbours, for each row of the index, in the units of `Prices`
_NEIGHBOURS = 10
_MET = 0.92  # the share of those that the look-up is to meet


def outliers(stages: Stages, vectors: Store, walks: Walks, residuals: np.ndarray) -> np.ndarray:
    """The rows to link: those furthest from their centres, or none if scanning is cheap anyway."""
    model, prices = stages.model, Prices.of_model(stages.model, vectors)
    haste = walks.haste(model.copies, prices)
    probes = walks.probes(_NEIGHBOURS, [_MET, 0.992], model.copies, haste)
    look_up, hardest = walks.costs(_NEIGHBOURS, probes, model.copies, haste, prices)
    possible = not model.router.key_bits and model.space.frame.metric != IP and vectors.format != SPARSE
    fits = len(vectors) <= _MOST_ROWS and _budget(stages, vectors) >= 2 * len(vectors)
    if not (possible and fits and hardest > _WORTHWHILE * prices.rerank):
        return np.zeros(0, np.int32)
    share = min(_SPENT / (look_up + _NEIGHBOURS * prices.rerank), 0.5)
    return np.flatnonzero(residuals > np.quantile(residuals, 1 - share)).astype(np.int32)


def link(
    stages: Stages,
    vectors: Store,
    walks: Walks,
    sources: np.ndarray,
    buckets: np.ndarray,
    threads: int | None,
    advance: Advance,
) -> Links:
    if not len(sources):
        return NO_LINKS
    model = stages.model
    haste = walks.haste(model.copies, Prices.of_model(model, vectors))
    probes = walks.probes(_NEIGHBOURS, [_MET], model.copies, haste)[0]
    plan = Effort(probes, haste, 0.0).plan(stages, vectors, bitmap.EMPTY, _NEIGHBOURS)
    sources = sources[np.argsort(buckets[sources, 0], kind="stable")]  # like queries find their codes in the cache
    nearest, distances = np.full((len(sources), _NEIGHBOURS), -1), np.empty((len(sources), _NEIGHBOURS), np.float32)

    def look_up(a: int, b: int) -> None:
        plan.run(vectors.take(sources[a:b]), nearest[a:b], distances[a:b], sources[a:b, None])

    map_chunks(look_up, len(sources), 256, threads, advance)
    return Links.between(sources, nearest, buckets, _budget(stages, vectors))


def _budget(stages: Stages, vectors: Store) -> int:
    room = OVERHEAD * 4 * vectors.dim * len(vectors) - stages.lists.nbytes - stages.model.centres.nbytes
    return int(room / 4) - len(vectors)
