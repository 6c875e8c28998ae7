"""What the stages know of one query."""

import math
from typing import NamedTuple

from jlann._simd import Bytes, Floats, inline
from jlann._stages.common.bitmap import has
from jlann._stages.common.metric import IP
from jlann._stages.common.predicate import Predicate, is_active, rejects
from jlann._stages.project.frame import working_limit
from jlann._stages.rerank.distances import Query
from jlann._stages.rerank.narrow import NarrowQuery
from jlann._stages.scan.tables import Tables

RESOLUTION = 2.0**-20  # how far float32 may move a working or projected vector, as a share of its length


class Probe(NamedTuple):
    query: Query
    hashed: int  # its fingerprint
    working: Floats
    square: float  # the working vector's squared length
    projected: Floats
    tables: Tables
    narrow: NarrowQuery
    gain: float  # see `key_map`
    shift: float
    row_count: int  # of the rows that exist for this search; a writer may be filing later ones
    hidden: Bytes  # a bitmap of the rows that are removed or filtered out
    predicate: Predicate


@inline
def is_visible(probe: Probe, row: int) -> bool:
    """Whether the search may return a row that exists."""
    return not (has(probe.hidden, row) or (is_active(probe.predicate) and rejects(probe.predicate, row)))


@inline
def limit_for(probe: Probe, key: float) -> float:
    """The working key above which no row beats `key`, even one too near for working vectors to resolve."""
    limit = working_limit(probe.query.metric, key, probe.gain, probe.shift)
    if limit == -math.inf:
        return limit
    if probe.query.metric == IP:
        return limit + RESOLUTION * abs(limit)
    return (math.sqrt(max(limit, 0.0)) + RESOLUTION * math.sqrt(probe.square)) ** 2
