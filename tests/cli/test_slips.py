"""Slips on the command line that would remove the wrong rows, or take work without end."""

import io
import json
import shlex
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._cli import tables


@pytest.fixture
def docs(cli):
    fields = {"Doc": ["d1", "d2", "d3", "d1,d3", None], "tags": [["d1"], ["d2"], ["d3"], ["d1,d3"], None]}
    jlann.Index.build(np.eye(5), ids=list("abcde"), metadata=fields).save("x")


def left():
    return "".join(jlann.load("x").ids)


@pytest.mark.parametrize("test", ["Doc!=d1,d2", "doc <> d1, d2", "Doc!='d1','d2'", "Doc!=[d1,d2]", "tags!=d1,d2"])
def test_a_list_after_not_equal_removes_nothing_and_the_advice_spares_its_values(cli, docs, test):
    message = cli.refuses("remove x --where", test)
    assert left() == "abcde"
    assert cli("select x --where", test).out.split() == list("abcd")
    cli("remove x", *shlex.split(message.partition("write ")[2]))
    assert left() == "abe"


@pytest.mark.parametrize(("test", "ids"), [("Doc!=d1,d3", "de"), ("tags!=d1,d3", "de"), ("Doc=d1,d2", "abcde")])
def test_other_commas_are_part_of_the_value(cli, docs, test, ids):
    cli("remove x --where", test)
    assert left() == ids


def test_a_dry_run_counts_and_leaves_the_file_alone(cli, docs):
    before = Path("x").read_bytes()
    assert cli("remove x --where Doc!=d1 --dry-run").err == "x: would remove 3 vectors, leaving 2\n"
    assert cli("remove x a a --dry-run").err == "x: would remove 1 vector, leaving 4\n"
    assert "has no id 'z'" in cli.refuses("remove x z --dry-run")
    assert Path("x").read_bytes() == before


def test_letter_case_matters_only_where_it_tells_fields_apart(cli):
    jlann.Index.build(np.eye(2), metadata={"YEAR": [2020, 2024], "ab": [1, 2], "AB": [2, 1]}).save("x")
    lines = cli("query x --id 0 --where year>2021 --show Year --group-by year --format jsonl").lines
    assert (lines[0]["ids"], lines[0]["metadata"]) == ([1], [{"YEAR": 2024}])
    assert (cli("select x --where ab=1").out, cli("select x --where AB=1").out) == ("0\n", "1\n")
    assert "unknown field 'Ab'" in cli.refuses("select x --where Ab=1")


@pytest.mark.parametrize("id", ["a\\nb", " a", "a ", "-", "007", "#a", '"a"', "=1", "é", "名前", "a\u00a0", "a\ufeff"])
def test_selected_ids_read_back_whatever_the_encoding_of_the_output(cli, monkeypatch, id):
    jlann.Index.build(np.eye(3), ids=[id, "a", "a\nb"], metadata={"n": [0, 1, 1]}).save("x")
    with open("ids", "w", encoding="ascii") as out, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        cli("select x --where n=0")
    cli("remove x --ids-from ids")
    assert jlann.load("x").ids.tolist() == ["a", "a\nb"]


@pytest.mark.parametrize(
    "id", ["", " ", "\u3000", "a\nb", "a\r", "a\tb", "a\0", "\x85", "\u200fa", "\ufeffa", "\udce9"]
)
def test_select_prints_nothing_if_an_id_would_not_read_back(cli, id):
    jlann.Index.build(np.eye(2), ids=["a", id]).save("x")
    assert "--format jsonl" in cli.refuses("select x")
    assert cli("select x --format jsonl").lines == [{"id": "a"}, {"id": id}]


def test_a_unicode_space_is_a_word_if_the_rows_need_it(cli):
    Path("words").write_text("the\n\x85\n\nfilm\n", encoding="utf-8")
    for ids in (["the", "\x85", "film"], ["the", "film"]):
        np.save("rows.npy", np.eye(len(ids)))
        cli("build rows.npy -o x --ids-from words")
        assert jlann.load("x").ids.tolist() == ids


def test_long_runs_of_spaces_in_a_test_are_passed_over_once(cli, docs):
    gap = " " * 100_000
    assert cli("select x --where", gap.join(["", "doc", "=", "d1", ""])).out == "a\n"
    assert cli("select x --where", f"Doc=d1,{gap}d3").out == ""
    for text in (gap, f"{gap}Doc{gap}x"):
        assert "write a test" in cli.refuses("select x --where", text)


@pytest.mark.parametrize("piece", ["NaN ", '"Infinity\\'])
def test_json_lines_take_memory_in_proportion(piece):
    text, out = piece * 100_000, io.StringIO()
    tracemalloc.start()
    tables.write_jsonl([{"text": text, "numbers": [-np.inf, np.nan]}], out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert json.loads(out.getvalue(), parse_constant=pytest.fail) == {"text": text, "numbers": [-np.inf, None]}
    assert peak < 8 * len(text)
