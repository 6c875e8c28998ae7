import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import jlann
from jlann._cli.tables import write_jsonl

AWKWARD = [
    "007",
    "=1+1",
    "+x",
    "-x",
    "@SUM(A1)",
    " =x",
    "a;=x",
    "\t=x",
    "a\x1b[2J",
    "two\nlines",
    'a,"b"',
    "名前",
    "\x9b",
]


def test_every_format_gives_the_brute_force_answer(cli, rows):
    distances = np.linalg.norm(rows[:, None].astype(float) - rows, axis=2)
    ids, nearest = np.argsort(distances)[:, :3], np.sort(distances)[:, :3]
    lines = cli("query rows.jlann -k 3 rows.npy --format jsonl").lines
    assert [(line["query"], line["ids"]) for line in lines] == list(enumerate(ids.tolist()))
    assert [line["distances"] for line in lines] == jlann.load("rows.jlann").search(rows, k=3).distances.tolist()
    expected = [[query, rank + 1, ids[query, rank], nearest[query, rank]] for query in range(60) for rank in range(3)]
    for form, separator in (("table", None), ("CSV", ",")):
        header, *body = cli(f"query rows.jlann rows.npy -k 3 --format {form}").out.splitlines()
        assert header.split(separator) == ["query", "rank", "id", "distance"]
        np.testing.assert_allclose(np.loadtxt(body, delimiter=separator), expected, rtol=1e-5)


def test_a_radius_gives_all_rows_within_it_or_the_k_nearest_of_them(cli, rows):
    distances = np.linalg.norm(rows[:, None].astype(float) - rows, axis=2)
    within = [np.argsort(row)[: (row <= 3.5).sum()].tolist() for row in distances]
    assert min(map(len, within)) < 4 < 10 < max(map(len, within))
    for flag, k in (("", None), ("-k 4", 4)):
        lines = cli(f"query rows.jlann rows.npy --radius 3.5 {flag} --format jsonl").lines
        assert [line["ids"] for line in lines] == [ids[:k] for ids in within]


def test_stored_vectors_are_named_in_a_file(cli, rows):
    Path("ids.txt").write_text("5\n3\n")
    lines = cli("query rows.jlann --id 9 --ids-from ids.txt -k 1 --format jsonl").lines
    assert [(line["query"], line["ids"]) for line in lines] == [(9, [9]), (5, [5]), (3, [3])]
    Path("ids.txt").write_text("")
    assert cli("query rows.jlann --ids-from ids.txt --format jsonl").out == ""


def test_queries_keep_their_order_across_batches(cli, rows):
    np.save("many.npy", np.tile(rows, (40, 1)))
    lines = cli("query rows.jlann many.npy -k 1 --format jsonl").lines
    assert [(line["query"], line["ids"]) for line in lines] == [(row, [row % 60]) for row in range(2400)]


def test_a_bad_query_stops_all_output(cli, rows):
    many = np.tile(rows, (40, 1))
    many[2345, 1] = np.inf
    np.save("many.npy", many)
    assert "many.npy, row 2345: inf in column 1" in cli.refuses("query rows.jlann many.npy")
    np.save("short.npy", rows[:, :5])
    assert "short.npy has vectors of 5 numbers, but rows.jlann has 8" in cli.refuses("query rows.jlann short.npy")


def test_search_flags_reach_the_index(cli):
    vectors = np.random.default_rng(2).normal(size=(3000, 24)).astype(np.float32)
    index = jlann.Index.build(vectors, buckets="simhash")
    index.save("x")
    np.save("q.npy", vectors[:30] + 1)
    answers = []
    for name, value in (("recall", 0.5), ("probes", 1), ("delta", 0.01)):
        answers.append([line["ids"] for line in cli(f"query x q.npy --{name} {value} --format jsonl").lines])
        assert answers[-1] == index.search(vectors[:30] + 1, **{name: value}).ids.tolist()
    assert answers[0] != answers[1] != answers[2]


def test_queries_are_called_by_their_ids(cli, named):
    named(["a", "b"])
    Path("q.csv").write_text("id,x,y\nq1,0.75,0\n")
    (line,) = cli("query named.jlann q.csv -k 1000 --format jsonl").lines
    assert line == {"query": "q1", "ids": ["b", "a"], "distances": [0.25, 0.75]}


def test_an_id_is_typed_as_the_index_has_them(cli, named):
    named(["7", "007"])
    lines = cli("query named.jlann --id 007 --id 7 -k 1 --format jsonl").lines
    assert [(line["query"], line["ids"]) for line in lines] == [("007", ["007"]), ("7", ["7"])]
    named([7, -5, 2**62 + 1])
    lines = cli(f"query named.jlann --id -5 --id {2**62 + 1} -k 1 --format jsonl").lines
    assert [line["ids"] for line in lines] == [[-5], [2**62 + 1]]
    assert cli("query named.jlann --id -5 -k 1 --format csv").out.splitlines()[1] == "-5,1,-5,0"
    for missing in ("8", "007", "cat", "9" * 19):
        assert f"has no id '{missing}'" in cli.refuses("query named.jlann --id", missing)


def test_ids_stay_text(cli, named):
    named(AWKWARD)
    line = "query named.jlann --id 007 -k 99 --format"
    assert cli(line, "jsonl").lines[0]["ids"] == AWKWARD
    assert [row["id"] for row in csv.DictReader(io.StringIO(cli(line, "csv").out))] == [
        *("007", "'=1+1", "'+x", "'-x", "'@SUM(A1)", "' =x", "a;'=x"),
        *(r"\t=x", r"a\x1b[2J", r"two\nlines", 'a,"b"', "名前", r"\x9b"),
    ]
    for form in ("table", "csv", "jsonl"):
        assert cli(line, form).out.replace("\n", "").isprintable()
    assert len(cli(line, "table").out.splitlines()) == 1 + len(AWKWARD)


@pytest.mark.parametrize(("form", "shown"), [("table", r"\u540d\u524d"), ("csv", "名前")])
def test_an_output_encoding_that_lacks_a_letter(cli, named, form, shown):
    named(["a", "名前"])
    process = cli.start(
        f"query named.jlann --id a --format {form}", env={"PYTHONIOENCODING": "ascii"}, encoding="utf-8"
    )
    assert shown in process.communicate()[0]


def test_distances_that_overflow_are_valid_json():
    record = {"ids": ['"Infinity', "NaN\\"], "distances": [-math.inf, math.inf]}
    write_jsonl([record], out := io.StringIO())
    assert json.loads(out.getvalue(), parse_constant=pytest.fail) == record


def test_an_empty_index_and_no_queries(cli, rows):
    np.save("none.npy", rows[:0])
    assert cli("query rows.jlann none.npy --format csv").out == "query,rank,id,distance\n"
    cli("build none.npy -o empty.jlann")
    assert cli("query empty.jlann rows.npy --format jsonl").lines[0] == {"query": 0, "ids": [], "distances": []}
    assert "empty.jlann is empty" in cli.refuses("eval empty.jlann rows.npy")
    assert "none.npy is empty" in cli.refuses("eval rows.jlann none.npy")


def test_sparse_rows(cli):
    scipy.sparse.save_npz("s.npz", scipy.sparse.random(40, 100_000, 0.0005, "csr", np.float32, random_state=0))
    cli("build s.npz -o x")
    assert [line["ids"] for line in cli("query x s.npz -k 1 --format jsonl").lines] == [[row] for row in range(40)]
    assert cli("query x --id 7 -k 1 --format jsonl").lines[0]["ids"] == [7]
    assert "1.0000" in cli("eval x s.npz --recall 1").out
