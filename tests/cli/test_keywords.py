from pathlib import Path

import pytest

import jlann


@pytest.fixture
def notes(cli):
    rows = (
        f"n{n},1.0,{n}.5,Valve {n},{'ENOBUFS when sending' if n == 7 else 'it leaks'},{2000 + n}\n" for n in range(12)
    )
    Path("notes.csv").write_text("id,x,y,Title,text,year\n" + "".join(rows))
    cli("build notes.csv -o notes.jlann --keywords title,text --language english --keep year")
    return jlann.load("notes.jlann")


def test_keyword_columns_are_kept_and_searched(cli, notes):
    assert set(notes.info()["fields"]) == {"year", "title", "text"}
    (answer,) = cli("query notes.jlann --text sends --show year --format jsonl").lines
    score = notes.query(text="sends")[0].score
    assert answer == {
        "query": "sends",
        "ids": ["n7"],
        "scores": [score],
        "distances": [None],
        "metadata": [{"year": 2007}],
    }
    Path("more.csv").write_text("id,x,y,Title,text\nnew,1.0,1.0,Pump,ENOSPC\n")
    cli("add notes.jlann more.csv")
    assert cli("query notes.jlann --text enospc --format jsonl").lines[0]["ids"] == ["new"]


def test_pages_fusion_and_diversity_are_those_of_query(cli, notes):
    line = "query notes.jlann --id n1 --text leak -k 3 --offset 2 --diversity 0.3 --where year>2001 --format csv"
    rows = notes.query(notes.get("n1"), 3, text="leak", offset=2, diversity=0.3, where={"year": {"$gt": 2001}})
    printed = [cells.split(",")[:3] for cells in cli(line).out.splitlines()[1:]]
    assert printed == [["n1", str(rank), row.id] for rank, row in zip((3, 4, 5), rows, strict=True)]


def test_slips(cli, notes):
    assert "--radius does not go with --text" in cli.refuses("query notes.jlann --text leak --radius 1")
    assert "give either QUERIES" in cli.refuses("query notes.jlann --offset 3")
    assert "unknown language 'elvish'" in cli.refuses(
        "build notes.csv -o x --keep year --keywords text --language elvish"
    )
    assert "txet" in cli.refuses("build notes.csv -o x --keep year --keywords txet")
    cli("build notes.csv -o plain.jlann --keep year")
    assert "built with keywords" in cli.refuses("query plain.jlann --text leak")
