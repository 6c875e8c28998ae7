"""Each stage's kernel against a few lines of numpy."""

import numpy as np
import oracle
import pytest

import jlann
from jlann._simd import Bytes, Doubles, Floats, Ints, kernel, store, to_float
from jlann._stages.bucket.cluster import Clusters, Means, router_order
from jlann._stages.bucket.route import BREADTH, NO_PARENTS, Queue, Router, start, take
from jlann._stages.bucket.split import split, split_evenly
from jlann._stages.common.heap import clear_heap, offer, sort_heap
from jlann._stages.common.ranking import PADDING, clear_ranking, keep_best, offer_to, sort_ranking
from jlann._stages.project.rotation import Projector, draw_signs
from jlann._stages.scan.blocks import Blocks
from jlann._stages.scan.cosines import plausible_cosines, proven_cosines
from jlann._stages.scan.simhash import hamming_tables, line_above
from jlann._stages.scan.tables import block_sums, estimates, sum_tables


@kernel
def scan_block(block: Bytes, y: Floats, hamming: bool, room: Bytes, sums: Floats, scores: Floats) -> None:
    tables = hamming_tables(y, y, room) if hamming else sum_tables(y, room)
    products = to_float(block_sums(block, tables.entries, block)) * tables.step + tables.origin
    store(sums, 0, products)
    store(scores, 0, estimates(block, products))


@kernel
def line(cosines: Floats, half: int, near: float, out: Doubles) -> None:
    out[0], out[1] = line_above(cosines, half, near)


@kernel
def visit(router: Router, y: Floats, queue: Queue, order: Ints, scores: Floats) -> None:
    start(router, y, sum_tables(y, queue.tables), queue, BREADTH)
    for i in range(len(order)):
        order[i], scores[i] = take(router, y, queue)


@kernel
def smallest(values: Doubles, keys: Doubles, items: Ints) -> None:
    clear_heap(keys, items)
    for i in range(len(values)):
        offer(keys, items, values[i], i)
    sort_heap(keys, items)


@kernel
def ranked(values: Doubles, order: Ints, keys: Doubles, items: Ints, kept: int) -> None:
    size = len(keys) - PADDING
    clear_ranking(keys, items, size)
    for i in range(len(order)):
        offer_to(keys, items, size, values[order[i]], order[i])
    if kept < size:
        keep_best(keys, items, size, kept)
    sort_ranking(keys, items, kept)


def visited(router, y):
    """All the buckets in turn, and their scores."""
    order, scores = np.empty(router.count + 1, np.int32), np.empty(router.count + 1, np.float32)
    visit(router, y, Queue.of(router.count, len(y)), order, scores)
    assert sorted(order) == list(range(-1, router.count))
    assert order[-1] == -1
    return order[:-1], scores[:-1]


def scanned(block, y, hamming=False):
    sums, scores = np.empty(32, np.float32), np.empty(32, np.float32)
    scan_block(block, y.copy(), hamming, np.empty(4 * len(y), np.uint8), sums, scores)
    return sums, scores


@pytest.mark.parametrize("dim", [64, 192, 832])
def test_the_rotation_is_orthogonal_and_spreads_every_coordinate(dim):
    rotation = Projector.of(dim, draw_signs(dim, dim, 1.5, np.random.default_rng(0)))
    matrix = rotation.apply(np.eye(dim, dtype=np.float32))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5)
    assert np.abs(matrix).max() < 7 / dim**0.5
    np.testing.assert_allclose(rotation.undo(matrix), np.eye(dim), atol=1e-5)


def test_a_reduction_keeps_lengths_on_average():
    projected = Projector.of(100, draw_signs(512, 100, 1.5, np.random.default_rng(0))).apply(
        np.eye(512, dtype=np.float32)
    )
    assert np.square(projected).sum(axis=1).mean() == pytest.approx(1, abs=1e-4)
    assert not projected[:, 100:].any()


@pytest.mark.parametrize("bits", [64, 320, 4096])
def test_the_scan_sums_what_the_signs_say(bits):
    rng = np.random.default_rng(bits)
    signs, y = rng.random((32, bits)) < 0.5, rng.normal(size=bits).astype(np.float32)
    signs[0], signs[1] = y > 0, y <= 0
    loose = np.hstack([np.zeros((32, 8), np.uint8), np.packbits(signs, axis=1, bitorder="little")])
    blocks, slots = Blocks.empty(1, bits), np.arange(32)
    blocks.put(slots, loose, slots.astype(np.int32))
    assert (blocks.get(slots) == loose).all()
    assert (scanned(blocks.data[0], y, hamming=True)[0] == (signs != (y > 0)).sum(axis=1)).all()
    rounding = np.abs(y).reshape(-1, 4).sum(axis=1).max() / 31 * (bits / 4 / 12) ** 0.5
    np.testing.assert_allclose(scanned(blocks.data[0], y)[0], np.where(signs, y, -y).sum(axis=1), atol=5 * rounding)


@pytest.mark.parametrize("near", [-np.inf, 0.1, 0.5, 0.97, 2])
@pytest.mark.parametrize("bits", [64, 100, 1024])
def test_the_line_that_rules_out_blocks_never_falls_below_a_cosine(bits, near):
    for table in (plausible_cosines(bits, -0.1), plausible_cosines(bits, 4), proven_cosines(bits, 1e-4)):
        cosines, drawn = table[: len(table) // 2], np.empty(2)
        half = len(cosines) // 2
        line(table, half, near, drawn)
        clearance = drawn[0] + drawn[1] * np.minimum(np.arange(len(cosines)), half) - cosines
        assert 0 <= clearance.min() < 1e-5


@pytest.mark.parametrize(("dim", "reduce_to"), [(256, 128), (256, 256), (120, 128), (100, 192), (64, 256)])
def test_estimates_are_unbiased_and_as_noisy_as_they_claim(dim, reduce_to, tmp_path):
    vectors = np.random.default_rng(0).normal(size=(3000, dim)).astype(np.float32)
    jlann.Index.build(vectors, "l2", reduce_to=reduce_to).save(tmp_path / "index")
    snapshot = jlann.load(tmp_path / "index")._collection.snapshot
    model, lists = snapshot.segment.fitted.model, snapshot.segment.fitted.lists
    working, projected = model.space.apply(snapshot.rows.take(np.arange(3000)))
    errors = []
    for bucket, centre in enumerate(model.centres.view(np.float16)):
        block, v, y = lists.packed.data[lists.starts[bucket]], working[bucket], projected[bucket]
        rows = lists.packed.rows[32 * lists.starts[bucket] :][:32]
        gap, scales = (
            np.square(v - centre).sum(),
            (block[128:192].view(np.uint16).astype(np.uint32) << 16).view(np.float32),
        )
        error = scanned(block, y)[1] + gap - np.square(working[rows] - v).sum(axis=1)
        errors += list(error[rows >= 0] / (-scales[rows >= 0] * model.sign_error * gap**0.5))
    assert abs(np.mean(errors)) < 0.15
    assert np.std(errors) == pytest.approx(1, abs=0.1)
    assert (model.sign_error < (1 - 2 / np.pi) ** 0.5 - 0.01) == (dim < reduce_to)  # that of plain signs


@pytest.mark.parametrize(("planes", "noise"), [(1, 0.76), (2, 0.37)])
@pytest.mark.parametrize("shift", [0, 3], ids=["loose groups", "tight groups"])
def test_the_routers_scores_ascend_and_are_as_exact_as_its_planes_allow(planes, noise, shift):
    rng = np.random.default_rng(0)
    centres, y = np.split((rng.normal(size=(1101, 256)) + shift * rng.normal(size=256)).astype(np.float32), [1100])
    order, scores = visited(Router.of(centres, NO_PARENTS, np.zeros(1100), planes, inner=False), y[0])
    errors = scores - np.square(centres - y).sum(axis=1)[order]
    assert (np.diff(scores) >= 0).all()
    assert np.std(errors) == pytest.approx(2 * noise * 256**0.5, rel=0.15)  # whatever the shift
    assert abs(np.mean(errors)) < 0.2 * np.std(errors)


@pytest.mark.parametrize("inner", [False, True])
def test_parents_lead_to_the_best_centres_first_and_in_the_end_to_all(inner):
    centres, queries = np.split(oracle.clustered(9040, 64), [9000])
    order, firsts = router_order(centres, np.random.default_rng(0))
    router = Router.of(centres[order], firsts, np.zeros(9000), planes=2, inner=inner)
    best = np.argsort(oracle.distances(centres[order], queries, "ip" if inner else "l2"), axis=1)[:, :5]
    assert len(firsts) > 100
    assert np.mean([np.isin(some, visited(router, y)[0][:40]) for some, y in zip(best, queries, strict=True)]) > 0.93


def test_the_router_tells_apart_the_centres_of_small_clumps_that_lie_far_apart():
    rng = np.random.default_rng(0)
    centres = (np.repeat(30 * rng.normal(size=(40, 64)), 10, axis=0) + rng.normal(size=(400, 64))).astype(np.float32)
    router = Router.of(centres, NO_PARENTS, np.zeros(400), planes=2, inner=False)
    assert [visited(router, centre)[0][0] for centre in centres] == list(range(400))


@pytest.mark.parametrize("wild", [0, 1e5])
def test_points_are_filed_under_their_nearest_centres(wild):
    points = oracle.clustered(6000, 64)
    centres = Means(points[:4000], 300, np.random.default_rng(0)).survivors()
    centres[::32] += wild
    labels, table = Clusters.of(centres).assign(points[4000:], 2), oracle.distances(centres, points[4000:], "l2")
    assert (labels[:, 0] == table.argmin(axis=1)).mean() > 0.97
    assert (labels[:, 0] != labels[:, 1]).all()


def test_simhash_buckets_come_by_hamming_distance_with_uncertain_bits_first():
    y = np.random.default_rng(0).normal(size=64).astype(np.float32)
    flipped = (visited(Router.simhash(11), y)[0][:, None] >> np.arange(11) & 1) != (y[:11] > 0)
    assert (np.diff(flipped @ np.square(y[:11])) > -1e-5).all()


@pytest.mark.parametrize(
    "points", [oracle.clustered(1000, 32), np.ones((1000, 32), np.float32)], ids=["blobs", "equal"]
)
def test_splits_fill_every_bucket(points):
    rng = np.random.default_rng(0)
    assert set(split(points, 37, rng)) == set(range(37))
    assert np.bincount(split_evenly(points, 32, rng)).tolist() == [32] * 31 + [8]


def test_the_heap_keeps_the_smallest_and_breaks_ties_by_row():
    values, keys, items = (
        np.random.default_rng(0).integers(0, 50, 500).astype(float),
        np.empty(37),
        np.empty(37, np.int32),
    )
    smallest(values, keys, items)
    assert (items == np.argsort(values, kind="stable")[:37]).all()


@pytest.mark.parametrize(("size", "kept"), [(1, 1), (10, 3), (16, 16), (17, 17), (100, 100), (128, 128), (129, 129)])
def test_a_ranking_keeps_the_smallest_and_breaks_ties_by_row_in_any_order(size, kept):
    rng = np.random.default_rng(size)
    values = np.r_[rng.integers(-20, 20, 500), -np.inf, -np.inf, np.inf]
    keys, items = np.empty(size + PADDING), np.empty(size + PADDING, np.int32)
    ranked(values, rng.permutation(len(values)).astype(np.int32), keys, items, kept)
    assert items[:kept].tolist() == np.argsort(values, kind="stable")[:kept].tolist()
    assert keys[:kept].tolist() == np.sort(values)[:kept].tolist()


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_a_long_exact_list_is_right_even_where_a_sample_of_the_rows_misleads(metric):
    vectors, queries = oracle.clustered(4000, 24), oracle.clustered(16, 24, seed=1)
    vectors[::20][:40] = 2 * queries[0] if metric == "ip" else queries[0]  # k = 160 looks at every 20th row first
    vectors[1:400:2] = queries[1]
    ids, found = jlann.Index.build(vectors, metric).search(queries, 160, recall=1.0)
    table = oracle.distances(vectors, queries, metric)
    assert oracle.recall_of(ids, table.round(9)) == 1
    np.testing.assert_allclose(found, np.sort(table)[:, :160], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("metric", oracle.METRICS)
@pytest.mark.parametrize("dim", [3, 45, 130])
@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.uint8, np.int8])
def test_exact_distances_for_every_storage_format(metric, dim, dtype):
    vectors = (oracle.clustered(1200, dim) * 20 + (100 if dtype == np.uint8 else 0)).astype(dtype)
    index, queries = jlann.Index.build(vectors, metric), oracle.clustered(40, dim, seed=1) * 20
    assert index.info()["stored_as"] == np.dtype(dtype).name
    table = oracle.distances(vectors, queries, metric)
    for count in (1, 40):  # row by row, and behind matrix products
        ids, found = index.search(queries[:count], 7, recall=1.0)
        tolerance = {"rtol": 1e-4, "atol": 1e-7 * np.abs(table).max()}
        np.testing.assert_allclose(found, np.sort(table[:count])[:, :7], **tolerance)
        np.testing.assert_allclose(found, np.take_along_axis(table[:count], ids, axis=1), **tolerance)
