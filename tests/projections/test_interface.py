"""What every construction promises, whatever its mathematics."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from jlann import projections
from jlann.projections import NAMES, _restore, make

every_name = pytest.mark.parametrize("name", NAMES)
HASHED = ["dks", "sparse-graph", "sparse-block", "feature-hashing"]


def some_rows(count, dim):
    rng = np.random.default_rng(dim)
    return rng.standard_normal((count, dim), np.float32) * (rng.random((count, dim)) < 0.6)


def test_there_are_sixteen_constructions():
    assert len({type(make(name, 5, reduce_to=3)) for name in NAMES}) == 16
    assert [make(name, 5, reduce_to=3).name for name in NAMES] == list(NAMES)


@every_name
@pytest.mark.parametrize(
    ("dim", "reduce_to"), [(1, 1), (1, 40), (2, 3), (3, 64), (25, 7), (65, 65), (65, 300), (1009, 1), (1009, 100)]
)
def test_any_shape_is_one_linear_map_for_dense_and_sparse_rows(name, dim, reduce_to):
    p, rows = make(name, dim, reduce_to=reduce_to), some_rows(53, dim)
    out = p.transform(rows)
    assert (out.shape, out.dtype, out.flags.c_contiguous) == ((53, reduce_to), np.float32, True)
    expected = rows.astype(np.float64) @ p.transform(np.eye(dim))
    np.testing.assert_allclose(out, expected, atol=2e-5 * np.abs(expected).max())
    np.testing.assert_array_equal(p.transform(scipy.sparse.csc_matrix(rows)), out)
    np.testing.assert_array_equal([p.transform(row) for row in rows[:5]], out[:5])
    assert p.transform(np.empty((0, dim))).shape == (0, reduce_to)


@every_name
def test_a_batch_in_chunks_and_threads_equals_its_rows_alone(name):
    p, rows = make(name, 300, reduce_to=20), some_rows(2000, 300)
    out = p.transform(rows)
    np.testing.assert_array_equal(p._apply(rows), out)
    np.testing.assert_array_equal(p._apply(scipy.sparse.csr_array(rows)), out)
    np.testing.assert_array_equal([p.transform(row) for row in rows[::199]], out[::199])


@every_name
def test_the_seed_decides(name):
    first, same, other = (make(name, 40, reduce_to=16, seed=seed).transform(some_rows(4, 40)) for seed in (7, 7, 8))
    assert np.array_equal(first, same)
    assert not np.allclose(first, other)


@every_name
@pytest.mark.parametrize("reduce_to", [9, 200])
def test_pickled_or_restored_from_read_only_arrays_it_is_the_same(name, reduce_to):
    p, rows = make(name, 50, reduce_to=reduce_to, seed=3), some_rows(4, 50)
    arrays = {key: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape) for key, a in p._arrays().items()}
    for twin in (pickle.loads(pickle.dumps(p)), _restore(name, 50, reduce_to, arrays)):
        np.testing.assert_array_equal(twin.transform(rows), p.transform(rows))


def damaged(array):
    yield None
    yield array[:-1]
    yield array[None]
    yield array.astype(np.float64)
    for value in {"float32": [np.nan, -np.inf], "int32": [-1, 2**20], "int64": [-1, 2**40]}.get(array.dtype.name, []):
        for at in (0, -1):
            changed = array.copy()
            changed.flat[at] = value
            yield changed


@every_name
def test_damaged_state_is_refused(name):
    arrays = make(name, 50, reduce_to=20)._arrays()
    for key, array in arrays.items():
        for wrong in damaged(array):
            with pytest.raises(ValueError, match="projection's array"):
                _restore(name, 50, 20, arrays | {key: wrong})
    for dim, reduce_to in [(1, 2**30), (2**60, 2**30), (50, 2**70), (0, 20), (50, "20"), (None, 20)]:
        with pytest.raises(ValueError):
            _restore(name, dim, reduce_to, arrays)


@pytest.mark.parametrize("name", NAMES[3:])
def test_no_dense_matrix_is_behind_a_sparse_or_fast_name(name):
    dim, reduce_to = 2**14, 512
    numbers = sum(np.count_nonzero(array) for array in make(name, dim, reduce_to=reduce_to)._arrays().values())
    assert numbers < dim * reduce_to * {"achlioptas": 0.7, "kac": 0.3, "grhd": 0.15}.get(name, 0.02)


@pytest.mark.parametrize("name", HASHED)
@pytest.mark.parametrize("dim", [2**24, 2**40])
def test_hashed_constructions_need_no_memory_for_columns(name, dim):
    rows = scipy.sparse.csr_array(([3.0, 4.0, 1.0], [5, dim - 1, dim - 1], [0, 2, 3]), (2, dim))
    p = make(name, dim, reduce_to=256)
    assert len(pickle.dumps(p)) < 1000
    np.testing.assert_allclose(np.linalg.norm(p.transform(rows), axis=1), [5, 1], rtol=0.2)


@pytest.mark.parametrize("name", ["gaussian", "very-sparse", "srht", "lean-walsh"])
def test_sparse_rows_are_never_dense_as_a_whole(name):
    rows = scipy.sparse.eye_array(1000, 50_000, format="csr", dtype=np.float32)
    p = make(name, 50_000, reduce_to=32)
    p.transform(rows[:1])
    tracemalloc.start()
    p.transform(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 50_000 * 4 / 10


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=f"'gausian'.*{', '.join(NAMES)}"):
        make("gausian", 8, reduce_to=4)


@pytest.mark.parametrize(
    ("error", "options"),
    [
        (ValueError, {"dim": 0}),
        (ValueError, {"reduce_to": 0}),
        (ValueError, {"seed": -1}),
        (ValueError, {"angles": "right"}),
        (ValueError, {"angles": "pi/4", "name": "srht"}),
        (TypeError, {"dim": 8.0}),
        (TypeError, {"reduce_to": None}),
        (TypeError, {"seed": "0"}),
    ],
)
def test_bad_options_are_named(error, options):
    with pytest.raises(error, match=next(iter(options))):
        make(**{"name": "kac", "dim": 8, "reduce_to": 4} | options)


def test_the_dimensions_cannot_be_changed():
    with pytest.raises(AttributeError):
        make("srht", 3, reduce_to=1).dim = 5000


def test_bad_rows_are_named():
    p = make("srht", 3, reduce_to=1)
    with pytest.raises(ValueError, match=r"\(2, 4\).*3"):
        p.transform(np.ones((2, 4)))
    with pytest.raises(ValueError, match="row 1: nan"):
        p.transform([[1, 2, 3], [1, np.nan, 3]])
    with pytest.raises(ValueError, match=r"row 1.*too large"):
        p.transform([[1, 2, 3], 3e38 * np.sign(p.transform(np.eye(3))[:, 0])])


def test_importing_is_light():
    code = f"import sys, {projections.__name__}; print(sorted({{'scipy', 'numba', 'llvmlite'}} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
