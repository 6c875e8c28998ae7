"""What the stages know of one query."""

import math
from typing import NamedTuple

from jlann._simd import Bytes, Floats, inline
from jlann._stages.common.bitmap import has
from jlann._stages.common.metric import IP
from jlann._stages.common.predicate import Predicate, is_active, rejects
from jlann._stages.project.frame import working_limit
from jlann._stages.rerank.codes4 import Codes4Query
from jlann._stages.rerank.distances import Query
from jlann._stages.scan.tables import Tables

RESOLUTION = 2.0**-20  # how far float32 may move a working or projected vector, as a share of its length


class PreparedQuery(NamedTuple):
    query: Query
    hashed: int  # its fingerprint
    working: Floats
    square: float  # the working vector's squared length
    projected: Floats
    tables: Tables
    bit_tables: Bytes  # for rows that are their own codes, or else empty
    codes4: Codes4Query
    gain: float  # see `key_map`
    shift: float
    row_count: int  # of the rows that exist for this search; a writer may be filing later ones
    hidden: Bytes  # a bitmap of the rows that are removed or filtered out
    predicate: Predicate
    is_paged: bool  # see `Model`


@inline
def is_visible(prepared: PreparedQuery, row: int) -> bool:
    """Whether the search may return a row that exists."""
    return not (has(prepared.hidden, row) or (is_active(prepared.predicate) and rejects(prepared.predicate, row)))


@inline
def limit_for(prepared: PreparedQuery, key: float) -> float:
    """The working key above which no row beats `key`, even one too near for working vectors to resolve."""
    limit = working_limit(prepared.query.metric, key, prepared.gain, prepared.shift)
    if limit == -math.inf:
        return limit
    if prepared.query.metric == IP:
        return limit + RESOLUTION * abs(limit)
    return (math.sqrt(max(limit, 0.0)) + RESOLUTION * math.sqrt(prepared.square)) ** 2
