"""Why a search did or did not return a row, found out by other searches of the same snapshot."""

from typing import Any

import numpy as np

from jlann._base.inputs import counted
from jlann._search.hits import Hits
from jlann._search.searcher import Question, SnapshotSearcher
from jlann._segment.request import DEFAULT_RECALL, Request

_RECALLS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999)  # tried in turn on a row that was missed
_EXACT = Request(1, 1.0)


class Explanation:
    """Of one checked query, under one filter."""

    def __init__(self, searcher: SnapshotSearcher, query: Any, question: Question) -> None:
        assert not isinstance(question.where, list)
        self._searcher, self._query, self._question = searcher, query, question
        self._view, self._k = question.view(searcher.snapshot), question.request.k
        self.work = self._view.segment.explain(self._view, question.where, question.request, query)

    def reason(self, id: np.ndarray) -> str:
        """A sentence about the row of one id."""
        return f"The id {id.item(0)!r} {self._fate(id)}."

    def _fate(self, id: np.ndarray) -> str:
        if not self._searcher.has(id)[0]:
            return "is not in the index"
        if obstacle := self._obstacle(id):
            return f"was filtered out: {obstacle}"
        if rank := _rank(id, hits := self._asked(self._question.request)):
            return f"was returned at rank {rank}, at distance {hits.distances[rank - 1]:.6g}"
        true, distance = self._asked(Request(self._k, 1.0)), self._hits(Question(_EXACT, id)).distances[0]
        if rank := _rank(id, true):
            return f"is true neighbour {rank}, but was missed {self._stage(id)}; {self._remedy(id)}"
        if self._question.group_by is not None and (why := self._in_its_group(id, true)):
            return f"was not returned: {why}"
        last = true.distances[-1]
        relation = "tied with" if distance == last else "further than"
        return f"was not returned: at distance {distance:.6g} it is {relation} neighbour {len(true.ids)}, at {last:.6g}"

    def _obstacle(self, id: np.ndarray) -> str | None:
        snapshot, question = self._searcher.snapshot, self._question
        if snapshot.find(id)[0] not in question._replace(exclude=None).view(snapshot).rows:
            return "it is not among those allowed"
        if not question._replace(allow=id).view(snapshot).count:
            return "it is among those excluded"
        return None if len(self._hits(Question(_EXACT, id, where=question.where)).ids) else "its fields fail the filter"

    def _in_its_group(self, id: np.ndarray, true: Hits) -> str | None:
        field = str(self._question.group_by)
        own, *others = (record[field] for record in self._searcher.records(np.concatenate([id, true.ids]), [field]))
        if own is None:
            return f"it has no {field!r} to be grouped by"
        return f"the nearest row with its {field!r} is {true.ids.item(others.index(own))!r}" if own in others else None

    def _stage(self, id: np.ndarray) -> str:
        """With `probes=`, next to nothing is lost in the scan, so a row that it finds was in the buckets probed."""
        work = self.work
        if "documents_reranked" in work:
            return f"among the candidates: its encoding was not one of the {work['documents_reranked']:,} reranked"
        if not (probed := work["buckets_probed"]):
            return "in the inverted lists: the search ended before it was scored"
        if _rank(id, self._asked(Request(self._k, DEFAULT_RECALL, probes=probed))):
            return "in the scan: its code made it seem too far to be reranked"
        links = ", and the links from there did not bring it in" * bool(work["linked_rows_scored"])
        return f"in routing: it is outside the {counted(probed, 'bucket')} probed{links}"

    def _remedy(self, id: np.ndarray) -> str:
        _, asked, probes, delta = self._question.request
        for recall in _RECALLS:
            if (recall > asked or probes or delta) and _rank(id, self._asked(Request(self._k, recall))):
                return f"recall={recall} finds it"
        return "recall=1.0 finds it"

    def _asked(self, request: Request) -> Hits:
        return self._hits(self._question._replace(request=request))

    def _hits(self, question: Question) -> Hits:
        ids, distances = self._searcher.search(self._query, question)
        return Hits(ids[0], distances[0])


def _rank(id: np.ndarray, hits: Hits) -> int:
    """From 1, or 0 if it is not there."""
    return int(np.argmax(found)) + 1 if (found := hits.ids == id[0]).any() else 0
