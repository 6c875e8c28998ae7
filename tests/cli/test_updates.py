import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._cli import sources


def held(path="named.jlann"):
    index = jlann.load(path)
    return dict(zip(index.ids.tolist(), index.get(index.ids).tolist(), strict=True))


def test_rows_without_ids_count_on(cli, rows):
    assert "removed 2 vectors; it now has 58" in cli("remove rows.jlann 59 3 3").err
    assert "added 60 vectors as ids 60 to 119; it now has 118" in cli("add rows.jlann rows.npy").err
    assert held("rows.jlann") == {id: rows[id % 60].tolist() for id in range(120) if id not in (3, 59)}


def test_digits_are_text_to_an_index_with_text_ids(cli, named):
    named(["007", "-x", "cat"])
    Path("new.csv").write_text("id,x,y\n7,0.5,1.5\n8,2.5,3.5\n")
    cli("add named.jlann new.csv")
    cli("remove named.jlann 007 8 -- -x")
    assert held() == {"cat": [2, 0], "7": [0.5, 1.5]}


def test_an_empty_index_takes_either_type_of_id(cli):
    for id in ("cat", 7):
        jlann.Index(2).save("named.jlann")
        Path("new.csv").write_text(f"id,x,y\n{id},0.5,1.5\n")
        cli("add named.jlann new.csv")
        assert held() == {id: [0.5, 1.5]}


@pytest.mark.parametrize(
    ("ids", "text", "cause"),
    [
        ([1, 2], "id,x,y\n5,0.5,1.5\n007,0.5,1.5\n", "new.csv, line 3: the id '007' is text"),
        ([1, 2], "id,x,y\n5,0.5,1.5\n2,0.5,1.5\n", "new.csv, line 3: the id 2 is already in named.jlann"),
        (["a", "2"], "id,x,y\n5,0.5,1.5\n2,0.5,1.5\n", "new.csv, line 3: the id '2' is already in named.jlann"),
        (["a", "b"], "x,y\n0.5,1.5\n", "--id-column"),
        (["a", "b"], "id,x,y,z\nc,0.5,1.5,2.5\n", "new.csv has vectors of 3 numbers, but named.jlann has 2"),
    ],
)
def test_a_refused_add_changes_nothing(cli, named, ids, text, cause):
    named(ids)
    Path("new.csv").write_text(text)
    assert cause in cli.refuses("add named.jlann new.csv")
    assert list(held()) == ids


def test_advice_for_a_bare_array_names_no_column(cli, named):
    named(["a"])
    np.save("new.npy", np.eye(2))
    assert cli.refuses("add named.jlann new.npy").endswith("new.npy has none: list them with --ids-from")


def test_upsert_replaces_some_rows_and_adds_the_rest(cli, named):
    named(["a", "7"])
    Path("new.csv").write_text("id,x,y\n7,0.5,1.5\n8,2.5,3.5\n")
    assert "added 1 vector and replaced 1; it now has 3" in cli("add named.jlann new.csv --upsert").err
    assert held() == {"a": [0, 0], "7": [0.5, 1.5], "8": [2.5, 3.5]}


def test_new_rows_take_their_ids_from_a_file(cli):
    np.save("new.npy", [[1, 2], [3, 4]])
    Path("ids.txt").write_text("007\na b\n")
    cli("build new.npy -o named.jlann --ids-from ids.txt")
    Path("ids.txt").write_text("7\n8\n")
    cli("add named.jlann new.npy --ids-from ids.txt")
    assert held() == {"007": [1, 2], "a b": [3, 4], "7": [1, 2], "8": [3, 4]}
    cli("build new.npy -o named.jlann --ids-from ids.txt")
    assert held() == {7: [1, 2], 8: [3, 4]}
    Path("ids.txt").write_text("9\n9\n")
    assert "line 2: the id '9' is on line 1 too" in cli.refuses("add named.jlann new.npy --ids-from ids.txt")
    Path("ids.txt").write_text("9\n")
    assert "ids.txt has 1 id, but new.npy needs 2" in cli.refuses("add named.jlann new.npy --ids-from ids.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_ids_to_remove_come_from_standard_input(cli, named, monkeypatch, encoding):
    named(["café", " a", "a", "-x", "b"])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("café\r\n\r\n a\r\n-x".encode(encoding))))
    cli("remove named.jlann b --ids-from -")
    assert list(held()) == ["a"]


def test_a_small_change_is_appended_and_reaches_a_program_that_has_the_index_open(cli, rows):
    np.save("one.npy", rows[:1] + 1)
    with jlann.open("rows.jlann") as index:
        before = os.stat("rows.jlann")
        assert "added 1 vector as id 60;" in cli("add rows.jlann one.npy").err
        cli("remove rows.jlann 0")
        assert os.path.samestat(before, os.stat("rows.jlann"))
        assert index.add(rows[:1]).tolist() == [61]
    assert sorted(held("rows.jlann")) == list(range(1, 62))


def test_compact_erases_a_removed_row(cli, rows):
    cli("remove rows.jlann 30")
    assert "rows.jlann: 59 vectors" in cli("compact rows.jlann").err
    assert rows[30].tobytes() not in Path("rows.jlann").read_bytes()
    assert held("rows.jlann") == {id: rows[id].tolist() for id in range(60) if id != 30}


def test_an_unknown_id_removes_nothing(cli, named):
    named([1, 2])
    assert "named.jlann has no id '3'" in cli.refuses("remove named.jlann 1 3")
    Path("ids.txt").write_text("1\n\n4\n")
    assert "ids.txt, line 3: named.jlann has no id '4'" in cli.refuses("remove named.jlann --ids-from ids.txt")
    assert list(held()) == [1, 2]


def test_commands_at_once_lose_nothing(cli):
    vectors = np.random.default_rng(5).normal(size=(200, 16)).astype(np.float32)
    jlann.Index.build(vectors).save("x")
    for part in (1, 2, 3):
        np.savez(f"{part}.npz", vectors=vectors + part, ids=np.arange(200) + 200 * part)
    processes = [cli.start(line) for line in ("add x 1.npz", "add x 2.npz", "remove x 0", "add x 3.npz")]
    messages = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0] * 4, messages
    assert sorted(jlann.load("x").ids) == list(range(1, 800))


def test_damage_is_found_and_never_saved_as_good(cli, rows):
    assert cli("verify rows.jlann").out == "rows.jlann: ok\n"
    data = bytearray(Path("rows.jlann").read_bytes())
    data[data.index(rows[30].tobytes())] ^= 1
    Path("rows.jlann").write_bytes(data)
    for line in ("verify rows.jlann", "compact rows.jlann", "calibrate rows.jlann rows.npy"):
        assert "rows.jlann is damaged" in cli.refuses(line)
    assert Path("rows.jlann").read_bytes() == data
    cli("remove rows.jlann 0")  # which does not read the vectors
    assert "rows.jlann is damaged" in cli.refuses("verify rows.jlann")


def test_rows_are_aligned_with_columns_that_came_while_they_were_being_read(cli, monkeypatch):
    def add_first(*_):
        monkeypatch.setattr(sources, "check_fits", check_fits)
        cli("add named.jlann xy.csv")

    Path("xy.csv").write_text("id,x,y\na,1.5,2.5\n")
    Path("yx.csv").write_text("id,y,x\nb,4.5,3.5\n")
    jlann.Index(2).save("named.jlann")
    check_fits = sources.check_fits
    monkeypatch.setattr(sources, "check_fits", add_first)
    cli("add named.jlann yx.csv")
    assert held() == {"a": [1.5, 2.5], "b": [3.5, 4.5]}
