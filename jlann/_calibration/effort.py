"""How hard to search: settings, their cost in counted work, and the table that `recall=` looks them up in."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.scan.blocks import block_bytes
from jlann._stages.scan.confidence import plausible_cosines, proven_cosines
from jlann._stages.scan.lists import Lists
from jlann._stages.search import Plan
from jlann._stages.state.model import Model

KS = (1, 10, 32, 100)  # each has a ladder
RUNG = 8  # numbers in a rung
EVERY_BUCKET = 1e300  # as `probes`
_PROBES_BY_K = 1.7  # both the rank and the score of the last bucket needed grow with k
_GAP_CAUTION = 0.35  # midway between k = 1 and 10, this aims to miss a fifth less than was asked
_WIDEST_LEAP = math.log(6) / 4
_NO_COSINES = np.zeros(0, np.float32)


class Hiding(NamedTuple):
    """The rows that a search may not return: see `Plan`."""

    hidden: np.ndarray
    barred: float = math.inf
    uneven: bool = False


class Effort(NamedTuple):
    """See `Plan` for the first three, which are settings. The rest is what a query costs on average."""

    probes: float
    haste: float
    z: float
    buckets: float = 0
    blocks: float = 0
    reranked: float = 0

    def plan(self, model: Model, lists: Lists, vectors: Store, k: int, hiding: Hiding, delta: float = 0) -> Plan:
        cosines = _NO_COSINES
        if model.router.key_bits:
            bits = model.space.projector.reduce_to
            cosines = proven_cosines(bits, delta / k) if delta else plausible_cosines(bits, self.z)
        return Plan(model, lists, vectors, k, self.probes, self.haste, self.z, *hiding, cosines, delta > 0)


class Prices(NamedTuple):
    """Rough nanoseconds for each piece of work. They are fixed, so that an index does not depend on the clock."""

    query: float
    bucket: float
    block: float
    rerank: float
    exact: float  # one row of an exact search

    @staticmethod
    def of(width: int, bits: int, vectors: Store) -> "Prices":
        row = vectors.nbytes / max(len(vectors), 1)
        exact = 10 + (0.3 * row if vectors.format == SPARSE else 0.05 * row + 0.03 * vectors.dim)
        return Prices(3000 + 6 * bits, 100 + 0.15 * width, 0.07 * block_bytes(bits), 60 + 2 * exact, exact)

    @staticmethod
    def of_model(model: Model, vectors: Store) -> "Prices":
        return Prices.of(0 if model.router.key_bits else model.centres.shape[1], model.space.projector.bits, vectors)

    def cost(self, effort: Effort) -> float:
        return self.query + self.bucket * effort.buckets + self.block * effort.blocks + self.rerank * effort.reranked


class Ladders(NamedTuple):
    """Measured efforts. A row of `rungs` is k, the recall reached, then an Effort; rows ascend in both."""

    rungs: np.ndarray

    def effort(self, k: float, recall: float) -> Effort | None:
        """The effort that reaches a recall, or None if none is known to."""
        if k in KS:
            return self._on_ladder(k, recall)
        fewer, more = next((pair for pair in pairwise(KS) if k < pair[1]), (10, KS[-1]))
        share = math.log(k / fewer) / math.log(more / fewer)
        recall += _GAP_CAUTION * max(share * (1 - share), 0) * math.log(more / fewer) * (1 - recall)
        low, high = self._on_ladder(fewer, recall), self._on_ladder(more, recall)
        if low is None or high is None:
            return None
        high = high._replace(probes=max(low.probes, high.probes), z=max(low.z, high.z))
        if share < 1:  # effort may rise in steps, so lean towards the larger
            return blend(low, high, share**0.8)._replace(z=high.z)
        beyond = blend(low, high, 1 + 1.2 * (share - 1))  # past what was measured: go on, and a little further
        least = high._replace(probes=min(high.probes * (k / more) ** _PROBES_BY_K, EVERY_BUCKET))
        return Effort(*map(max, least, beyond))._replace(haste=high.haste, z=high.z)

    def _on_ladder(self, k: float, recall: float) -> Effort | None:
        """Between two rungs, by the logarithm of the share missed."""
        ladder = [(reached, Effort(*effort)) for rung_k, reached, *effort in self.rungs.tolist() if rung_k == k]
        above = next((i for i, (reached, _) in enumerate(ladder) if reached >= recall), None)
        if above is None:
            return None
        if above == 0:
            return ladder[0][1]
        (lower, cheap), (upper, dear) = ladder[above - 1 : above + 1]
        leap = math.log((1 - lower) / (1 - upper))
        if leap > _WIDEST_LEAP and lower < 0.98:  # too little is known of the way between
            return dear
        return blend(cheap, dear, math.log((1 - lower) / (1 - recall)) / max(leap, 1e-12))


def blend(a: Effort, b: Effort, share: float) -> Effort:
    """The effort this share of the way from a to b: in proportion for amounts, in equal steps for the rest."""

    def mix(name: str, x: float, y: float) -> float:
        if name in ("haste", "z"):
            return x + share * (y - x)
        return math.exp(min((1 - share) * math.log(x or 1) + share * math.log(y or 1), 690))

    return Effort(*map(mix, Effort._fields, a, b))
