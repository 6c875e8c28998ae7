import pandas as pd
import pyarrow as pa
import pytest

from jlann._read import open_parquet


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
