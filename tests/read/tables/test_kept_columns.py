"""Columns that are read as fields beside the vectors."""

import json
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jlann import Index
from jlann._read import ReadOptions, open_vectors
from jlann._read.text import collector

FIELDS = {
    "title": ['A "b", c\n# d', None, "1984"],
    "year": [1999, 2005, 2020],
    "score": [0.1, None, 2.0],
    "new": [True, False, None],
    "tags": [["ml", "it's"], [], ["x"]],
}
VECTORS = [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("keep", ["all", "Title, year,score,new,tags"])
@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_fields(tmp_path, form, keep):
    WRITERS[form](pd.DataFrame({"id": list("abc"), **FIELDS, "embedding": VECTORS}), path := tmp_path / f"v.{form}")
    source = open_vectors(path, keep=keep)
    assert (source.vectors.tolist(), source.ids.tolist()) == (VECTORS, list("abc"))
    assert repr(source.fields) == repr(FIELDS)


def test_a_kept_column_is_not_a_dimension_and_later_files_keep_it_too(write):
    first = open_vectors(write("a.csv", "x,year,y,title\n0.5,1999,1.5,Dune\n2.5,2001,3.5,Emma\n"), keep="year,title")
    assert (first.vectors.tolist(), first.fields["year"]) == (VECTORS[:2], [1999, 2001])
    path = write("b.csv", "title,y,x\n1984,1.5,0.5\n")
    second = open_vectors(path, origin=first.origin, kinds={"year": "int", "title": "text"})
    assert (second.vectors.tolist(), second.fields) == (VECTORS[:1], {"title": ["1984"]})
    assert "has no 'year' to keep" in second.notes[0]
    assert open_vectors(path, origin=first.origin, queries=True).fields is None
    assert open_vectors(path, origin=first.origin, keep="none").fields is None


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "12"], ["007", "12"]),
        (["+4915112345", "12"], ["+4915112345", "12"]),
        (["99999999999999999999", "1"], ["99999999999999999999", "1"]),
        (["NA", "12"], [None, 12]),
        (["NA", "DE"], ["NA", "DE"]),
        (["1,5", "1.234,5"], [1.5, 1234.5]),
        (["TRUE", "false"], [True, False]),
        (["2024-02-01", ""], [date(2024, 2, 1), None]),
        (["2024-02-01T10:00:00Z", ""], [datetime(2024, 2, 1, 10, tzinfo=UTC), None]),
        (["01/02/2024", "2024-02-01"], ["01/02/2024", "2024-02-01"]),
        (["['a' 'b']", "[]"], [["a", "b"], []]),
        (["[1]", "[citation needed]"], ["[1]", "[citation needed]"]),
    ],
)
def test_the_types_of_csv_cells(write, cells, values):
    text = "d0\tfield\td1\n" + "".join(f"0.5\t{cell}\t1.5\n" for cell in cells)
    assert repr(open_vectors(write("v.tsv", text), keep="field").fields["field"]) == repr(values)


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (b"1.5 2.5 #DIV/0!", "text, since '#DIV/0!' is not a number"),
        (b"01/02/2024", "text, since '01/02/2024' is not a date"),
        ("café".encode("cp1252"), "line 2: the field 'f' is not UTF-8, and was read as 'café'"),
    ],
)
def test_text_that_may_surprise_is_told(write, cells, note):
    path = write("v.csv", b"d0,d1,f\n" + b"".join(b"0.5,1.5,%s\n" % cell for cell in cells.split()))
    assert note in open_vectors(path, keep="f").notes[0]


@pytest.mark.parametrize(("name", "text"), [("v.csv", "x,f\n0.5,{}\n"), ("v.jsonl", '{{"x": 0.5, "f": "{}"}}\n')])
def test_another_alphabet_needs_its_code_page(write, name, text):
    path = write(name, text.format("кошка").encode("cp1251"))
    with pytest.raises(ValueError, match="--encoding"):
        open_vectors(path, keep="f")
    assert open_vectors(path, ReadOptions(encoding="cp1251"), keep="f").fields == {"f": ["кошка"]}


def test_a_position_is_remembered_as_its_column(write):
    origin = open_vectors(write("a.csv", "x,y,year\n0.5,1.5,1999\n"), keep="3").origin
    assert open_vectors(write("b.csv", "year,x,y\n2001,0.5,1.5\n"), origin=origin).fields == {"year": [2001]}
    origin = open_vectors(write("a.csv", "9.5,0.5,1.5\n"), keep="1").origin
    assert open_vectors(write("b.csv", "0.5,1.5\n"), origin=origin, queries=True).vectors.tolist() == VECTORS[:1]


def test_files_agree_on_a_type(write):
    paths = [write("a.csv", "x,v\n0.5,1.10\n"), write("b.csv", "x\n0.5\n"), write("c.csv", "x,V\n0.5,beta\n")]
    assert open_vectors(paths, keep="v").fields == {"v": ["1.10", None, "beta"]}


def test_the_compiled_parser_keeps_the_same_cells(write, monkeypatch):
    monkeypatch.setattr(collector, "COMPILE_FROM", 0)
    frame = pd.DataFrame({"title": [f'a,"{row}"' for row in range(500)], "d0": 0.5, "d1": 1.5, "year": range(500)})
    source = open_vectors(write("v.csv", frame.to_csv(index=False)), keep="all")
    assert source.fields == frame[["title", "year"]].to_dict("list")


@pytest.mark.parametrize("keep", ["all", "meta", "late,meta.page"])
def test_json_fields_may_be_nested_and_come_late(write, keep):
    records = [{"v": [0.5], "meta": {"page": row}} for row in range(70)] + [{"v": [0.5], "meta": {"late": "x"}}]
    source = open_vectors(write("v.jsonl", "\n".join(map(json.dumps, records))), keep=keep)
    assert source.fields == {"meta.page": [*range(70), None], "meta.late": [None] * 70 + ["x"]}


def test_members_beside_a_json_table(write):
    dump = {"ids": ["a"], "embeddings": [[0.5]], "documents": ["text"], "metadatas": [{"page": 3}]}
    fields = open_vectors(write("v.json", json.dumps(dump)), keep="all").fields
    assert fields == {"documents": ["text"], "metadatas.page": [3]}


def test_arrow_types(tmp_path):
    columns = {
        "at": pa.array([1_000_001_500], pa.timestamp("ns")),
        "price": [Decimal("1.25")],
        "kind": pa.array(["a"]).dictionary_encode(),
        "doc": [{"page": 3}],
        "image": [b"\xff"],
    }
    pq.write_table(pa.table({"vector": [[0.5]], **columns}), tmp_path / "v.parquet")
    source = open_vectors(tmp_path / "v.parquet", keep="all")
    assert source.fields == {"at": [datetime(1970, 1, 1, 0, 0, 1, 1)], "price": [1.25], "kind": ["a"], "doc.page": [3]}
    assert "left out column 'image'" in source.notes[0]
    with pytest.raises(ValueError, match="--keep 'image' cannot be a field"):
        open_vectors(tmp_path / "v.parquet", keep="image")


def test_a_column_that_is_not_there(write, tmp_path):
    np.save(tmp_path / "v.npy", [[0.5]])
    for path in (write("v.csv", "x,title\n0.5,a\n"), write("v.jsonl", '{"v": [0.5], "title": "a"}\n' * 2)):
        with pytest.raises(ValueError, match=r"--keep 'titel' is not among the columns: .*'title'"):
            open_vectors(path, keep="titel")
    with pytest.raises(ValueError, match="has no columns for --keep"):
        open_vectors(tmp_path / "v.npy", keep="title")


@pytest.mark.parametrize(
    ("text", "decimal", "pages", "note"),
    [
        ("price;pages;v\n12,5;120;[0.9, 0.1]\n1.234,75;1.500;[0.1, 0.8]", None, [120, 1500], "read as 1500.0"),
        ('price,pages,v\n12.5,96,"[0.9]"\n"1,234.75","1,500","[0.1]"', None, [96, 1500], None),
        ("pages;x;y\n120;0,5;1,5\n1.500;2,5;3,5", None, [120, 1500], None),
        ("pages;v\n120;[0.9]\n1.500;[0.1]", None, [120, 1.5], "read as 1.5; see --decimal"),
        ("pages;v\n120;[0.9]\n1.500;[0.1]", ",", [120, 1500], None),
        ("pages,v\n120,[0.9]\n1.500,[0.1]", None, [120, 1.5], None),
        ("pages;v\n120;[0.9]\n1,500;[0.1]", None, ["120", "1,500"], "decimals or thousands"),
    ],
)
def test_thousands_follow_the_whole_table(write, text, decimal, pages, note):
    source = open_vectors(write("v.csv", text), ReadOptions(decimal=decimal), keep="pages")
    told = [line for line in source.notes if "'pages'" in line]
    assert source.fields == {"pages": pages}
    assert (len(told) == 1 and note in told[0]) if note else not told


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    ("cells", "told"),
    [
        (["$12.50", "$8.25"], True),
        (["12,50 €", "-8 €"], True),
        (["12%", "8.5%"], True),
        (["(12.50)", "8.25"], True),
        (["2024-05-01", "2024-13-01"], True),
        (["007", "012"], False),
        (["3 men", "in a boat"], False),
    ],
)
def test_text_that_would_compare_wrongly_is_told_in_every_form(tmp_path, form, cells, told):
    WRITERS[form](pd.DataFrame({"f": cells, "embedding": VECTORS[:2]}), path := tmp_path / f"v.{form}")
    source = open_vectors(path, keep="f")
    assert (source.fields, "'f' is kept as text" in "".join(source.notes)) == ({"f": cells}, told)
    assert "kept as text" not in "".join(open_vectors(path, keep="f", kinds={"f": "text"}).notes)


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
@pytest.mark.parametrize(("cell", "kind", "value"), [("12", "int", 12), ("2024-05-01", "date", date(2024, 5, 1))])
def test_strings_are_text_unless_the_index_has_another_kind(tmp_path, form, cell, kind, value):
    WRITERS[form](pd.DataFrame({"f": [cell, None], "embedding": VECTORS[:2]}), path := tmp_path / f"v.{form}")
    source = open_vectors(path, keep="f")
    assert source.fields == {"f": [cell, None]} and "'f' is kept as text" in source.notes[0]
    source = open_vectors(path, keep="f", kinds={"f": kind})
    assert (source.fields, source.notes) == ({"f": [value, None]}, [])


@pytest.mark.parametrize(
    ("cell", "value"), [("12.50", 12.5), ("12", 12.0), (10**17 + 1, 10**17 + 1), (10**30 + 1, str(10**30 + 1))]
)
def test_decimals_are_floats_unless_that_would_change_a_whole_one(tmp_path, cell, value):
    table = pa.table({"f": [Decimal(cell), None], "v": VECTORS[:2]})
    pq.write_table(table, tmp_path / "v.parquet")
    assert repr(open_vectors(tmp_path / "v.parquet", keep="f").fields["f"]) == repr([value, None])
    for metadata in (table.select(["f"]), table.select(["f"]).to_pandas(), table.select(["f"]).to_pylist()):
        assert repr(Index.build(VECTORS[:2], metadata=metadata).metadata(0)["f"]) == repr(value)


@pytest.mark.parametrize("ids", [["100000000000000001", "2"], ["1.50", "2.00"]])
def test_ids_in_decimals_that_print_as_typed_are_text_with_a_note(tmp_path, ids):
    pq.write_table(pa.table({"id": list(map(Decimal, ids)), "v": VECTORS[:2]}), tmp_path / "v.parquet")
    source = open_vectors(tmp_path / "v.parquet")
    assert source.ids.tolist() == ids and "the ids are text" in source.notes[0]


@pytest.mark.parametrize("hours", [-23.99, -5, 0, 5, 23.99])
@pytest.mark.parametrize("end", [datetime.min, datetime.max])
def test_the_first_and_last_moments_in_any_zone(tmp_path, end, hours):
    time = end.replace(tzinfo=timezone(timedelta(hours=hours)))
    micros = (time - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    table = pa.table({"at": pa.array([micros], pa.timestamp("us", "UTC")), "v": [[0.5]]})
    pq.write_table(table, tmp_path / "v.parquet")
    for metadata in ({"at": [time]}, table.select(["at"]), open_vectors(tmp_path / "v.parquet", keep="at").fields):
        assert Index.build([[0.5]], metadata=metadata).metadata(0) == {"at": time}


@pytest.mark.parametrize("type", [pa.timestamp("s"), pa.timestamp("s", "UTC"), pa.date32()])
def test_a_time_past_the_year_9999_is_named(tmp_path, type):
    times = pa.array([0, 10**7 if type == pa.date32() else 10**12], type)
    pq.write_table(pa.table({"at": times, "v": VECTORS[:2]}), tmp_path / "v.parquet")
    assert open_vectors(tmp_path / "v.parquet").vectors.tolist() == VECTORS[:2]
    with pytest.raises(ValueError, match="'at'"):
        open_vectors(tmp_path / "v.parquet", keep="at")
