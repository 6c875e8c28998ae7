import os

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jlann._read import ReadOptions, open_parquet, open_vectors


def part(path, value=0.5):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"v": [[value]]}).to_parquet(path)


@pytest.mark.parametrize(
    ("names", "joined"),
    [
        (["train-00000-of-00001", "test-00000-of-00001"], True),
        (["train/0", "validation/0"], True),
        (["train-0", "train-1"], False),
        (["latest", "train"], False),
    ],
)
def test_joining_splits_is_told(tmp_path, read, names, joined):
    for name in names:
        part(tmp_path / f"{name}.parquet")
    assert ("were joined" in read(tmp_path)[2]) == ("were joined" in "".join(open_parquet(tmp_path).notes)) == joined


@pytest.mark.parametrize("table", [".", "inner"])
def test_a_delta_table_is_refused(tmp_path, read, table):
    part(tmp_path / table / "year=2020" / "0.parquet")
    (tmp_path / table / "_delta_log").mkdir()
    with pytest.raises(ValueError, match=r"Delta table.*DeltaTable"):
        read(tmp_path)


@pytest.mark.parametrize("writer", [pa.ipc.new_stream, pa.ipc.new_file])
def test_arrow_files_and_hugging_faces_folders(tmp_path, read, x, writer):
    table = pa.table({"id": range(12), "embedding": x.tolist()})
    for name in ("data-00000-of-00001.arrow", "cache-1f.arrow"):
        with writer(tmp_path / name, table.schema) as file:
            file.write_table(table, max_chunksize=5)
    (tmp_path / "_unnamed").write_bytes((tmp_path / name).read_bytes())
    for path in (tmp_path, tmp_path / "_unnamed"):
        vectors, ids, _ = read(path)
        assert (vectors.tolist(), ids) == (x.tolist(), list(range(12)))
    assert open_parquet(tmp_path)[3:9].tolist() == x[3:9].tolist()


def test_partitions_are_fields_and_never_dimensions(tmp_path):
    keys = {"year": [2020, 2021], "zip": ["007", None], "user_id": ["a", "b"]}
    pq.write_to_dataset(pa.table({"x": [0.5, 2.5], "y": [1.5, 3.5], **keys}), tmp_path, partition_cols=list(keys))
    source = open_vectors(tmp_path, keep="all")
    assert (source.vectors.tolist(), source.ids, source.fields) == ([[0.5, 1.5], [2.5, 3.5]], None, keys)
    assert open_vectors(tmp_path, ReadOptions(id_column="year")).ids.tolist() == [2020, 2021]
    assert len(open_vectors(tmp_path).notes) == len(open_parquet(tmp_path).notes) == 1


def test_parts_of_any_name_are_read_and_other_files_are_told_of(tmp_path, read):
    for value, name in enumerate(["000000_0", "1.PQ", "2.parquet.snappy", "_temporary/3.parquet"]):
        part(tmp_path / name, value + 0.5)
    for name in ("README.md", "more.csv"):
        (tmp_path / name).write_text("0.5\n")
    vectors, _, notes = read(tmp_path)
    assert vectors.tolist() == [[0.5], [1.5], [2.5]]
    assert notes.endswith("read only the Parquet files, and not 'more.csv'")


@pytest.mark.skipif(os.name == "nt", reason="links need a privilege")
def test_links_are_followed_once_and_a_lost_part_is_an_error(tmp_path, read):
    part((folder := tmp_path / "rows") / "a.parquet")
    part(tmp_path / "elsewhere" / "b.parquet", 1.5)
    (folder / "more").symlink_to(tmp_path / "elsewhere")
    (folder / "latest").symlink_to(folder)
    assert read(folder)[0].tolist() == [[0.5], [1.5]]
    (folder / "c.parquet").symlink_to(tmp_path / "gone")
    with pytest.raises(FileNotFoundError, match=r"c\.parquet"):
        read(folder)


def test_the_index_that_dask_writes_is_neither_ids_nor_a_dimension(tmp_path, read):
    dd.from_pandas(pd.DataFrame({"x": [0.5, 2.5], "y": [1.5, 3.5]}), npartitions=2).to_parquet(tmp_path)
    vectors, ids, _ = read(tmp_path)
    assert (vectors.tolist(), ids) == ([[0.5, 1.5], [2.5, 3.5]], None)
