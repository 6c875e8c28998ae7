import collections
import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from jlann.sketches import AMS, CountSketch
from jlann.sketches._hashes import cubes

both = pytest.mark.parametrize("kind", [AMS, CountSketch])
KEYS = {
    "consecutive": np.arange(300),
    "high bits": np.arange(-150, 150) << 55,
    "text": [f"key {i}" for i in range(300)],
}


def filled(kind, keys, counts=1, *, eps=0.2, delta=0.05, seed=0):
    sketch = kind(eps, delta, seed=seed)
    sketch.update(keys, counts)
    return sketch


def zipf_stream(length):
    return np.random.default_rng(0).zipf(1.3, length) * 7919 % 2**40


@both
@pytest.mark.parametrize("keys", KEYS.values(), ids=KEYS)
def test_the_second_moment_is_within_eps_and_each_row_has_the_variance_assumed(kind, keys):
    sketches = [filled(kind, keys, 3, seed=seed) for seed in range(150)]
    assert np.mean([abs(sketch.second_moment() / 2700 - 1) > 0.2 for sketch in sketches]) <= 0.05
    squares = np.concatenate([sketch._counters**2 for sketch in sketches]) / 2700
    rows = squares.mean(axis=1) if kind is AMS else squares.sum(axis=1)
    assert abs(rows.mean() - 1) < 4 * rows.std() / np.sqrt(len(rows))
    assert rows.var() == pytest.approx(2 / squares.shape[1], rel=0.35)


@both
@pytest.mark.parametrize(("eps", "delta"), [(0.3, 0.9), (0.1, 0.1), (0.05, 0.01), (0.2, 1e-9), (0.9, 1e-100)])
def test_the_size_meets_delta_by_chebyshev_and_the_binomial_tail(kind, eps, delta):
    depth, width = kind(eps, delta)._counters.shape
    assert depth % 2 == 1
    assert scipy.stats.binom.sf(depth // 2, depth, 2 / width / eps**2) <= delta
    assert scipy.stats.binom.sf(depth // 2, depth, 2 / (width - 2) / eps**2) > delta


def test_totals_are_within_eps_and_unbiased():
    keys, totals = np.unique(zipf_stream(100_000), return_counts=True)
    errors = filled(CountSketch, zipf_stream(100_000), eps=0.05).estimate(keys) - totals
    assert np.mean(np.abs(errors) > 0.05 * np.linalg.norm(totals)) <= 0.05
    assert 0 < errors.std() < 0.001 * np.linalg.norm(totals)
    assert abs(errors.mean()) < 0.1 * errors.std()


def test_cubes_are_those_of_the_field():
    def times(a, b):
        product = 0
        for bit in range(64):
            product ^= (a << bit) * (b >> bit & 1)
        for bit in range(127, 63, -1):
            product ^= ((2**64 + 0b11011) << (bit - 64)) * (product >> bit & 1)
        return product

    words = np.random.default_rng(0).integers(0, 2**64, 37, np.uint64)
    assert cubes(words).tolist() == [times(x, times(x, x)) for x in words.tolist()]


@both
def test_deleting_undoes_inserting_exactly(kind):
    sketch = filled(kind, zipf_stream(5000))
    sketch.update("left", 4)
    sketch.update(zipf_stream(5000)[::-1], -1)
    assert sketch.second_moment() == 16


@both
def test_merged_parts_equal_the_whole(kind):
    stream = zipf_stream(3000)
    first, second = filled(kind, stream[:1000]), pickle.loads(pickle.dumps(filled(kind, stream[1000:])))
    before = copy.copy(first)
    assert first.merge(second) is first
    np.testing.assert_array_equal(first._counters, filled(kind, stream)._counters)
    np.testing.assert_array_equal(second._counters, filled(kind, stream[1000:])._counters)
    np.testing.assert_array_equal(before._counters, filled(kind, stream[:1000])._counters)


@both
def test_unlike_sketches_do_not_merge(kind):
    for other in (kind(0.2, 0.05, seed=1), kind(0.3, 0.05), kind(0.2, 0.1)):
        with pytest.raises(ValueError, match="must be the same"):
            kind(0.2, 0.05).merge(other)
    with pytest.raises(TypeError, match="cannot merge"):
        kind(0.2, 0.05).merge((CountSketch if kind is AMS else AMS)(0.2, 0.05))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("as_key", [int, "user {}".format])
def test_heavy_hitters_across_batches_merges_and_deletions(as_key):
    stream = list(map(as_key, zipf_stream(200_000).tolist()))
    halves = CountSketch(0.1, 0.01), CountSketch(0.1, 0.01)
    for batch in range(40):
        halves[batch % 2].update(stream[batch::40])
    sketch, exact = halves[0].merge(halves[1]), collections.Counter(stream).most_common(11)
    assert len(sketch._candidates) < len(set(stream)) / 5
    assert sketch.heavy_hitters(10) == [(key, pytest.approx(total, rel=0.03)) for key, total in exact[:10]]
    sketch.update(exact[0][0], -exact[0][1])
    assert [key for key, _ in sketch.heavy_hitters(10)] == [key for key, _ in exact[1:]]


def test_heavy_hitters_warn_when_deletions_uncover_a_forgotten_key():
    sketch = filled(CountSketch, np.arange(5000), 1000)
    sketch.update(-1, 10)
    sketch.update(np.arange(5000), -1000)
    with pytest.warns(RuntimeWarning, match="may be missing"):
        sketch.heavy_hitters(1)
    assert sketch.estimate(-1) == 10


def test_keys_come_back_unchanged_and_distinct():
    texts = ["", "\0", "a", "a\0", "007", "7", "名前", "\ud800", "x" * 10_000]
    numbers = [7, 0, -1, 2**63 - 1, -(2**63)]
    sketch = filled(CountSketch, texts, range(1, 10), eps=0.05)
    sketch.update(numbers, [-10.5, 11, 12, 13, 14])
    assert sketch.heavy_hitters(99)[::-1] == list(
        zip(texts + numbers, [*range(1, 10), -10.5, 11, 12, 13, 14], strict=True)
    )
    assert CountSketch(0.1, 0.1).heavy_hitters(3) == []


@pytest.mark.parametrize("keys", [[3, 1, 3, 200], ["ab", "c", "ab", "名前"]])
def test_every_container_gives_the_same_sketch(keys):
    forms = [tuple(keys), iter(keys), np.array(keys), np.array(keys, object), pd.Series(keys), list(np.array(keys))]
    if isinstance(keys[0], int):
        forms += [np.array(keys, dtype) for dtype in ("u1", ">i4", "u8")]
    one_by_one = CountSketch(0.2, 0.05)
    for key in [*keys, [], np.array([])]:
        one_by_one.update(key)
    for form in forms:
        np.testing.assert_array_equal(filled(CountSketch, form)._counters, one_by_one._counters)


def test_hashes_are_the_same_in_every_process():
    code = """
import pickle, sys
from jlann.sketches import AMS, CountSketch
sketches = AMS(0.2, 0.05), CountSketch(0.2, 0.05)
for sketch in sketches:
    sketch.update(["a", "b"], [-2, -3])
    sketch.update(5, -1)
pickle.dump(sketches, sys.stdout.buffer)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    for theirs in pickle.loads(done.stdout):
        assert theirs.second_moment() > 10
        assert theirs.merge(filled(type(theirs), ["a", "b"], [2, 3])).second_moment() == 1


@both
@pytest.mark.parametrize(
    ("error", "message", "keys", "counts"),
    [
        (TypeError, "key 1 is 'a'", [1, "a"], 1),
        (TypeError, "key 1 is None", ["a", None], 1),
        (TypeError, "key 0 is 1.5", 1.5, 1),
        (TypeError, "key 0 is b'a'", b"a", 1),
        (TypeError, "float64", np.ones(2), 1),
        (TypeError, "mapping", {"a": 2}, 1),
        (TypeError, "counts", [1], ["2"]),
        (ValueError, "key 1 is 9223372036854775808", [1, 2**63], 1),
        (ValueError, "key 0 is 9223372036854775808", np.array([2**63], np.uint64), 1),
        (ValueError, r"\(2, 2\)", np.ones((2, 2), int), 1),
        (ValueError, r"2 keys.*\(3,\)", [1, 2], [1, 2, 3]),
        (ValueError, "count 1 is nan", [1, 2], [1, np.nan]),
    ],
)
def test_a_bad_update_is_named_and_changes_nothing(kind, error, message, keys, counts):
    sketch = filled(kind, 9, 2)
    with pytest.raises(error, match=message):
        sketch.update(keys, counts)
    assert sketch.second_moment() == 4


@both
@pytest.mark.parametrize(("eps", "delta"), [(0, 0.1), (1, 0.1), (0.1, 0), (0.1, 1), (np.nan, 0.1), (1e-9, 0.1)])
def test_eps_and_delta_out_of_range(kind, eps, delta):
    with pytest.raises(ValueError, match=r"eps|delta"):
        kind(eps, delta)
