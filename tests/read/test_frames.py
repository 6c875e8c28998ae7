import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jlann._base import inputs
from jlann._read import unpack, unpack_queries

pytestmark = pytest.mark.filterwarnings("error")
XY = [[0.5, 1.5], [2.5, 3.5]]
ORIGIN = {"dimensions": ["x", "y"]}


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table, pa.record_batch])
@pytest.mark.parametrize("columns", [{"x": [0.5, 2.5], "y": [1.5, 3.5]}, {"text": ["a", "b"], "e": XY}])
def test_the_id_column_is_not_a_dimension(table, columns):
    vectors, ids, _ = unpack(table({"id": [1001, 1002], **columns}))
    assert (vectors.tolist(), ids.tolist()) == (XY, [1001, 1002])
    assert unpack(table({"id": [1001, 1001], **columns}), ["a", "b"])[1] == ["a", "b"]


def test_what_was_an_array_of_numbers_still_is():
    for given in (np.array(XY), XY, pd.DataFrame(XY)[[1, 0]], pd.Series(XY, ["a", "b"])):
        assert unpack(given, None, ORIGIN, 2)[0] is given
    frame = pd.DataFrame({"d10": [0.5, 2.5], "d2": pd.array([1.5, 3.5], "Float64"), "d3": [True, False]}, ["a", "b"])
    vectors, ids, _ = unpack(frame)
    assert (vectors.tolist(), ids) == ([[0.5, 1.5, 1], [2.5, 3.5, 0]], None)


@pytest.mark.parametrize(
    ("extra", "dim", "width", "note"),
    [
        ({"label": [1, 2]}, None, 2, "left out column 'label'; pass frame.to_numpy"),
        ({"name": ["a", "b"]}, None, 2, "ids are from column 'name'"),
        ({"age": [31, 47]}, None, 3, "whole numbers in 'age' were taken as dimensions"),
        ({"label": [1, 2]}, 3, 3, "all 3 columns were taken"),
    ],
)
def test_a_guess_is_told_at_the_callers_line(extra, dim, width, note):
    with pytest.warns(UserWarning, match=note) as caught:
        assert unpack(pd.DataFrame(XY, columns=["x", "y"]).assign(**extra), dim=dim)[0].shape == (2, width)
    assert caught[0].filename == __file__


def test_later_frames_and_rows_are_aligned_by_name():
    origin = unpack(pd.DataFrame(XY, columns=["x", "y"]))[2]
    later = pd.DataFrame({"note": ["a", "b"], "Y": [1.5, 3.5], "x": [0.5, 2.5]})
    assert unpack(later, None, origin, 2)[0].tolist() == unpack_queries(later, origin, 2).tolist() == XY
    assert unpack_queries(later.iloc[1], origin, 2).tolist() == XY[1]
    assert unpack_queries(pd.Series({"id": 7, "e": XY[0]}), {"vector": "e"}, 2).tolist() == XY[0]
    assert unpack(later.iloc[:0], None, origin, 2)[0].shape == (0, 2)
    with pytest.warns(UserWarning, match="'a', 'b', but the index has 'x', 'y'"):
        assert unpack_queries(pd.DataFrame(XY, columns=["a", "b"]), origin, 2).tolist() == XY


@pytest.mark.parametrize(
    ("columns", "problem"),
    [
        ({"e": [[0.5], None]}, "row 1: the vector is null"),
        ({"e": [[0.5], [0.5, 1.5]]}, "row 1: 2 numbers, but earlier rows have 1"),
        ({"x": [0.5, 1.5, 2.5], "y": ["0.5", "oops", "2.5"]}, "column 'y', row 1: 'oops' is not a number"),
        ({"id": [1, None], "e": XY}, "row 1: the id is missing"),
        ({"u": XY, "v": XY}, "could be the vectors: pass only the columns that you mean$"),
    ],
)
def test_refusals(columns, problem):
    with pytest.raises(ValueError, match=problem):
        unpack(pd.DataFrame(columns))


def test_bfloat16_of_ml_dtypes():
    narrow = np.array(XY).astype(pytest.importorskip("ml_dtypes").bfloat16)
    for given in (narrow, list(narrow), unpack(pd.DataFrame({"e": list(narrow)}))[0]):
        assert inputs.as_rows(given)[0].tolist() == XY


def test_a_tensor_of_a_type_that_numpy_lacks():
    class Tensor:
        """Acts as PyTorch's does."""

        dtype = "torch.bfloat16"

        def __init__(self, values):
            self.values = values

        def __array__(self, dtype=None, copy=None):
            raise TypeError("Got unsupported ScalarType BFloat16")

        def float(self):
            return np.array(self.values, np.float32)

    for given in (Tensor(XY), list(map(Tensor, XY))):
        assert inputs.as_rows(given)[0].tolist() == XY
