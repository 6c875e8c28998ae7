"""From a query's numbers to what the other stages need of it."""

from jlann._simd import Floats, subroutine
from jlann._stages.bucket.fingerprints import fetch_chain, hash_of
from jlann._stages.common.predicate import Predicate
from jlann._stages.common.storage import SPARSE
from jlann._stages.project.frame import is_own_code, key_map, to_working
from jlann._stages.project.rotation import project
from jlann._stages.rerank.codes4 import codes4_query
from jlann._stages.rerank.queries import Extras, query_at
from jlann._stages.scan.simhash import hamming_tables
from jlann._stages.scan.tables import sum_tables
from jlann._stages.state.plan import Plan
from jlann._stages.state.prepared import PreparedQuery
from jlann._stages.state.scratch import Scratch


@subroutine
def project_query(
    plan: Plan, scratch: Scratch, queries: Floats, extras: Extras, predicate: Predicate, i: int
) -> PreparedQuery:
    frame, projector, vectors = plan.model.space.frame, plan.model.space.projector, plan.vectors
    values = queries[i * frame.dim : (i + 1) * frame.dim]
    query = query_at(vectors, frame.metric, values, extras, i, scratch.marks, scratch.spare[0])
    hashed = hash_of(values[: 0 if vectors.format == SPARSE else frame.dim], query.entries, scratch.residual)
    fetch_chain(plan.fingerprints, hashed)

    w, y = scratch.working[: len(frame.mean)], scratch.projected[: projector.bits]
    square = to_working(frame, values, True, w)
    if len(extras.projected):
        y[:] = extras.projected[i]
    else:
        project(projector, w, y, scratch.spare)
    room = scratch.queue.tables
    tables = hamming_tables(y, scratch.spare[0], room) if plan.model.router.key_bits else sum_tables(y, room)
    bit_tables = scratch.tables[:0]
    if is_own_code(frame):
        padded = scratch.spare[0][: len(w)]
        padded[: frame.dim] = values
        padded[frame.dim :] = 0
        bit_tables = hamming_tables(padded, padded, scratch.tables).entries
    codes4 = codes4_query(plan.codes4, w, square, scratch.spare, scratch.codes4)
    gain, shift = key_map(frame, values, query.square)
    return PreparedQuery(
        query,
        hashed,
        w,
        square,
        y,
        tables,
        bit_tables,
        codes4,
        gain,
        shift,
        vectors.rows.count,
        plan.hidden,
        predicate,
        plan.model.is_paged,
    )
