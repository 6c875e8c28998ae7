import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from jlann._read import open_parquet

IDS = [f"{row:03}" for row in range(12)]


@pytest.mark.parametrize(
    "column",
    [
        lambda x: pa.array(x.tolist()),
        lambda x: pa.array(x.tolist(), pa.large_list(pa.float32())),
        lambda x: pa.array(x.tolist(), pa.list_(pa.float32(), 5)),
        lambda x: pa.array([str(row) for row in x.tolist()]),
        pa.FixedShapeTensorArray.from_numpy_ndarray,
    ],
)
def test_list_columns_in_many_row_groups(tmp_path, read, x, column):
    table = pa.table({"tags": [["a"]] * 12, "Id": IDS, "anything": column(x), "year": range(12)})
    pq.write_table(table, tmp_path / "v.parquet", row_group_size=5)
    vectors, ids, notes = read(tmp_path / "v.parquet")
    assert_array_equal(vectors, x)
    assert ids == IDS
    assert "'tags', 'year'" in notes


def test_a_wide_frame_with_an_index_and_a_label(tmp_path, read, x):
    pd.DataFrame(x, index=IDS).rename(columns=str).assign(label=3).to_parquet(tmp_path / "v")
    vectors, ids, notes = read(tmp_path / "v")
    assert_array_equal(vectors, x)
    assert ids == IDS
    assert "'label'" in notes


@pytest.fixture
def folder(tmp_path, x):
    for part, rows in {0: range(5), 1: range(0), 2: range(5, 9), 10: range(9, 12)}.items():
        table = pa.table({"id": [100 + row for row in rows], "v": x[list(rows)].tolist()})
        pq.write_table(table, tmp_path / f"part.{part}.parquet", row_group_size=2)
    (tmp_path / "_SUCCESS").touch()
    return tmp_path


def test_a_folder_of_parts(folder, read, x):
    vectors, ids, _ = read(folder)
    assert_array_equal(vectors, x)
    assert ids == list(range(100, 112))


def test_any_range_of_rows(folder, x):
    rows = pickle.loads(pickle.dumps(open_parquet(folder)))
    assert rows.shape == (12, 5)
    assert rows.locate(9).endswith("part.10.parquet, row 0")
    for start, stop in [(0, 12), (1, 2), (3, 10), (5, 5), (11, 99)]:
        vectors, ids = rows.read(start, stop)
        assert_array_equal(vectors, x[start:stop])
        assert_array_equal(ids, np.arange(100, 112)[start:stop], strict=True)


@pytest.mark.parametrize(
    ("cell", "problem"),
    [(None, "vector is null"), ([0.5, None], "number is null"), ([0.5], "1 number, but earlier"), ([], "empty")],
)
def test_a_bad_row_is_named_and_spoils_only_its_own_range(tmp_path, read, cell, problem):
    pq.write_table(pa.table({"v": [[0.5, 1.5]] * 70 + [cell]}), tmp_path / "v.parquet", row_group_size=40)
    with pytest.raises(ValueError, match=rf"v\.parquet, row 70: .*{problem}"):
        read(tmp_path / "v.parquet")
    assert open_parquet(tmp_path / "v.parquet")[:70].tolist() == [[0.5, 1.5]] * 70


def test_a_null_id_and_a_damaged_file(tmp_path, write, read):
    pq.write_table(pa.table({"id": [1, None], "v": [[0.5], [1.5]]}), tmp_path / "v.parquet")
    with pytest.raises(ValueError, match="row 1: the id is missing"):
        read(tmp_path / "v.parquet")
    with pytest.raises(ValueError, match="not a readable Parquet file"):
        read(write("cut.parquet", (tmp_path / "v.parquet").read_bytes()[:-20]))


@pytest.mark.parametrize(
    ("indexes", "ids"),
    [
        ([pd.RangeIndex(1, 3, name="id")], [1, 2]),
        ([pd.RangeIndex(2, name="sku")], [0, 1]),
        ([pd.RangeIndex(10, 0, -5)], [10, 5]),
        ([pd.RangeIndex(2)], None),
        ([pd.RangeIndex(2), pd.RangeIndex(2)], None),
        ([pd.RangeIndex(2), pd.RangeIndex(2, 4)], None),
        ([pd.RangeIndex(2), pd.RangeIndex(7, 9)], [0, 1, 7, 8]),
        ([pd.RangeIndex(2), pd.Index([9, 4])], [0, 1, 9, 4]),
    ],
)
def test_pandas_keeps_a_range_index_in_the_metadata(tmp_path, read, indexes, ids):
    for part, index in enumerate(indexes):
        pd.DataFrame({"x": [0.5, 2.5], "y": [1.5, 3.5]}, index).to_parquet(tmp_path / f"{part}.parquet")
    vectors, found, _ = read(tmp_path)
    assert (vectors.shape[1], found) == (2, ids)
    last = open_parquet(tmp_path).read(1, 9)[1]
    assert (last is None) if ids is None else last.tolist() == ids[1:]


def test_a_range_index_that_no_longer_fits_the_rows_is_ignored(tmp_path, read):
    table = pa.Table.from_pandas(pd.DataFrame({"v": [[0.5]] * 3}, pd.RangeIndex(1, 4, name="id")))
    pq.write_table(table.slice(1), tmp_path / "v.parquet")
    assert read(tmp_path / "v.parquet")[1] is None
