"""How hard to search: settings, their cost in counted work, and the table that `recall=` looks them up in."""

import math
from typing import NamedTuple

import numpy as np

from jlann._index.confidence import plausible_cosines, proven_cosines
from jlann._stages.codes import block_bytes
from jlann._stages.lists import Lists
from jlann._stages.model import Model
from jlann._stages.search import Plan
from jlann._stages.storage import SPARSE, Store

NO_STOP = 1e30  # a reach that never ends a search
_NO_COSINES = np.zeros(0, np.float32)


class Effort(NamedTuple):
    """See `Plan` for the settings. The rest is what a query costs on average."""

    probes: float
    reach: float
    z: float
    buckets: float = 0
    blocks: float = 0
    reranked: float = 0

    def plan(
        self,
        model: Model,
        lists: Lists,
        vectors: Store,
        hidden: np.ndarray,
        k: int,
        patience: float = 0,
        delta: float = 0,
    ) -> Plan:
        cosines, bits = _NO_COSINES, model.space.projector.reduce_to
        if model.router.key_bits:
            cosines = proven_cosines(bits, delta / k) if delta else plausible_cosines(bits, self.z)
        probes = math.ceil(min(self.probes, model.router.count) - 1e-6)
        return Plan(model, lists, vectors, hidden, k, probes, self.reach, patience, self.z, cosines, delta > 0)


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
        return Prices(3000 + 6 * bits, 80 + 0.15 * width, 0.05 * block_bytes(bits), 50 + 1.5 * exact, exact)

    @staticmethod
    def of_model(model: Model, vectors: Store) -> "Prices":
        return Prices.of(0 if model.router.key_bits else model.centres.shape[1], model.space.projector.bits, vectors)

    def cost(self, effort: Effort) -> float:
        return self.query + self.bucket * effort.buckets + self.block * effort.blocks + self.rerank * effort.reranked


class Tuning(NamedTuple):
    """Measured efforts. A row of `rungs` is k, the recall reached, then an Effort; rows ascend in both."""

    rungs: np.ndarray

    def effort(self, k: float, recall: float) -> Effort | None:
        """The effort that reaches a recall, or None if only exact search is known to."""
        ks = np.unique(self.rungs[:, 0])
        if not len(ks):
            return None
        upper = min(int(ks.searchsorted(k)), len(ks) - 1)
        high = self._on_ladder(ks[upper], recall)
        if high is None:
            return None
        if k > ks[upper]:
            return _as_effort(high + math.log(k / ks[upper]) * np.array([0.75, 0.15, 0, 0.75, 0.75, 1]))
        if k == ks[upper] or upper == 0:
            return _as_effort(high)
        low = self._on_ladder(ks[upper - 1], recall)
        if low is None:
            return None
        return _as_effort(low + (high - low) * math.log(k / ks[upper - 1]) / math.log(ks[upper] / ks[upper - 1]))

    def _on_ladder(self, k: float, recall: float) -> np.ndarray | None:
        """An effort as logarithms (z as it is), interpolated by the logarithm of the share missed."""
        ladder = self.rungs[self.rungs[:, 0] == k]
        if recall > ladder[-1, 1]:
            return None
        logs = np.log(np.maximum(ladder[:, 2:], 1e-9))
        logs[:, 2] = ladder[:, 4]
        return np.array([np.interp(-math.log1p(-recall), -np.log1p(-ladder[:, 1]), column) for column in logs.T])


def _as_effort(logs: np.ndarray) -> Effort:
    return Effort(*np.exp(np.minimum(logs, 100)).tolist())._replace(z=float(logs[2]))
