"""What `info` and `explain` say."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jlann._index.planning import Request, plan_for
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._simd import TARGET
from jlann._stages.common.storage import FORMATS, SCALED
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.state.scratch import BLOCKS, BUCKETS, LINKED, POSTED, VECTORS, WORK


def info(snapshot: Snapshot) -> dict[str, Any]:
    vectors, fitted = snapshot.vectors, snapshot.fitted
    facts = {"count": snapshot.ids.live, **asdict(snapshot.options), "ids": snapshot.ids.kind}
    facts.update(stored_as="int8" if vectors.format == SCALED else FORMATS[vectors.format])
    facts.update(removed=snapshot.ids.count - snapshot.ids.live, bucket_count=0, buckets_per_point=0, index_bytes=0)
    facts.update(linked=False)
    if fitted:
        model = fitted.model
        facts.update(reduce_to=model.space.projector.reduce_to, bucket_count=model.router.count)
        _, lists, fingerprints, outliers, narrow, graph = fitted.stages
        facts.update(buckets_per_point=model.copies, linked=len(graph) > 0)
        parts = lists, outliers.lists, model.stored_centres, fingerprints, narrow, graph
        facts.update(index_bytes=sum(part.nbytes for part in parts))
    return {**facts, "vector_bytes": vectors.nbytes, "simd": TARGET.level}


def explain(snapshot: Snapshot, view: View, request: Request, query: Any) -> dict[str, Any]:
    exact, block_bytes, work = True, 0, [0] * len(WORK)
    if view.count:
        plan = plan_for(snapshot, view, request, 1)
        rows, distances = np.empty((1, plan.k), np.int64), np.empty((1, plan.k), np.float32)
        work = plan.run(query, rows, distances).tolist()
        if not isinstance(plan, ExactPlan):
            exact, block_bytes = False, plan.lists.packed.data.shape[1]
    return {
        "exact": exact,
        "buckets_probed": work[BUCKETS],
        "codes_scanned": work[BLOCKS] * BLOCK,
        "bytes_scanned": work[BLOCKS] * block_bytes + work[POSTED],
        "linked_rows_scored": work[LINKED],
        "vectors_reranked": work[VECTORS],
    }
