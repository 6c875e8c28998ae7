"""The probability claims, over many seeded draws."""

import functools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from jlann.projections import NAMES, make

DRAWS = 500
SPIKE, FOUR, FLAT, RANDOM = range(4)


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """Many small factorisations crawl when BLAS threads compete for busy cores."""
    with threadpool_limits(1):
        yield


@functools.cache
def squared_norms(name, dim, reduce_to, **options):
    """‖Px‖² in each draw, for four unit vectors: one non-zero, four equal ones, all equal, and random."""
    x = np.zeros((4, dim))
    x[SPIKE, -1], x[FOUR, :4], x[FLAT], x[RANDOM] = 1, 1, 1, np.random.default_rng(0).standard_normal(dim)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    draws = [make(name, dim, reduce_to=reduce_to, seed=seed, **options).transform(x) for seed in range(DRAWS)]
    return (np.array(draws, np.float64) ** 2).sum(axis=2).T


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dim", "reduce_to"), [(200, 64), (11, 50)])
def test_norms_are_unbiased(name, dim, reduce_to):
    norms = squared_norms(name, dim, reduce_to)
    standard_errors = norms.std(axis=1) / np.sqrt(DRAWS)
    assert (np.abs(norms.mean(axis=1) - 1) < 4 * standard_errors + 1e-5).all()
    assert standard_errors.max() < 0.025  # so a wrong scale would show


@pytest.mark.parametrize("name", NAMES)
def test_spread_out_vectors_vary_about_as_under_a_gaussian(name):
    stages = 2 if name in ("grhd", "lean-walsh") else 1
    assert squared_norms(name, 200, 64)[[FLAT, RANDOM]].var(axis=1).max() < 1.5 * stages * 2 / 64


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"very-sparse", "feature-hashing", "lean-walsh"}))
@pytest.mark.parametrize("eps", [0.5, 0.7])
def test_tails_are_under_the_gaussian_bound_on_any_vector(name, eps):
    failures = np.mean(np.abs(squared_norms(name, 200, 64) - 1) > eps, axis=1)
    assert failures.max() <= 2 * np.exp(-(3 * eps**2 - 2 * eps**3) * 64 / 12)


@pytest.mark.parametrize(
    ("name", "fourth_moment"), [("gaussian", 3), ("rademacher", 1), ("achlioptas", 3), ("very-sparse", 200**0.5)]
)
@pytest.mark.parametrize("eps", [0.4, 0.6])
def test_each_tail_of_symmetric_entries(name, fourth_moment, eps):
    norms = squared_norms(name, 200, 64)
    lower = np.exp(-(eps**2 - eps**3) * 64 / (2 * (max(fourth_moment, 3) + 1)))
    assert np.mean(norms < 1 - eps, axis=1).max() <= lower
    if fourth_moment <= 3:
        assert np.mean(norms > 1 + eps, axis=1).max() <= ((1 + eps) * np.exp(-eps)) ** 32
    if name == "rademacher":
        assert np.mean(norms < 1 - eps, axis=1).max() <= np.exp(-(eps**2 - eps**3) * 64 / 4)


def test_kac_with_fixed_angles_is_unbiased_and_concentrated():
    norms = squared_norms("kac", 200, 64, angles="pi/4")
    np.testing.assert_allclose(norms.mean(axis=1), 1, atol=0.03)
    assert norms.var(axis=1).max() < 2 / 64


def test_feature_hashing_fails_on_a_few_equal_non_zeros():
    """Of two equal non-zeros, a collision leaves twice the norm or none: one time in t, not one in exp(t)."""
    x = np.eye(1000)[::2] + np.eye(1000)[1::2]

    def failures(name):
        norms = [(make(name, 1000, reduce_to=128, seed=seed).transform(x) ** 2).sum(axis=1) / 2 for seed in range(40)]
        return np.mean(np.abs(np.array(norms) - 1) > 0.9)

    assert failures("feature-hashing") == pytest.approx(1 / 128, rel=0.25)
    assert failures("sparse-block") == failures("gaussian") == 0


def test_lean_walsh_sends_four_equal_non_zeros_to_zero_one_time_in_eight():
    assert np.mean(squared_norms("lean-walsh", 200, 64)[FOUR] == 0) == pytest.approx(1 / 8, abs=0.045)
    assert squared_norms("srht", 200, 64)[FOUR].min() > 0.3


def test_very_sparse_loses_lone_non_zeros():
    lost = np.mean(squared_norms("very-sparse", 1024, 32)[SPIKE] == 0)
    assert lost == pytest.approx((1 - 1 / 32) ** 32, abs=0.07)
    assert squared_norms("very-sparse", 1024, 32)[FLAT].min() > 0.2
