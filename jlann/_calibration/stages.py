"""The fitted stages of an index, and plans for searching them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._file.mapping import without_read_ahead
from jlann._stages.bucket.fingerprints import Fingerprints
from jlann._stages.bucket.outliers import Outliers
from jlann._stages.common.storage import Store
from jlann._stages.link.graph import NO_GRAPH, Graph
from jlann._stages.rerank.codes4 import NO_CODES4, Codes4
from jlann._stages.scan.cosines import plausible_cosines, proven_cosines
from jlann._stages.scan.lists import Lists
from jlann._stages.search import search, search_with_links
from jlann._stages.state.model import Model
from jlann._stages.state.plan import Plan
from jlann._stages.stop.rule import NEVER_STOP, Stopping

SHORTEST_LIST = 10  # a shorter one tells the rule too little of how the search is going
UNLIMITED = 2**40  # as an effort
_SLACK = 0.8  # of a list's depth: more spares reranks, and loses more of the neighbours that are nearly the k-th
_NO_COSINES = np.zeros(0, np.float32)


class Effort(NamedTuple):
    """How hard to search: see `Plan`."""

    z: float | None  # None leaves out the rerank
    stopping: Stopping = NEVER_STOP
    size: int = 0  # of the list, if it is to be longer than k
    most: int = UNLIMITED
    budget: float = math.inf  # past it, exact search is the quicker way
    rerank_price: float = 0.0
    patience: float = math.inf
    few_lanes: float = 0.0
    bucket_pace: float = 0.0  # 0 for a search without links
    delta: float = 0.0  # in place of z, the proven chance of any miss


class Stages(NamedTuple):
    model: Model
    lists: Lists
    fingerprints: Fingerprints
    outliers: Outliers
    codes4: Codes4
    graph: Graph

    def plan(self, vectors: Store, hidden: np.ndarray, k: int, effort: Effort, fallback: Plan | None = None) -> Plan:
        cosines, bits = _NO_COSINES, self.model.space.projector.reduce_to
        if effort.delta:
            cosines = proven_cosines(bits, effort.delta / k)
        elif self.model.router.key_bits:
            cosines = plausible_cosines(bits, effort.z or 0.0)
        if vectors.mapped:
            vectors = replace(vectors, rows=replace(vectors.rows, base=without_read_ahead(vectors.rows.base)))
        codes4 = NO_CODES4 if effort.delta else self.codes4  # the proof does not cover their errors
        return Plan(
            *self._replace(codes4=codes4, graph=self.graph if effort.bucket_pace else NO_GRAPH),
            vectors=vectors,
            hidden=hidden,
            k=k,
            size=max(k, effort.size),
            stopping=effort.stopping,
            most_effort=effort.most,
            budget=effort.budget,
            rerank_price=effort.rerank_price,
            patience=effort.patience,
            few_lanes=effort.few_lanes,
            bucket_pace=effort.bucket_pace,
            reranks=effort.z is not None,
            z=effort.z or 0.0,
            slack=0.0 if effort.delta else _SLACK,
            cosines=cosines,
            kernel=search_with_links if effort.bucket_pace else search,
            fallback=fallback,
        )
