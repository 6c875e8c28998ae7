"""`query`: one page of a ranking, perhaps grouped or diversified, as whole rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata import Fields
from jlann._metadata.filters import both, parse
from jlann._search.ranking import DEEP, SHALLOW, Ranking, Tier


@dataclass(frozen=True, init=False)
class Row:
    """One result of `query`.

    score: higher is better. It is minus the distance for a vector, BM25 for words, and from 0 to 1 for both.
    distance: exact, or None for a query without a vector.
    fields: by name, with None for those that the row lacks.
    """

    id: Any
    score: float
    distance: float | None
    fields: dict[str, Any]

    def __init__(self, id: Any, score: float, distance: float | None, fields: dict[str, Any]) -> None:
        own = self.__dict__  # which takes half the time of a frozen dataclass's own way
        own["id"], own["score"], own["distance"], own["fields"] = id, score, distance, fields


Row.__module__ = "jlann"  # so that pickles do not name a private module


class Page(NamedTuple):
    """Which part of a ranking is wanted, and in what form."""

    k: int
    offset: int
    diversity: float
    group_by: str | None
    per_group: int
    names: list[str]  # of the fields to return


def answer(ranking: Ranking, page: Page, fields: Fields) -> list[Row]:
    ranker, stop, groups = ranking.ranker, page.offset + page.k, None
    if page.group_by is not None:
        groups = _Groups(ranking, page.group_by, fields)
        tiers = groups.leaders()
    elif page.diversity or ranking.is_fused:
        tiers = ranking.tiers(DEEP)
    else:
        tiers = ranking.tiers(stop if ranking.vector is None else SHALLOW)  # a search by words is exact

    parts, count = list[Tier](), 0
    for tier in tiers:
        parts.append(_diversified(ranking, tier, page.diversity, stop - count) if page.diversity else tier)
        if (count := count + len(tier.keys)) >= stop:
            break
    chosen = Tier.joined(parts)
    if page.offset or count > stop:
        chosen = chosen.taken(slice(page.offset, stop))
    if not len(chosen.keys):
        return []
    keys, scores, distances = groups.filled(chosen, page.per_group) if groups and page.per_group > 1 else chosen

    if ranking.is_fused and (unmeasured := np.isnan(distances)).any():
        distances[unmeasured] = ranker.distances(ranking.vector, keys[unmeasured])
    measured = [None] * len(keys) if ranking.vector is None else distances.tolist()
    return list(map(Row, ranker.ids(keys).tolist(), scores.tolist(), measured, ranker.records(keys, page.names)))


def _diversified(ranking: Ranking, tier: Tier, diversity: float, count: int) -> Tier:
    """The first rows by maximal marginal relevance: each has the best mix of its score and its gap to those before.

    A vector's scores are in the units of the gaps. Other scores have none, so both are then scaled from 0 to 1.
    """
    if len(tier.keys) < 2:
        return tier
    ranker, order, gaps, unit = ranking.ranker, [0], np.full(len(tier.keys), np.inf), None
    scores = tier.scores if ranking.text is None else tier.scores / (tier.scores[0] or 1)
    while len(order) < min(count, len(tier.keys)):
        distances = ranker.distances(ranker.vectors(tier.keys[order[-1:]]), tier.keys).astype(np.float64)
        unit = unit or (1.0 if ranking.text is None else np.ptp(distances) or 1.0)
        gaps = np.minimum(gaps, distances / unit)
        left = np.setdiff1d(np.arange(len(scores)), order, assume_unique=True)
        order.append(int(left[((1 - diversity) * scores + diversity * gaps)[left].argmax()]))
    return tier.taken(order)


class _Groups:
    """A ranking by the values of one field. Rows that lack it belong to no group."""

    def __init__(self, ranking: Ranking, name: str, fields: Fields) -> None:
        self._ranking, self._name, self._fields = ranking, name, fields
        self._members: dict[Any, tuple[Any, Tier, list[int]]] = {}  # by leader: the value, its tier, and places there

    def _passing(self, test: Any) -> Ranking:
        return self._ranking._replace(where=both(self._ranking.where, parse({self._name: test}, self._fields)))

    def leaders(self) -> Iterator[Tier]:
        """The best row of each group. Each tier leaves out the groups before it, so a large one holds nothing up."""
        seen, has_more = list[Any](), True
        while has_more:
            tier, has_more = self._passing({"$nin": seen}).best(DEEP)
            if seen:
                tier = self._ranking.following(tier, tier.keys[:0])
            places: dict[Any, list[int]] = {}
            for place, record in enumerate(self._ranking.ranker.records(tier.keys, [self._name])):
                places.setdefault(record[self._name], []).append(place)
            seen += places
            self._members.update({tier.keys[own[0]]: (value, tier, own) for value, own in places.items()})
            yield tier.taken([own[0] for own in places.values()])

    def filled(self, leaders: Tier, size: int) -> Tier:
        """Each leader, followed by the next best rows of its group."""
        groups = []
        for value, tier, places in map(self._members.__getitem__, leaders.keys):
            group = tier.taken(places)
            if len(places) < size:
                within = self._passing(value)
                group = Tier.joined([group, within.following(within.best(size)[0], group.keys)])
            groups.append(group.taken(slice(size)))
        return Tier.joined(groups)
