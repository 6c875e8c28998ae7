"""A few of an index's rows as one bucket, which a query scans whole.

The index's own buckets suit a narrow filter badly: each holds only a few of its rows, and a query that is far from them
has to visit nearly all. One scan costs the same for any query, and a fraction of measuring every row.
"""

import numpy as np

from jlann._calibration.stages import Stages
from jlann._fitting.passes import Passes
from jlann._stages.bucket.bands import ONE_BAND
from jlann._stages.bucket.fingerprints import Fingerprints
from jlann._stages.bucket.outliers import Outliers
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import Store
from jlann._stages.link.graph import NO_GRAPH
from jlann._stages.scan.codes import encode
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model

_CENTRED_ON = 64  # rows


def in_one_bucket(stages: Stages, vectors: Store, rows: np.ndarray) -> Stages:
    """Stages that know of these int32 rows alone. They need no fingerprints: a row's own code gives it distance 0."""
    space, bits = stages.model.space, stages.model.space.projector.bits
    some = space.frame.apply(vectors.take(rows[:: 1 + len(rows) // _CENTRED_ON]))
    centre, local = np.median(some, axis=0, keepdims=True), np.array([space.frame.metric != IP], np.uint8)
    model = Model.fitted(space, centre, np.zeros(1, np.float32), local, bits, 1, ONE_BAND)
    buckets = np.zeros((len(rows), 1), np.int32)
    lists, slots = Lists.laid_out(buckets, 1, bits)

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        lists.packed.put(slots[at], encode(model, working, projected, buckets[at]), rows[at])

    Passes(vectors, space, 1).run(file, rows)
    return Stages(model, lists, Fingerprints.none(), Outliers.none(bits), stages.codes4, NO_GRAPH)
