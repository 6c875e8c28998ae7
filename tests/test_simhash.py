import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from jlann import SimHash


def pair_at(angle, dim):
    """Along the axes, where hyperplanes that are not Gaussian would show."""
    pair = np.zeros((2, dim))
    pair[0, 0], pair[1, :2] = 3, (np.cos(angle), np.sin(angle))
    return pair


@pytest.mark.parametrize("dim", [2, 50])
@pytest.mark.parametrize("angle", [0, 0.1, 0.6, np.pi / 2, 2.5, np.pi])
def test_a_bit_differs_with_probability_angle_over_pi(dim, angle):
    h, share = SimHash(dim, 40_001), angle / np.pi
    a, b = h.encode(pair_at(angle, dim))
    assert abs(h.hamming(a, b) / h.bits - share) <= 4 * np.sqrt(share * (1 - share) / h.bits)
    assert h.angle(a, b) == pytest.approx(angle, abs=0.03)


def test_the_hamming_distance_is_binomial():
    hashes = [SimHash(3, 8, seed=seed) for seed in range(2000)]
    counts = np.bincount([h.hamming(*h.encode(pair_at(1.4, 3))) for h in hashes], minlength=9)
    assert scipy.stats.chisquare(counts, 2000 * scipy.stats.binom.pmf(range(9), 8, 1.4 / np.pi)).pvalue > 0.001


def test_codes_of_rows_sparse_rows_and_pickles_agree_and_broadcast():
    h, rows = SimHash(dim=20, bits=77, seed=1), np.random.default_rng(0).standard_normal((6, 20))
    codes = h.encode(rows)
    assert (codes.shape, codes.dtype) == ((6, 10), np.uint8)
    np.testing.assert_array_equal(h.encode(rows[2]), codes[2])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(h)).encode(scipy.sparse.csr_array(rows)), codes)
    bits = np.unpackbits(codes, axis=1)
    np.testing.assert_array_equal(h.hamming(codes[:, None], codes), (bits[:, None] != bits).sum(axis=2))


def test_what_is_not_a_code_is_refused():
    h = SimHash(4, 32)
    code = h.encode(np.ones(4))
    with pytest.raises(TypeError, match="from encode"):
        h.angle(np.ones(4), code)
    with pytest.raises(ValueError, match=r"b has shape \(1,\).*4 bytes"):
        h.hamming(code, code[:1])
    with pytest.raises(ValueError, match="bits"):
        SimHash(4, 0)
