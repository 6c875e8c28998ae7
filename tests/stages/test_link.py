"""The link stage's kernels against a few lines of numpy."""

import numpy as np
import pytest

from jlann._simd import FloatRows, Floats, kernel
from jlann._stages.common.metric import L2
from jlann._stages.common.storage import FLOAT32, Store
from jlann._stages.link.graph import NO_GRAPH, Graph
from jlann._stages.rerank.narrow import ERROR, NarrowRows, narrow_product, narrow_query
from jlann._stages.link.prune import Pruner, link_forwards
from jlann._stages.project.frame import Frame


@kernel
def products(narrow: NarrowRows, v: Floats, square: float, spare: FloatRows, out: Floats) -> None:
    query = narrow_query(narrow, v, square, spare, spare[2])
    for row in range(len(out)):
        out[row] = narrow_product(narrow, query, row)[0]


@pytest.mark.parametrize("dim", [64, 384])
def test_narrow_products_are_unbiased_and_as_noisy_as_they_claim(dim):
    rng = np.random.default_rng(0)
    working = (rng.normal(size=(2001, dim)) * rng.uniform(0.1, 3, (2001, 1))).astype(np.float32)
    v, narrow, found = working[-1], NarrowRows.empty(dim, 2000, rng), np.empty(2000, np.float32)
    narrow.codes.base[:], narrow.factors.base[:] = narrow.encode(Frame(L2, dim, np.zeros(dim), 1.0), working[:-1])
    width = narrow.rotation.bits
    products(narrow, v, float(v @ v), np.zeros((3, width), np.float32), found)
    errors = (found - working[:-1] @ v) / (ERROR * np.linalg.norm(working[:-1], axis=1) * (v @ v / width) ** 0.5)
    assert abs(errors.mean()) < 0.1
    assert errors.std() == pytest.approx(1, abs=0.1)


def test_a_candidate_is_linked_unless_a_nearer_link_leads_its_way():
    points = np.random.default_rng(0).normal(size=(41, 48)).astype(np.float32)
    squares, kept = np.square(points[:, None] - points).sum(axis=2), []
    for most, leeway in ((26, 1), (14, 1.2)):
        for row in np.argsort(squares[0])[1:]:
            if len(kept) < most and row not in kept and (leeway * squares[row, kept] > squares[0, row]).all():
                kept.append(row)
    graph, vectors = Graph.unlinked(41, NO_GRAPH.narrow), Store.of(FLOAT32, 48, points.view(np.uint8))
    pruner = Pruner.of(graph, vectors, Frame(L2, 48, np.zeros(64), 1.0))
    link_forwards(pruner, np.zeros(1, np.int64), np.r_[-1, 1:41].astype(np.int64)[None])
    assert graph.copy_links()[0].tolist() == kept + [-1] * (32 - len(kept))
