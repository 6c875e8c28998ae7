import numpy as np
import pytest

from jlann._stages.common.metric import COSINE, L2
from jlann._stages.project.frame import Frame


@pytest.mark.parametrize("metric", [COSINE, L2])
def test_a_bulk_of_copies_leaves_the_other_rows_at_about_unit_size(metric):
    rows = np.random.default_rng(0).normal(size=(100, 20)).astype(np.float32)
    frame = Frame.fit(metric, np.vstack([rows, rows[:1].repeat(3000, axis=0)]))
    assert 0.3 < np.median(np.linalg.norm(frame.apply(rows), axis=1)) < 3
