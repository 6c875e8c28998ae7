"""Each construction is the matrix that its name says, built here the slow and obvious way."""

import functools
import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from jlann.projections import make
from jlann.projections._bch import code_rows
from jlann.projections._sparse import random_pattern


def drawn(name, dim, reduce_to, **options):
    """The projection's matrix, and its state."""
    p = make(name, dim, reduce_to=reduce_to, seed=1, **options)
    return p.transform(np.eye(dim)).T.astype(np.float64), p._arrays()


def assert_same(matrix, expected):
    np.testing.assert_allclose(matrix, expected, atol=2e-6)


def srht_matrix(signs, picks):
    size = 1 << (signs.shape[1] - 1).bit_length()
    rows = scipy.linalg.hadamard(size)[picks, : signs.shape[1]]
    return rows * signs[np.arange(len(picks)) // size] / np.sqrt(len(picks))


def test_orthogonal_rows_are_orthogonal_in_each_copy_and_favour_no_sign():
    matrix, _ = drawn("orthogonal", 40, 100)
    for copy in np.split(matrix, [40, 80]):
        assert_same(copy @ copy.T, np.eye(len(copy)) * 40 / 100)
    corners = [make("orthogonal", 3, reduce_to=2, seed=seed).transform([1, 0, 0])[0] > 0 for seed in range(200)]
    assert 70 < sum(corners) < 130


def test_gaussian_entries_are_normal():
    matrix, _ = drawn("gaussian", 200, 100)
    assert scipy.stats.kstest(matrix.ravel() * 10, "norm").pvalue > 0.01


@pytest.mark.parametrize(("name", "density"), [("rademacher", 1), ("achlioptas", 1 / 3), ("very-sparse", 1 / 30)])
def test_sign_matrices_have_their_density(name, density):
    matrix, _ = drawn(name, 900, 200)
    present = matrix[matrix != 0]
    assert_same(np.abs(present), (density * 200) ** -0.5)
    assert len(present) / matrix.size == pytest.approx(density, rel=0.04)
    assert np.mean(present > 0) == pytest.approx(0.5, abs=0.025)
    assert np.var((matrix != 0).sum(axis=0)) == pytest.approx(200 * density * (1 - density), rel=0.2)


def test_a_pattern_of_many_batches_is_even_to_its_end():
    starts, positions = random_pattern(np.random.default_rng(0), 1000, 10_000, 1 / 3)
    assert starts[-1] == len(positions) > 2**21
    assert np.abs(np.diff(starts) - 10_000 / 3).max() < 5 * np.sqrt(10_000 * 2 / 9)
    np.testing.assert_array_equal(np.flatnonzero(np.diff(positions) <= 0) + 1, starts[1:-1])


@pytest.mark.parametrize(("name", "per_column"), [("sparse-graph", 8), ("sparse-block", 8), ("feature-hashing", 1)])
def test_hashed_columns_have_exactly_s_entries_spread_evenly(name, per_column):
    matrix, _ = drawn(name, 2000, 64)
    assert ((matrix != 0).sum(axis=0) == per_column).all()
    assert_same(np.abs(matrix[matrix != 0]), per_column**-0.5)
    assert scipy.stats.chisquare((matrix != 0).sum(axis=1)).pvalue > 0.001
    one_in_each_block = ((matrix != 0).reshape(8, 8, -1).sum(axis=1) == 1).all()
    assert one_in_each_block == (name == "sparse-block")


def test_dks_entries_collide_as_often_as_birthdays():
    matrix, _ = drawn("dks", 2000, 64)
    apart = np.prod(1 - np.arange(8) / 64)
    assert np.mean((matrix != 0).sum(axis=0) == 8) == pytest.approx(apart, abs=0.04)


def test_feature_hashing_stacks_a_copy_for_every_dim_outputs():
    matrix, _ = drawn("feature-hashing", 10, 40)
    assert ((matrix != 0).reshape(4, 10, 10).sum(axis=1) == 1).all()


def test_the_hash_is_the_documented_one():
    def mix(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    step = 0x9E3779B97F4A7C15
    assert mix(step) == 0xE220A8397B1DCDAF  # SplitMix64's first output from the seed 0
    matrix, state = drawn("sparse-block", 30, 16)
    expected = np.zeros_like(matrix)
    for column, entry in itertools.product(range(30), range(4)):
        word = mix((mix((int(state["key"][0]) + column * step) % 2**64) + (entry + 1) * step) % 2**64)
        expected[4 * entry + ((word >> 32) * 4 >> 32), column] = -0.5 if word & 1 else 0.5
    assert_same(matrix, expected)


@pytest.mark.parametrize(("dim", "reduce_to"), [(2, 1), (3, 9), (7, 5), (16, 9), (30, 70), (100, 20), (1000, 64)])
def test_srht(dim, reduce_to):
    matrix, state = drawn("srht", dim, reduce_to)
    assert_same(matrix, srht_matrix(state["signs"], state["picks"]))


def test_fjlt():
    matrix, state = drawn("fjlt", 500, 50)
    sparse = np.zeros((50, 512))
    sparse[np.repeat(np.arange(50), np.diff(state["starts"])), state["sources"]] = state["weights"]
    assert_same(matrix, sparse @ scipy.linalg.hadamard(512)[:, :500] * state["signs"])
    assert np.count_nonzero(sparse) / 50 == pytest.approx(32, rel=0.1)


def test_grhd():
    matrix, state = drawn("grhd", 500, 32)
    signs = state["rademacher.panels"][0].T
    assert_same(np.abs(signs), np.full((32, 128), 32**-0.5))
    assert_same(matrix, signs @ srht_matrix(state["srht.signs"], state["srht.picks"]))


@pytest.mark.parametrize(("dim", "reduce_to"), [(100, 29), (100, 30), (5, 40)])
def test_toeplitz(dim, reduce_to):
    matrix, state = drawn("toeplitz", dim, reduce_to)
    toeplitz = scipy.linalg.toeplitz(state["diagonals"][dim - 1 :], state["diagonals"][dim - 1 :: -1])
    assert_same(matrix, toeplitz * state["signs"] / np.sqrt(reduce_to))


@pytest.mark.parametrize(("dim", "reduce_to", "degree"), [(300, 7, 3), (60, 20, 3), (10, 1, 1)])
def test_bch(dim, reduce_to, degree):
    matrix, state = drawn("bch", dim, reduce_to)
    hadamard, size = scipy.linalg.hadamard(4**degree), state["signs"].shape[1]
    expected = np.eye(size)[:, :dim]
    for signs in state["round_signs"]:
        expected = np.kron(np.eye(size // 4**degree), hadamard / 2**degree) * signs @ expected
    code = np.tile(hadamard[list(code_rows(degree))], size // 4**degree)
    stacked = np.vstack([code * signs for signs in state["signs"]])[:reduce_to]
    assert_same(matrix, stacked @ expected / np.sqrt(reduce_to))


@pytest.mark.parametrize("degree", range(1, 10))
def test_any_four_rows_of_the_bch_code_are_independent(degree):
    """Hadamard rows multiply as their numbers XOR, so no one, two, three or four of the numbers may cancel."""
    sums = [a ^ b for a, b in itertools.combinations([0, *code_rows(degree)], 2)]
    assert len(code_rows(degree)) == 2**degree - 1
    assert len({0, *sums}) == len(sums) + 1


@pytest.mark.parametrize("reduce_to", [10, 60])
def test_lean_walsh(reduce_to):
    matrix, state = drawn("lean-walsh", 50, reduce_to)
    seed = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / np.sqrt(3)
    power = functools.reduce(np.kron, [seed] * 3)[:, :50]
    stacked = np.vstack([power * signs for signs in state["signs"]]) / np.sqrt(len(state["signs"]))
    assert_same(matrix, srht_matrix(state["srht.signs"], state["srht.picks"]) @ stacked)


@pytest.mark.parametrize("angles", ["uniform", "pi/4"])
def test_kac(angles):
    matrix, state = drawn("kac", 30, 4, angles=angles)
    walk = np.diag(state["signs"][0]).astype(np.float64)
    for pair, (cos, sin) in zip(state["pairs"][0], state["rotations"][0], strict=True):
        walk[pair] = np.array([[cos, -sin], [sin, cos]]) @ walk[pair]
    assert_same(matrix, walk[state["picks"]] * np.sqrt(30 / 4))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4) * 30 / 4, atol=1e-4)
    assert len(np.unique(state["pairs"][0, 300:])) == 16  # the second walk stays within the first sample
    assert np.allclose(state["rotations"], 0.5**0.5) == (angles == "pi/4")
