"""Merging indexes, exporting them, and fields from a table of their own."""

import csv
import datetime as dt
import json
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import jlann

X = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
FIELDS = {
    "id": [5, None, 2**62],
    "vector": ["[0.5, 1.5]", "", "=1+1\n"],
    "title": ["007", "2024-01-01", None],
    "Title": [True, False, None],
    "Unnamed: 0": [0.1, float("inf"), 1.0],
    "day": [dt.date(2024, 2, 29), None, dt.date(1, 1, 1)],
    "time": [dt.datetime(2024, 1, 1), dt.datetime(9999, 12, 31, 1, 2, 3, 4), None],
    "zoned": [dt.datetime(2024, 1, 1, tzinfo=dt.UTC), None, dt.datetime.fromisoformat("9999-12-31T23:00-05:00")],
    "tags": [["1.5"], [], None],
    "pages": [[1, 2], None, []],
    "extra": [{"a": {"b": [1.5, None]}}, [{"c": 1}], None],
    "nothing": [None] * 3,
}


def contents(index):
    index = jlann.load(index) if isinstance(index, str) else index
    vectors = index.get(index.ids)
    vectors = [row.tolist() for row in (vectors.toarray() if scipy.sparse.issparse(vectors) else vectors)]
    info = {name: index.info()[name] for name in ("dim", "metric", "description", "keywords", "language", "fields")}
    return index.ids.tolist(), vectors, index.metadata(index.ids), info


def awkward(kind):
    options = {"ids": ["007", "", "名前"], "metadata": FIELDS, "description": "model 1", "keywords": "title"}
    if kind == "sets":
        return jlann.MultiVectorIndex.build([X, X[:1], X[1:]], **options)
    if kind == "empty":
        return jlann.Index(4, "ip")
    return jlann.Index.build(scipy.sparse.csr_array(X * (X > 0)) if kind == "sparse" else X, "l2", **options)


@pytest.mark.parametrize("kind", ["dense", "sparse", "sets", "empty"])
def test_an_index_and_its_exports_give_the_same_rows(cli, kind):
    (index := awkward(kind)).save("a")
    assert contents(type(index).build(index)) == contents(type(index).build("a")) == contents(index)
    for name in ("a.parquet", "a.jsonl"):
        cli(f"export a -o {name}")
    for name in ("a", "a.parquet", "a.jsonl"):
        assert "note" not in cli(f"build {name} -o b").err
        assert contents("b") == contents(index)


def test_other_programs_can_read_and_change_an_export(cli):
    jlann.Index.build(X, ids=[9, 8, 7], metadata={"title": ["=cmd", "b", "c\x1b"]}).save("a")
    for form in ("parquet", "jsonl", "csv", "npy"):
        cli(f"export a -o a.{form}")
    for frame in (pd.read_parquet("a.parquet"), pd.read_json("a.jsonl", lines=True)):
        assert frame["id"].tolist() == [9, 8, 7] and np.array_equal(np.stack(frame["vector"]).astype("f4"), X)
    with open("a.csv", newline="") as file:
        assert [row["title"] for row in csv.DictReader(file)] == ["'=cmd", "b", "c\\x1b"]
    assert np.array_equal(np.load("a.npy"), X) and np.array_equal(
        jlann.read_vectors("a.csv", skip_columns="title")[0], X
    )

    pq.write_table(pq.read_table("a.parquet").append_column("n", [[1, 2, 3]]), "more.parquet")
    cli("build more.parquet -o b --keep n")
    assert jlann.load("b").metadata(7) == {"n": 3}
    cli("build a.jsonl -o b --id-column title --keep all")
    assert jlann.load("b").metadata("b") == {"id": 8}
    Path("bad.jsonl").write_text(Path("a.jsonl").read_text() + '{"id": 1, "vector": [1]}\n')
    assert "not what jlann exported" in cli.refuses("build bad.jsonl -o b")


def test_an_export_that_fails_leaves_the_old_file(cli):
    jlann.Index.build(X[0], metadata={"title": "\udc80"}).save("a")
    Path("a.parquet").write_text("old")
    assert "export as .jsonl" in cli.refuses("export a -o a.parquet") and Path("a.parquet").read_text() == "old"
    assert "must end in one of" in cli.refuses("export a -o a.xlsx")


@pytest.fixture
def days(cli):
    monday = jlann.Index.build(X, "l2", ids=[3, 1, 2], metadata={"n": [1, 2, 3]}, description="model 1")
    monday.remove(1)
    monday.save("monday")
    jlann.Index.build(-X[:2], "l2", ids=[1, 4], metadata={"tag": ["x", "y"]}).save("tuesday")


def test_every_way_to_merge_gives_the_same_index(cli, days):
    before = Path("monday").read_bytes(), Path("tuesday").read_bytes()
    cli("build monday tuesday -o week")
    ids, vectors, fields, info = contents("week")
    assert (ids, vectors) == ([3, 2, 1, 4], [*X[[0, 2]].tolist(), *(-X[:2]).tolist()])
    assert [list(row.values()) for row in fields] == [[1, None], [3, None], [None, "x"], [None, "y"]]
    assert (info["metric"], info["description"]) == ("l2", "model 1")
    cli("build monday -o added")
    cli("add added tuesday")
    (index := jlann.load("monday")).add(jlann.load("tuesday"))
    assert contents("added") == contents(index) == contents("week")
    assert (Path("monday").read_bytes(), Path("tuesday").read_bytes()) == before
    cli("build monday tuesday -o week --keep n --id-column none")
    assert contents("week")[::2] == ([0, 1, 2, 3], [{"n": 1}, {"n": 3}, {"n": None}, {"n": None}])


def test_what_cannot_be_merged(cli, days):
    for other, problem in [
        (jlann.Index.build(X[0], "l2", ids=2), "the id 2 is already"),
        (jlann.Index.build(X[0], "ip", ids=9), "metric"),
        (jlann.Index.build(X[0, :2], "l2", ids=9), r"2 numbers|\(1, 2\)"),
        (jlann.MultiVectorIndex.build([X], ids=[9]), "sets of vectors"),
    ]:
        other.save("other")
        for line in ("build monday other -o week", "add monday other"):
            assert pd.Series(cli.refuses(line)).str.contains(problem).all()
        with pytest.raises(ValueError, match=problem):
            jlann.load("monday").add(other)
    jlann.Index.build(-X[0], "l2", ids=2, description="model 2").save("other")
    assert "description='model 2', but monday has 'model 1'" in cli("add monday other --upsert").err
    assert jlann.load("monday").get(2).tolist() == (-X[0]).tolist()


def test_damage_is_not_copied(cli):
    jlann.Index.build(X).save("a")
    Path("a").write_bytes(Path("a").read_bytes().replace(X[1].tobytes(), X[2].tobytes()))
    assert "damaged" in cli.refuses("build a -o b") and "damaged" in cli.refuses("export a -o a.npy")


def test_named_dimensions_are_matched_in_a_merge():
    index = jlann.Index.build(pd.DataFrame({"id": [1], "x": [1.5], "y": [2.5]}))
    index.add(jlann.Index.build(pd.DataFrame({"id": [2], "y": [4.5], "x": [3.5]})))
    assert index.get([1, 2]).tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_shards_are_input_too(cli):
    folder = Path(__file__).parents[1] / "formats/2/shards"
    cli("build -o a", folder)
    cli("export -o a.jsonl", folder)
    rows = [json.loads(line) for line in Path("a.jsonl").read_text().splitlines()]
    assert rows and contents("a")[:2] == ([row["id"] for row in rows], [row["vector"] for row in rows])


@pytest.mark.parametrize("form", ["csv", "tsv", "jsonl", "json", "parquet"])
def test_fields_from_a_table(cli, form):
    table = pd.DataFrame({"id": [30, 10, 20], "title": ["c, d", "a", "b"], "year": [2003, 2001, 2002]})
    name = f"rows.{form}"
    if form == "parquet":
        table.to_parquet(name)
    elif "json" in form:
        table.to_json(name, orient="records", lines=form == "jsonl")
    else:
        table.to_csv(name, sep="," if form == "csv" else "\t")
    np.save("x.npy", X)
    cli(f"build x.npy --fields-from {name} -o a")
    assert contents("a")[:3] == ([30, 10, 20], X.tolist(), table[["title", "year"]].to_dict("records"))

    (old := faiss.index_factory(4, "IDMap,Flat")).add_with_ids(X, np.array([10, 99, 30]))
    faiss.write_index(old, "old.faiss")
    assert "lacks 1 id, such as 99" in cli(f"build old.faiss --fields-from {name} --keep year -o b").err
    assert contents("b")[:3] == ([10, 99, 30], X.tolist(), [{"year": 2001}, {"year": None}, {"year": 2003}])


def test_a_table_of_fields_must_fit(cli):
    np.save("x.npy", X)
    Path("text.csv").write_text("title;lang\nCats, dogs;en\nb;de\nc;fr\n")
    cli("build x.npy --fields-from text.csv -o a")
    cli("add a x.npy --fields-from text.csv")
    assert jlann.load("a").metadata([0, 3]) == [{"title": "Cats, dogs", "lang": "en"}] * 2
    assert "has 3 rows for 6 vectors" in cli.refuses("build x.npy x.npy --fields-from text.csv -o b")
    assert "none of the vectors' ids" in cli.refuses("build a --fields-from text.csv --id-column lang -o b")
    Path("short.csv").write_text("title,lang\na,en\nb\nc,fr\n")
    assert "line 3: 1 column, not 2" in cli.refuses("build x.npy --fields-from short.csv -o b")


def test_new_keywords_cost_no_fields(cli, days):
    cli("build monday tuesday -o week --keywords tag")
    assert list(contents("week")[3]["fields"]) == ["n", "tag"] and jlann.load("week").query(text="y")[0].id == 4


def test_explain(cli, days):
    (line,) = cli("query monday --id 3 --where n=3 --explain 3 --format jsonl").lines
    assert (line["query"], line["reason"]) == (3, "The id 3 was filtered out: its fields fail the filter.")
    assert cli("query monday --id 3 --explain").out.split()[:2] == ["query", "exact"]
    assert "does not go with --radius" in cli.refuses("query monday --id 3 --explain --radius 1")
