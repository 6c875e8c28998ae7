from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
import scipy.stats
from threadpoolctl import threadpool_limits

from jlann import projections
from jlann._distortion import measure, measuring, plot, table
from jlann._distortion.allowed import distance_bound, product_bound

ROWS = np.random.default_rng(0).standard_normal((60, 300))


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """Many small factorisations crawl when BLAS threads compete for busy cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module")
def report():
    return measure(ROWS, 128)


def result(report, name):
    return next(result for result in report.results if result.name == name)


def words(report):
    return " ".join(table(report).split())


def test_errors_match_a_direct_computation(report):
    unit = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    draws = [projections.make("srht", 300, reduce_to=128, seed=seed) for seed in range(report.draws)]
    pdist = scipy.spatial.distance.pdist
    distances = np.abs([(pdist(p.transform(ROWS)) / pdist(ROWS)) ** 2 - 1 for p in draws])
    products = np.abs([pdist(p.transform(unit), np.dot) - pdist(unit, np.dot) for p in draws])
    for errors, expected in [
        (result(report, "srht").distances, distances),
        (result(report, "srht").products, products),
    ]:
        assert [errors.median, errors.tail, errors.worst] == pytest.approx(np.quantile(expected, [0.5, 0.99, 1]), 1e-3)
    np.testing.assert_allclose(report.angles, np.arccos(1 - pdist(ROWS, "cosine")), atol=1e-5)
    assert np.std(report.hamming - 256 * report.angles / np.pi) == pytest.approx(8, rel=0.15)


def test_gaussian_errors_are_chi_squared_and_under_the_bounds(report):
    gaussian = result(report, "gaussian")
    assert gaussian.distances.median == pytest.approx(scipy.stats.norm.ppf(0.75) * (2 / 128) ** 0.5, rel=0.1)
    assert gaussian.distances.tail < distance_bound(128, 0.01)
    assert gaussian.products.tail < product_bound(256, 0.01)


def test_the_bounds_are_inverted():
    eps = distance_bound(500, 0.01)
    assert 2 * np.exp(-(3 * eps**2 - 2 * eps**3) * 500 / 12) == pytest.approx(0.01, rel=1e-4)
    eps = product_bound(500, 0.01)
    assert 4 * np.exp(-(eps**2 - eps**3) * 500 / 4) == pytest.approx(0.01, rel=1e-4)
    assert distance_bound(10, 0.01) is product_bound(10, 0.01) is None


def test_the_table_has_every_projection_and_the_bound(report):
    lines = {line.split()[0]: line.split()[1:] for line in table(report).splitlines() if line}
    assert lines["kac"][0] == f"{result(report, 'kac').distances.median:.1%}"
    assert lines["bound"][1] == f"{distance_bound(128, 0.01):.1%}"
    assert lines.keys() >= {*projections.NAMES, "auto"}
    assert "Claim A.4 of MUVERA" in words(report)


def test_auto_is_as_accurate_as_a_random_rotation(report):
    assert result(report, "auto").distances.tail == pytest.approx(result(report, "orthogonal").distances.tail, rel=0.15)


def test_the_recommendation_comes_last_and_follows_the_data(report):
    rates = {"auto": 1, "lean-walsh": 2, "toeplitz": 3}
    results = [replace(r, seconds_per_row=rates.get(r.name, 4)) for r in report.results]
    advice = words(replace(report, results=results)).partition("Recommendation: ")[2]
    assert "--projection auto" in advice and advice.endswith("use toeplitz, the fastest reliable one on this data.")
    one_hot = measure(scipy.sparse.eye_array(60, 3000, format="csr"), 64)
    avoided = words(one_hot).partition("Avoid ")[2]
    assert "very-sparse" in avoided and "gaussian" not in avoided and "auto" not in avoided


def test_the_plot_is_written_under_the_name_given(report, tmp_path):
    plot(report, tmp_path / "名前 plot")
    assert (tmp_path / "名前 plot").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("change", [lambda x: x + 1e4, lambda x: x * 1e30, lambda x: x * 1e-30, scipy.sparse.csr_array])
def test_distance_errors_ignore_shift_scale_and_storage(report, change):
    changed = result(measure(change(ROWS), 128), "gaussian")
    assert changed.distances.worst == pytest.approx(result(report, "gaussian").distances.worst, rel=0.01)


def test_copies_and_zero_rows_are_passed_over():
    report = measure(np.vstack([ROWS[:5], ROWS[:5], np.zeros((3, 300))]))
    assert report.reduce_to == 75
    assert all(0 < r.distances.worst < 2 and 0 < r.products.worst < 2 for r in report.results)


def test_large_constructions_are_left_out_by_name(monkeypatch):
    monkeypatch.setattr(measuring, "MAX_STATE_BYTES", 300 * 75 * 20)
    assert "too large at this dimension: orthogonal." in words(measure(ROWS))


@pytest.mark.parametrize("rows", [np.ones((1, 4)), np.ones((9, 4)), np.zeros((9, 4)), np.empty((0, 4))])
def test_too_few_distinct_rows(rows):
    with pytest.raises(ValueError, match="distortion needs"):
        measure(rows)


def test_a_bad_row_of_a_sampled_file_is_named_by_its_place_in_the_file(tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["train"] = np.where(np.arange(5000)[:, None] < 4000, 1.0, np.full((5000, 4), np.nan))
        with pytest.raises(ValueError, match=r"row 40\d\d: nan"):
            measure(file["train"])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_near_neighbours_are_drawn_beside_the_random_pairs(form):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((1000, 64))
    rows = np.vstack([rows, rows + 0.2 * rng.standard_normal(rows.shape), np.zeros((500, 64))])
    report = measure(form(rows))
    twins = np.arccos(
        [1 - scipy.spatial.distance.cosine(*pair) for pair in zip(rows[:1000], rows[1000:], strict=False)]
    )
    assert len(report.near_angles) == 200 and np.abs(report.near_angles[:, None] - twins).min(axis=1).max() < 1e-4
    assert report.near_hamming.mean() == pytest.approx(256 * twins.mean() / np.pi, rel=0.08)
