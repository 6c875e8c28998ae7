import csv
import io
import json
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import jlann

TABLE = {
    "year": [2019, 2020, 2021, None, 2**62 + 1],
    "price": [0.1, -2.5, 1e-7, 3.0, None],
    "zip": ["007", "7", "a=b", "", None],
    "new": [True, False, None, True, False],
    "tags": [["ml", "db"], ["db"], [], None, ["名前"]],
    "sizes": [[1], [1, 2], [3], [], None],
    "day": [date(2024, 1, 31), date(2024, 2, 1), None, None, None],
    "a>b": [1, 2, 3, 4, 5],
    "id": ["x", "x", "y", "y", "z"],
}


@pytest.fixture
def docs(cli):
    """docs.jlann, in which the nth row lies at (n, 0)."""
    jlann.Index.build([[n, 0] for n in range(5)], metric="l2", ids=list("abcde"), metadata=TABLE).save("docs.jlann")


@pytest.mark.parametrize(
    ("filters", "ids"),
    [
        (["year>=2020"], "bce"),
        ([" year < 2020.5 "], "ab"),
        (["year!=2020"], "ace"),
        ([f"year=={2**62 + 1}"], "e"),
        ([f"year={2**62}"], ""),
        (["price<=0.1"], "abc"),
        (["price=3"], "d"),
        (["zip=007"], "a"),
        (["zip<>7"], "acd"),
        (["zip=a=b"], "c"),
        (["zip=''"], "d"),
        (['zip="7"'], "b"),
        (["new=TRUE"], "ad"),
        (["new=no"], "be"),
        (["tags=db"], "ab"),
        (["tags!=ml"], "bce"),
        (["sizes=1"], "ab"),
        (["day>2024-01-31"], "b"),
        (["a>b>3"], "de"),
        (["year>2019", "year<2021"], "b"),
        (['{"$or": [{"zip": "7"}, {"year": {"$exists": false}}]}', "new=yes"], "d"),
    ],
)
def test_a_filter_means_the_same_to_every_command(cli, docs, filters, ids):
    flags = [word for text in filters for word in ("--where", text)]
    assert cli("select docs.jlann", *flags).out == "".join(f"{id}\n" for id in ids)
    for radius in ("", "--radius 9"):
        assert cli(f"query docs.jlann --id a {radius} --format jsonl", *flags).lines[0]["ids"] == list(ids)
    assert f"removed {len(ids)} vector" in cli("remove docs.jlann", *flags).err
    assert set(jlann.load("docs.jlann").ids) == set("abcde") - set(ids)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("year", "in quotes if it has < or >"),
        ("", "write a test"),
        ("yaer=2020", "'year'"),
        ("year>soon", "--where 'year>soon': 'soon' is not a number"),
        ("price<1,000", "is not a number"),
        ("price!=nan", "is not a number"),
        ("new=maybe", "choose from true, false"),
        ("day<yesterday", "yesterday"),
        ("tags>ml", "'tags' holds lists"),
        ("zip!=", "a value must follow !="),
        ("zip=>7", "a value must follow ="),
        ("zip!=7 AND year>2020", "its own --where"),
        ("zip!=7,year>2020", "its own --where"),
        ("{'year': 2020}", "this is not JSON"),
        ('{"year": {"$gt": 2019}, "year": {"$lt": 2021}}', "'year' is given twice"),
        ('{"year": {"$gtt": 2019}}', "$gt"),
        ('{"year": "2020"}', "year"),
        pytest.param('{"$not": ' * 20_000, "too deeply", id="deep"),
    ],
)
def test_a_bad_filter_names_the_cause_and_removes_nothing(cli, docs, text, cause):
    assert cause in cli.refuses("remove docs.jlann --where", text)
    assert len(jlann.load("docs.jlann")) == 5


def test_fields_are_shown_in_every_format(cli, docs):
    rows = [dict(zip(TABLE, values, strict=True)) for values in zip(*TABLE.values(), strict=True)]
    rows = json.loads(json.dumps(rows, default=str))
    lines = cli("select docs.jlann --show all --format jsonl").lines
    assert lines == [{"id": id, "metadata": row} for id, row in zip("abcde", rows, strict=True)]
    lines = cli("query docs.jlann --id e --id a -k 2 --show all --format jsonl").lines
    assert [line["metadata"] for line in lines] == [[rows[4], rows[3]], [rows[0], rows[1]]]
    assert cli("query docs.jlann --id b -k 1 --show price,new --show tags,day,id --format csv").out.splitlines() == [
        "query,rank,id,distance,price,new,tags,day,metadata.id",
        'b,1,b,0,-2.5,false,"[""db""]",2024-02-01,x',
    ]
    assert cli("select docs.jlann --where a>b>3 --show price,tags").out.splitlines() == [
        "id  price  tags",
        "d   3.0",
        'e          ["名前"]',
    ]
    assert "'price'" in cli.refuses("select docs.jlann --show prise")
    facts = dict(line.split(None, 1) for line in cli("info docs.jlann").out.splitlines())
    assert (facts["fields.zip"], facts["fields.tags"]) == ("text", "list of text")


def test_fields_and_their_names_stay_text(cli, monkeypatch):
    table = {"=name\x1b": ["=1+1", "a\x1b[2J\nb"], "list": [["a;=x"], ["\u202e"]]}
    jlann.Index.build(np.eye(2), ids=["a\n", "b"], metadata=table).save("x")
    assert list(csv.reader(io.StringIO(cli("select x --show all --format csv").out))) == [
        ["id", r"'=name\x1b", "list"],
        [r"a\n", "'=1+1", """["a;'=x"]"""],
        ["b", r"a\x1b[2J\nb", r'["\u202e"]'],
    ]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for line in (
        "select x",
        "select x --show all",
        "query x --id b --show all",
        "info x",
        "graph x",
        "pairs x --radius 2",
        "duplicates x --radius 2 --show all",
    ):
        assert cli(line).out.replace("\n", "").isprintable()


def test_group_by_gives_the_nearest_row_of_each_group(cli, docs):
    assert cli("query docs.jlann --id a --group-by id --format jsonl").lines[0]["ids"] == ["a", "c", "e"]
    assert cli("query docs.jlann --id e --group-by id -k 2 --format jsonl").lines[0]["ids"] == ["e", "d"]


@pytest.mark.parametrize("how", ["--keep zip,year", "--recipe r.toml"])
def test_add_keeps_the_fields_that_build_kept(cli, how):
    Path("r.toml").write_text('keep = ["zip", "year"]')
    Path("a.csv").write_text("id,x,y,zip,year,note\na,0.5,1.5,007,2020,hello\n")
    Path("b.csv").write_text("year,zip,note,id,y,x\n2021,123,again,b,3.5,2.5\n")
    Path("c.csv").write_text("id,x,y,zip\na,4.5,5.5,9\n")
    cli(f"build a.csv -o x {how}")
    cli("add x b.csv")
    assert jlann.load("x").metadata(["a", "b"]) == [{"zip": "007", "year": 2020}, {"zip": "123", "year": 2021}]
    cli("add x c.csv --upsert")
    assert jlann.load("x").metadata("a") == {"zip": "9", "year": None}
    assert jlann.load("x").get(["a", "b"]).tolist() == [[4.5, 5.5], [2.5, 3.5]]


def test_add_keeps_fields_that_came_from_python(cli, docs):
    Path("f.csv").write_text("sku,x,y,zip,year\nf,0.5,1.5,123,2022\n")
    cli("add docs.jlann f.csv --id-column sku")
    assert jlann.load("docs.jlann").metadata("f", fields=["zip", "year"]) == {"zip": "123", "year": 2022}


def test_add_keeps_a_field_that_came_after_the_build(cli):
    Path("a.csv").write_text("id,x,y,title,topic\na,0.5,1.5,One,ml\n")
    cli("build a.csv -o x --keep title")
    cli("add x a.csv --upsert --keep title,topic")
    cli("add x a.csv --upsert")
    assert jlann.load("x").metadata("a") == {"title": "One", "topic": "ml"}


@pytest.mark.parametrize(
    ("name", "good", "bad", "kind"),
    [("year", "2022", "soon", "int"), ("day", "2024-01-02", "monday", "date"), ("new", "true", "maybe", "bool")],
)
def test_a_value_of_the_wrong_kind_is_named_with_its_file_and_line(cli, docs, name, good, bad, kind):
    Path("f.csv").write_text(f"sku,x,y,{name}\nf,0.5,1.5,{good}\ng,0.5,1.5,\nh,0.5,1.5,{bad}\n")
    message = cli.refuses("add docs.jlann f.csv --id-column sku")
    assert message.endswith(f"f.csv, line 4, the field '{name}': '{bad}' is text, but the field holds {kind}")
    assert len(jlann.load("docs.jlann")) == 5


def test_keep_is_advised_only_where_it_can_be_given(cli):
    Path("a.csv").write_text("id,x,y,title\na,0.5,1.5,One\n")
    assert "left out column 'title'; --keep" in cli("build a.csv -o x").err
    assert "--keep" not in cli("query x a.csv").err
    with pytest.warns(UserWarning, match="left out column 'title'$"):
        jlann.read_vectors("a.csv")


def test_later_tables_are_read_as_the_first_was(cli):
    Path("a.csv").write_text("id,sku,x,y\none,A1,1.0,0.5\ntwo,A2,0.5,1.5\n")
    Path("b.csv").write_text("id,sku,y,x\nthree,B1,3.5,2.5\n")
    Path("q.csv").write_text("y,x\n0.5,1.0\n")
    Path("other.csv").write_text("u,v\n0.5,1.5\n")
    cli("build a.csv -o x --metric l2 --id-column sku")
    cli("add x b.csv")
    assert jlann.load("x").get("B1").tolist() == [2.5, 3.5]
    assert cli("query x q.csv -k 1 --format jsonl").lines[0]["ids"] == ["A1"]
    result = cli("query x other.csv -k 1 --format jsonl")
    assert result.lines[0]["ids"] == ["A2"] and "'u'" in result.err and "'x'" in result.err
