"""The link stage's kernels against a few lines of numpy."""

import numpy as np
import pytest

from jlann._simd import FloatRows, Floats, Ints, kernel
from jlann._stages.common.metric import COSINE, L2
from jlann._stages.common.storage import FLOAT32, Store
from jlann._stages.link.graph import BACKLINKS, DEGREE, Graph
from jlann._stages.link.prune import Pruner, add_links, choose_links
from jlann._stages.project.frame import Frame
from jlann._stages.rerank.codes4 import NO_CODES4, Codes4, code4_keys, codes4_query, row_as_query


@kernel
def keys(codes4: Codes4, v: Floats, square: float, spare: FloatRows, rows: Ints, out: FloatRows) -> None:
    """For each row: its key under ip, its squared length, and its squared distance from row 0."""
    query, first = codes4_query(codes4, v, square, spare, spare[2]), row_as_query(codes4, 0, spare[3])
    code4_keys(first, rows, False, out[2], out[1])
    code4_keys(query, rows, True, out[0], out[1])


def narrowed(working, metric=L2, mean=0.0):
    dim = working.shape[1]
    codes4 = Codes4.empty(dim, len(working), np.random.default_rng(0))
    codes4.codes.base[:] = codes4.encode(Frame(metric, dim, np.full(dim, mean), 1.0), working)
    return codes4


def measured(codes4, v):
    rows, found = np.arange(len(codes4), dtype=np.int32), np.empty((3, len(codes4) + 16), np.float32)
    keys(codes4, v, float(v @ v), np.zeros((4, codes4.rotation.bits), np.float32), rows, found)
    return found[:, : len(rows)]


@pytest.mark.parametrize("dim", [64, 384])
def test_4_bit_products_are_unbiased_and_as_noisy_as_they_claim(dim):
    rng = np.random.default_rng(0)
    working = (rng.normal(size=(2001, dim)) * 10 ** rng.uniform(-6, 6, (2001, 1))).astype(np.float32)
    v, working = working[-1], working[:-1]
    codes4, lengths = narrowed(working), np.linalg.norm(working, axis=1)
    ip_keys, squares, _ = measured(codes4, v)
    has_form = squares > 0
    errors = ((ip_keys / -2 - working @ v) / (codes4.error * lengths * np.linalg.norm(v)))[has_form]
    assert has_form.mean() > 0.99
    assert abs(errors.mean()) < 0.1
    assert errors.std() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(squares[has_form], lengths[has_form] ** 2, rtol=1e-4)


def test_two_4_bit_codes_give_their_distance():
    working = np.random.default_rng(0).normal(size=(500, 256)).astype(np.float32)
    _, squares, apart = measured(narrowed(working), working[0])[:, 1:]
    np.testing.assert_allclose(apart[squares > 0], np.square(working[1:] - working[0]).sum(1)[squares > 0], rtol=0.05)


def test_the_mean_and_a_zero_vector_under_cosine_have_no_4_bit_code():
    working = np.float32([np.zeros(64), np.full(64, -0.125), np.arange(64)])
    assert (measured(narrowed(working, COSINE, mean=0.125), working[2])[1] > 0).tolist() == [False, False, True]


def pruner_of(points, codes4=NO_CODES4):
    vectors = Store.of(FLOAT32, 64, points.view(np.uint8))
    return Pruner.of(Graph.unlinked(len(points)), codes4, vectors, Frame(L2, 64, np.zeros(64), 1.0))


def pruned(points, most):
    squares, kept = np.square(points[:, None] - points).sum(axis=2), []
    for row in 1 + np.argsort(squares[0, 1:]):
        if len(kept) < 3 or (len(kept) < most and (1.05 * squares[row, kept] > squares[0, row]).all()):
            kept.append(row)
    return kept


@pytest.mark.parametrize("in_a_dense_spot", [False, True])
def test_a_candidate_is_linked_unless_a_nearer_link_leads_its_way(in_a_dense_spot):
    points = np.random.default_rng(0).normal(size=(41, 64)).astype(np.float32) + 100 * in_a_dense_spot
    points[40] = points[0]  # a copy of the row must not rule out the rest
    pruner = pruner_of(points, narrowed(points) if in_a_dense_spot else NO_CODES4)
    chosen, kept = np.empty((1, 32), np.int32), pruned(points, 32)
    choose_links(pruner, np.zeros(1, np.int32), np.r_[-1, 1:41, 1:41].astype(np.int32)[None], chosen)
    assert 3 < len(kept) < 32
    assert chosen[0].tolist() == kept + [-1] * (32 - len(kept))


def test_links_are_added_once_each_and_pruned_only_when_they_overflow():
    points = np.random.default_rng(0).normal(size=(60, 64)).astype(np.float32)
    pruner = pruner_of(points)
    for last, expected in ((20, range(1, 20)), (DEGREE + 1, range(1, DEGREE + 1)), (60, pruned(points, 27))):
        add_links(pruner, np.zeros(1, np.int32), np.array([0, last - 1]), np.arange(1, last, dtype=np.int32))
        assert pruner.graph.links.base.view(np.int32)[0].tolist() == [*expected] + [-1] * (DEGREE - len(expected))


def test_later_rows_are_linked_back_in_the_overlay_and_the_built_links_never_change():
    built = Graph.unlinked(100, on_disk=True)
    built.links.base.flags.writeable = False
    chosen = np.c_[np.zeros(20), np.arange(1, 21), np.full(20, -1)].astype(np.int32)
    built.appended(chosen[::-1] + 30, 120)  # as a write that is then interrupted would
    interrupted = built.appended(chosen[:5], 120)
    interrupted.appended(chosen[::-1] + 30, 125)
    graph = interrupted.appended(chosen[5:], 120)
    assert graph.links.base is built.links.base
    for one in (graph, Graph.of(np.vstack(graph.links.parts()).view(np.int32), 100, 120)):
        assert one.backlinks[0].tolist() == list(range(100, 100 + BACKLINKS))
        assert one.backlinks[1:21, 0].tolist() == list(range(100, 120))
        assert np.count_nonzero(one.backlinks) == BACKLINKS + 20
