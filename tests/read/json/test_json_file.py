import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jlann._read.json import stream as json_stream

TWO = [[0.5, 1.5], [2.5, -3.5]]


@pytest.mark.parametrize("indent", [0, 2])
@pytest.mark.parametrize("orient", ["records", "columns", "split", "table", "lines"])
def test_what_pandas_writes(tmp_path, read, orient, indent):
    table = pd.DataFrame({"text": ["x", "y"], "id": ["007", "12"], "any name": TWO, "rank": [3, 4]})
    style = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient, "indent": indent}
    table.to_json(tmp_path / "v.json", **style)
    vectors, ids, _ = read(tmp_path / "v.json")
    assert (vectors.tolist(), ids) == (TWO, ["007", "12"])


@pytest.mark.parametrize("name", ["v.json", "v.jsonl", "v"])
@pytest.mark.parametrize(
    ("text", "vectors", "ids"),
    [
        ("[0.5, 1.5]", TWO[:1], None),
        ("[0.5, 1.5]\r\n\r\n[2.5, -3.5]", TWO, None),
        ("\ufeff[[0.5, 1.5], [2.5, -3.5]]", TWO, None),
        ('{"id": 7, "e": [0.5, 1.5]}', TWO[:1], [7]),
        ('{"embedding": [0.5, 1.5]}', TWO[:1], None),
        ('{"id": 7, "vector": [0.5, 1.5], "meta": [{"a": 1}]}', TWO[:1], [7]),
        ('{"ID": 7, "e": [0.5, 1.5]}\n{"E": ["2.5", -3.5], "id": "x"}', TWO, ["7", "x"]),
        ('{"id": 1.0, "e": "[0.5,1.5]"}\n{"id": 2.0, "e": "[2.5,-3.5]"}', TWO, [1, 2]),
        (
            '{"e": [0.5, 1.5], "tags": ["a"], "tokens": [1]}\n{"e": [2.5, -3.5], "tags": [], "tokens": [1, 2]}',
            TWO,
            None,
        ),
        ('[{"x": 0.5, "y": 1.5, "id": 4}, {"y": -3.5, "x": 2.5, "id": 5}]', TWO, [4, 5]),
        ('{"cat": [0.5, 1.5], "id": [2.5, -3.5]}', TWO, ["cat", "id"]),
        ('{"ids": ["a", "b"], "metadatas": [{"k": "v"}], "embeddings": [[0.5, 1.5], [2.5, -3.5]]}', TWO, ["a", "b"]),
        ('{"data": [{"index": 0, "embedding": [0.5, 1.5]}], "model": "m", "usage": {"n": 1}}', TWO[:1], [0]),
    ],
)
def test_shapes(write, read, name, text, vectors, ids):
    found = read(write(name, text))
    assert (found[0].tolist(), found[1]) == (vectors, ids)


def test_several_lists_need_a_name(write, read):
    path = write("v.jsonl", '{"sku": "a", "u": [1, 2], "v": [3, 4]}\n{"sku": "b", "u": [1, 2], "v": [5, 6]}')
    with pytest.raises(ValueError, match="--vector-column"):
        read(path)
    vectors, ids, notes = read(path, vector_column="V", id_column="sku")
    assert (vectors.tolist(), ids) == ([[3, 4], [5, 6]], ["a", "b"])
    assert "left out column 'u'" in notes


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("chunk", [7, 64, 1000])
def test_values_that_straddle_chunks(write, read, monkeypatch, chunk, indent):
    monkeypatch.setattr(json_stream, "_CHUNK", chunk)
    monkeypatch.setattr(json_stream, "_LOOKAHEAD", 32)
    x = np.random.default_rng(0).normal(size=(200, 9)).astype(np.float32) * np.float32(1e-6)
    records = [{"id": f"é😀{'.' * row}", "ok": True, "v": x[row].tolist()} for row in range(len(x))]
    vectors, ids, _ = read(write("v.json", json.dumps(records, indent=indent)))
    assert_array_equal(vectors, x)
    assert ids == [record["id"] for record in records]


@pytest.mark.parametrize("position", [0, 60])
@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ('{"id": -1, "v": null}', "the vector is null"),
        ('{"id": -1, "v": []}', "the vector is empty"),
        ('{"id": -1, "v": [0.5, null]}', "a number is null"),
        ('{"id": -1, "v": [0.5, NaN]}', "nan is not a finite number"),
        ('{"id": -1, "v": [0.5, true]}', "True is not"),
        ('{"id": -1, "v": [0.5, [1]]}', r"\[1\] is not a number"),
        ('{"id": -1, "v": [0.5, 1' + "0" * 400 + "]}", "too large"),
        ('{"id": -1}', "has no 'v'"),
        ('{"id": null, "v": [0.5, 1.5]}', "id is missing"),
        ('{"v": [0.5, 1.5]}', "has no 'id'"),
        ('{"id": -1, "v": [0.5, 1.', "not valid JSON"),
        ("null", "not a record"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_row_is_reported_with_its_line(write, read, position, row, problem):
    rows = [json.dumps({"id": id, "v": [0.5, 1.5]}) for id in range(70)]
    rows.insert(position, row)
    with pytest.raises(ValueError, match=rf"v\.jsonl, line {position + 1}: .*{problem}"):
        read(write("v.jsonl", "\n".join(rows)))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("[" * 1_000_000, "nested too deeply"),
        ('{"a":' * 200_000, "nested too deeply"),
        ("[" * 500 + "1" + "]" * 500, "not a number"),
        ("[]", "empty|no vectors"),
        ("{}", "no vectors"),
        ("[[1, 2], [3, 4]", "end of the file"),
        ("[[1, 2], [3]]", "row 1.*1 number, but earlier rows have 2"),
        ("[[1, 2], [3, 4], [5, null]]", "row 2.*null"),
        ('{"ids": [1], "vectors": [[1, 2], [3, 4]]}', "1 id for 2 vectors"),
        ('{"a": [[1, 2]], "b": [[3, 4]]}', "--dataset"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(write, read, text, problem):
    with pytest.raises(ValueError, match=problem):
        read(write("v.json", text))
