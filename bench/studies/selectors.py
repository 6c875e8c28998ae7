"""Allowed rows with their true neighbours, and faiss with an ID selector. Part of bench.studies.filters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.contenders import Hnsw, IvfPq
from bench.contenders.faiss import Faiss
from bench.dataset import Dataset
from bench.front import bracket
from bench.timing import one_by_one

RECALL = 0.95
Search = Callable[[np.ndarray], Any]


@dataclass(eq=False)
class Trial:
    search: Search
    recall: float
    seconds: float


class Allowed:
    """Sorted ids, and queries with their true neighbours among them."""

    def __init__(self, data: Dataset, ids: np.ndarray, queries: np.ndarray) -> None:
        self.ids, self.subset = ids, Dataset.solved(data.name, data.metric, data.train[ids], queries)

    def recall(self, answers: list[np.ndarray]) -> float:
        """Only allowed ids count."""
        places = [self.ids.searchsorted(ids).clip(max=len(self.ids) - 1) for ids in answers]
        return self.subset.recall([at[self.ids[at] == ids] for at, ids in zip(places, answers, strict=True)], 10)


def _parameters(peer: Faiss, bitmap: Any, listed: Any) -> Iterator[tuple[Any, Any]]:
    """A faiss index and its search parameters, for each effort from the cheapest up."""
    faiss = peer.faiss
    if isinstance(peer, IvfPq):
        for nprobe in peer.knobs(10)["nprobe"].values:
            lists = faiss.SearchParametersIVF(sel=bitmap, nprobe=nprobe)
            parameters = faiss.IndexRefineSearchParameters(k_factor=4, base_index_params=lists)
            yield peer.refined(peer.index, 4), parameters
    elif isinstance(peer, Hnsw):
        for ef in peer.knobs(10)["efSearch"].values[4:]:
            yield peer.index, faiss.SearchParametersHNSW(sel=bitmap, efSearch=ef)
    else:  # given a list, Flat reads just those rows
        yield peer.index, faiss.SearchParameters(sel=listed)


def with_selector(peers: list[Faiss], allowed: Allowed) -> dict[str, list[Trial]]:
    """Each peer's settings on either side of RECALL. One that falls behind an earlier peer is given up."""
    faiss, queries = peers[0].faiss, peers[0].split(allowed.subset.test)
    bits = np.packbits(np.isin(np.arange(peers[0].rows), allowed.ids), bitorder="little")
    selectors = faiss.IDSelectorBitmap(bits), faiss.IDSelectorArray(allowed.ids)
    found: dict[str, list[Trial]] = {}
    for peer in peers:
        trials, best = [], min((pair[-1].seconds for pair in found.values()), default=np.inf)
        for index, parameters in _parameters(peer, *selectors):
            search = peer.caller(index, 10, parameters)
            run = one_by_one(search, queries, budget=0.5)
            trials.append(Trial(search, allowed.recall(run.answers), run.mean))
            if trials[-1].recall >= RECALL or run.mean > 1.5 * best:
                break
        if pair := bracket(trials, RECALL):
            found[peer.name] = pair
    return found
