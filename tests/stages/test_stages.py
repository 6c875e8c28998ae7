"""Each stage's kernel against a few lines of numpy."""

import numpy as np
import oracle
import pytest

import jlann
from jlann._simd import Bytes, Doubles, Floats, Ints, kernel, store, to_float
from jlann._stages import codes
from jlann._stages.bucket.cluster import Clusters
from jlann._stages.bucket.route import Queue, Router, queue_for, start, take
from jlann._stages.bucket.split import split, split_evenly
from jlann._stages.heap import clear_heap, offer, sort_heap
from jlann._stages.links import Links
from jlann._stages.project import Projector, draw_signs
from jlann._stages.scan import estimates, hamming_tables, sum_tables, table_sums


@kernel
def scan_block(block: Bytes, y: Floats, hamming: bool, tables: Bytes, sums: Floats, scores: Floats) -> None:
    step, origin = 1.0, 0.0
    if hamming:
        hamming_tables(y, tables)
    else:
        step, origin = sum_tables(y, tables)
    products = to_float(table_sums(block, tables, block)) * step + origin
    store(sums, 0, products)
    store(scores, 0, estimates(block, products))


@kernel
def visit(router: Router, y: Floats, queue: Queue, order: Ints) -> None:
    start(router, y, queue)
    for i in range(len(order)):
        order[i] = take(router, queue)[0]


@kernel
def smallest(values: Doubles, keys: Doubles, items: Ints) -> None:
    clear_heap(keys, items)
    for i in range(len(values)):
        offer(keys, items, values[i], i)
    sort_heap(keys, items)


def scanned(block, y, hamming=False):
    sums, scores = np.empty(32, np.float32), np.empty(32, np.float32)
    scan_block(block, y.copy(), hamming, np.empty(4 * len(y), np.uint8), sums, scores)
    return sums, scores


@pytest.mark.parametrize("dim", [64, 192, 832])
def test_the_rotation_is_orthogonal_and_spreads_every_coordinate(dim):
    matrix = Projector.of(dim, draw_signs(dim, dim, 1.5, np.random.default_rng(0))).apply(np.eye(dim, dtype=np.float32))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5)
    assert np.abs(matrix).max() < 7 / dim**0.5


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
    blocks, slots = codes.Blocks.empty(1, bits), np.arange(32)
    blocks.put(slots, loose, slots.astype(np.int32))
    assert (blocks.get(slots) == loose).all()
    assert (scanned(blocks.data[0], y, hamming=True)[0] == (signs != (y > 0)).sum(axis=1)).all()
    rounding = np.abs(y).reshape(-1, 4).sum(axis=1).max() / 31 * (bits / 4 / 12) ** 0.5
    np.testing.assert_allclose(scanned(blocks.data[0], y)[0], np.where(signs, y, -y).sum(axis=1), atol=5 * rounding)


@pytest.mark.parametrize("reduce_to", [128, 256])
def test_estimates_are_unbiased_and_as_noisy_as_they_claim(reduce_to):
    vectors = np.random.default_rng(0).normal(size=(3000, 256)).astype(np.float32)
    snapshot = jlann.Index.build(vectors, "l2", reduce_to=reduce_to)._snapshot
    model, lists = snapshot.fitted.model, snapshot.fitted.lists
    working, projected = model.space.apply(vectors)
    errors = []
    for bucket, centre in enumerate(model.centres.view(np.float16)):
        block, v, y = lists.packed.data[lists.starts[bucket]], working[bucket], projected[bucket]
        rows = lists.packed.rows[32 * lists.starts[bucket] :][:32]
        gap, scales = (
            np.square(v - centre).sum(),
            (block[128:192].view(np.uint16).astype(np.uint32) << 16).view(np.float32),
        )
        error = scanned(block, y)[1] + gap - np.square(working[rows] - v).sum(axis=1)
        errors += list(error[rows >= 0] / (-scales[rows >= 0] * model.noise * gap**0.5))
    assert abs(np.mean(errors)) < 0.15
    assert np.std(errors) == pytest.approx(1, abs=0.1)


def test_the_router_gives_every_bucket_once_and_near_ones_first():
    centres, y = oracle.clustered(1100, 64), oracle.clustered(1, 64, seed=1)[0]
    router, order = Clusters.of(centres, 1.0).router, np.empty(1101, np.int32)
    visit(router, y, queue_for(router), order)
    assert order[-1] == -1
    assert sorted(order[:-1]) == list(range(1100))
    found = np.square(centres - y).sum(axis=1)[order[:-1]]
    assert (np.maximum.accumulate(found) - found).max() < 0.03 * np.median(found)


def test_simhash_buckets_come_by_hamming_distance_with_uncertain_bits_first():
    y, router, order = (
        np.random.default_rng(0).normal(size=64).astype(np.float32),
        Router.simhash(11),
        np.empty(2048, np.int32),
    )
    visit(router, y, queue_for(router), order)
    flipped = (order[:, None] >> np.arange(11) & 1) != (y[:11] > 0)
    assert len(set(order)) == 2048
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


def test_links_go_both_ways_between_buckets_and_keep_to_their_budget():
    buckets, sources, nearest = np.array([[0], [0], [1], [2]]), np.array([0, 3]), np.array([[1, 3, 2], [0, 2, -1]])
    links = Links.between(sources, nearest, buckets, budget=100)
    assert [list(some) for some in np.split(links.targets, links.starts[1:-1])] == [[3, 2], [], [3, 0], [0, 2]]
    assert Links.between(sources, nearest, buckets, budget=4).targets.tolist() == [3, 3, 0]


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
