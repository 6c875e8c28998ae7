"""Nested values, from files into json fields and out again."""

import csv
import io
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jlann

AUTHORS = [[{"name": "=Ada\x1b"}], [{"name": "Bo"}, {"name": "Cy"}], []]
ROWS = [{"id": id, "vector": [id, 0.5], "box": [id, 0.1], "authors": one} for id, one in enumerate(AUTHORS)]


def written(name, rows):
    if name.endswith("jsonl"):
        Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif name.endswith("parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name)
    else:
        with open(name, "w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(map(json.dumps, row.values()) for row in rows)])
    return name


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet"])
def test_lists_of_objects_and_of_fractions_are_kept_and_shown(cli, name):
    cli(f"build {written(name, ROWS)} -o x --keep box,authors")
    expected = [{"box": row["box"], "authors": row["authors"]} for row in ROWS]
    assert jlann.load("x").metadata([0, 1, 2]) == expected
    shown = cli("select x --show all --format jsonl").out
    assert [json.loads(line)["metadata"] for line in shown.splitlines()] == expected
    shown = cli("select x --show authors --format csv").out
    assert [json.loads(row["authors"]) for row in csv.DictReader(io.StringIO(shown))] == AUTHORS
    assert '[{"name": "=Ada\\u001b"}]' in cli("select x --show authors").out

    assert "left out column 'box'" in cli(f"build {name} -o y --keep all --vector-column vector").err
    assert jlann.load("y").info()["fields"] == {"authors": "json"}


def test_a_longer_list_may_first_come_late(cli):
    rows = [{"vector": [0.5], "authors": AUTHORS[row == 99]} for row in range(100)]
    cli(f"build {written('a.jsonl', rows)} -o x --keep authors")
    assert jlann.load("x").metadata([0, 99]) == [{"authors": one} for one in AUTHORS[:2]]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_a_json_field_of_the_index_takes_objects_whole(cli, name):
    jlann.Index.build([[1, 2]], metadata=[{"extra": {"a": 1}}]).save("x")
    rows = [{"id": 5, "vector": [0.5, 1], "extra": {"a": {"b": 2}}, "box": [0.25]}]
    cli(f"add x {written(name, rows)} --keep extra,box")
    assert jlann.load("x").metadata(5) == {"extra": {"a": {"b": 2}}, "box": [0.25]}
    assert '{"a": {"b": 2}}' in cli("select x --show extra").out


def test_the_vectors_are_not_taken_for_a_field(cli):
    name = written("a.jsonl", [{"vector": [0.5, 1.5], "price": 2.5}])
    assert "is part of the vectors" in cli.refuses(f"build {name} -o x --keep vector")
