"""Vectors that are wrapped or nested read the same from JSON, Parquet and a data frame."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jlann._read import open_vectors, unpack

X = [[0.5, 0.0, 1.5], [0.0, 2.5, 0.0]]
DENSE = [{"type": 1, "size": None, "indices": None, "values": row} for row in X]
SPARSE = {"type": 0, "size": 3, "indices": [1], "values": [2.5]}


@pytest.fixture(params=["jsonl", "parquet", "frame"])
def vectors_of(request, tmp_path):
    """Read these columns beside two of numbers, which must never be taken in their place."""

    def vectors_of(**columns):
        table, path = pa.table({"price": [9.5, 8.5], "rating": [4.5, 3.5], **columns}), tmp_path / f"v.{request.param}"
        if request.param == "frame":
            return unpack(table.to_pandas())[0].tolist()
        if request.param == "parquet":
            pq.write_table(table, path)
        else:
            path.write_text("\n".join(map(json.dumps, table.to_pylist())))
        return open_vectors(path).vectors.tolist()

    return vectors_of


@pytest.mark.parametrize(
    "cells",
    [
        *(DENSE, [DENSE[0], SPARSE], [[row] for row in X], [str([row]) for row in X], [{"values": row} for row in X]),
        [{"list": [{"element": number} for number in row]} for row in X],
    ],
    ids=["Spark", "Spark sparse", "1 by d", "printed 1 by d", "nested", "BigQuery"],
)
def test_wrapped_vectors(vectors_of, cells):
    assert vectors_of(features=cells) == X


@pytest.mark.parametrize(
    "columns",
    [
        {"embedding": ["AAAAPwAAwD8=", "AAAgQAAAYEA="]},
        {"text_embedding": ["AAAAPwAAwD8AAAAPwAAwD8AAAA=="] * 2},
        {"embedding": [None, None]},
        {"vectors": [X, X]},
        {"tokens": [X * 2, X * 2]},
        {"features": [{"indices": [1], "values": [0.5]}] * 2},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_vectors_that_cannot_be_read_stop_the_reading(vectors_of, columns):
    with pytest.raises(ValueError, match=f"'{next(iter(columns))}' looks like the vectors"):
        vectors_of(**columns)


def test_a_bad_sparse_vector_is_named(vectors_of):
    with pytest.raises(ValueError, match=r"(row 1|line 2): the sparse vector must have one index below 3"):
        vectors_of(features=[DENSE[0], {**SPARSE, "indices": [3]}])


def test_inner_lists_yield_to_the_outer_vector(vectors_of):
    assert vectors_of(values=X, sparse=[{"indices": [1], "values": [0.5]}] * 2, meta=[{"box": [0.5]}] * 2) == X


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize(
    "record",
    [
        lambda id: {"_id": id, "_score": 1.5, "_source": {"year": 2020, "embedding": X[0]}},
        lambda id: {"custom_id": id, "response": {"status": 200, "body": {"data": [{"index": 0, "embedding": X[0]}]}}},
        lambda id: {"id": id, "embedding": X[:1]},
    ],
)
def test_what_services_export(write, read, record, copies):
    vectors, ids, _ = read(write("v.jsonl", "\n".join(json.dumps(record(id)) for id in "ab"[:copies])))
    assert (vectors.tolist(), ids) == (X[:1] * copies, list("ab"[:copies]))


def test_inner_fields_are_named_with_dots(write, read):
    path = write(
        "v.jsonl", '{"a": {"v": [1, 2], "sku": "s"}, "b": {"v": [3, 4]}}\n' + '{"a": {"sku": "t"}, "b": {"v": [5, 6]}}'
    )
    vectors, ids, _ = read(path, vector_column="b.v", id_column="sku")
    assert (vectors.tolist(), ids) == ([[3, 4], [5, 6]], ["s", "t"])


def test_keys_that_differ_only_in_case_are_two_dimensions(write, read):
    assert read(write("v.jsonl", '{"x": 0.5, "X": 1.5}\n{"X": 3.5, "x": 2.5}'))[0].tolist() == [[0.5, 1.5], [2.5, 3.5]]


def test_a_frame_of_arrays_from_a_model():
    rows = np.array(X, np.float32)
    assert unpack(pd.DataFrame({"text": ["a", "b"], "e": [rows[:1], rows[1:]]}))[0].tolist() == X
