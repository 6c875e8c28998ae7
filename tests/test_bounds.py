import math

import numpy as np
import pytest
import scipy.spatial
import scipy.stats

from jlann import SimHash, bounds, projections


@pytest.mark.parametrize(("n", "eps", "delta"), [(2, 0.9, 0.5), (1000, 0.1, 0.01), (10**9, 0.3, 1e-9)])
def test_each_bound_is_the_least_integer_that_meets_its_inequality(n, eps, delta):
    for size, failure, allowed in [
        (bounds.min_dim(n, eps, delta), lambda t: n * (n - 1) * math.exp(-(3 * eps**2 - 2 * eps**3) * t / 12), delta),
        (bounds.inner_product_dim(eps, delta), lambda t: 4 * math.exp(-(eps**2 - eps**3) * t / 4), delta),
        (bounds.simhash_bits(eps, delta, n), lambda k: 2 * math.exp(-2 * eps * k), eps * delta / n**2),
    ]:
        assert type(size) is int
        assert failure(size) <= allowed < failure(size - 1)


@pytest.mark.parametrize(("n", "eps", "delta"), [(2, 0.5, 0.1), (1000, 0.1, 0.01), (10**6, 0.3, 1e-6)])
def test_the_exact_tails_are_under_the_bounds(n, eps, delta):
    t = bounds.min_dim(n, eps, delta)
    assert (scipy.stats.chi2.sf((1 + eps) * t, t) + scipy.stats.chi2.cdf((1 - eps) * t, t)) * math.comb(n, 2) <= delta
    k = bounds.simhash_bits(eps, delta, n)
    assert 2 * scipy.stats.binom.sf(k / 2 + k * eps**0.5, k, 0.5) <= eps * delta / n**2


def test_min_dim_keeps_all_pairs_and_a_quarter_of_it_does_not():
    points = np.random.default_rng(0).standard_normal((40, 100))

    def failures(t):
        draws = (projections.make("gaussian", 100, reduce_to=t, seed=seed).transform(points) for seed in range(100))
        ratios = np.array([scipy.spatial.distance.pdist(y) / scipy.spatial.distance.pdist(points) for y in draws]) ** 2
        return np.mean(np.abs(ratios - 1).max(axis=1) > 0.4)

    t = bounds.min_dim(40, 0.4, 0.1)
    assert failures(t) <= 0.1 < failures(t // 4)


@pytest.mark.parametrize("name", ["gaussian", "rademacher"])
def test_inner_product_dim_is_enough_and_a_tenth_of_it_is_not(name):
    pair = np.array([[1, 1, 1, 1], [1, 1, 1, -1]]) / 2

    def failures(t):
        draws = (projections.make(name, 4, reduce_to=t, seed=seed).transform(pair) for seed in range(400))
        return np.mean([abs(x @ y - 0.5) > 0.2 for x, y in draws])

    t = bounds.inner_product_dim(0.2, 0.05)
    assert failures(t) <= 0.05 < failures(t // 10)


def test_simhash_bits_keep_all_pairs_in_the_band_and_a_tenth_of_them_do_not():
    points = np.random.default_rng(0).standard_normal((20, 5))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    angles = np.arccos(np.clip(points @ points.T, -1, 1))

    def failures(bits):
        hashes = [SimHash(5, bits, seed=seed) for seed in range(100)]
        errors = [np.abs(h.angle(h.encode(points)[:, None], h.encode(points)) - angles).max() for h in hashes]
        return np.mean(np.array(errors) / np.pi > 0.04**0.5)

    bits = bounds.simhash_bits(0.04, 0.04, 20)
    assert failures(bits) <= 0.04 * 0.04 < failures(bits // 10)


@pytest.mark.parametrize("bad", [0, 1, -0.1, 1.5, math.nan, math.inf])
def test_eps_and_delta_out_of_range(bad):
    for bound in (
        lambda eps, delta: bounds.min_dim(10, eps, delta),
        bounds.inner_product_dim,
        lambda eps, delta: bounds.simhash_bits(eps, delta, 10),
    ):
        with pytest.raises(ValueError, match="eps"):
            bound(bad, 0.1)
        with pytest.raises(ValueError, match="delta"):
            bound(0.1, bad)


def test_other_bad_arguments():
    with pytest.raises(ValueError, match="n must be at least 2"):
        bounds.min_dim(1, 0.1, 0.1)
    with pytest.raises(ValueError, match="m must be at least 1"):
        bounds.simhash_bits(0.1, 0.1, 0)
    with pytest.raises(ValueError, match="too small"):
        bounds.inner_product_dim(1e-200, 0.1)
    with pytest.raises(TypeError, match="eps"):
        bounds.min_dim(10, "0.1", 0.1)


def test_a_numpy_count_does_not_overflow():
    assert bounds.min_dim(np.int32(10**6), 0.5, 0.01) == 774
