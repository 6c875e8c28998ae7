"""Later files are read as an index's first file was."""

import json

import numpy as np
import pytest

from jlann._read import ReadOptions, open_vectors


@pytest.fixture
def later(write):
    """Read `first` with options, and then `second` with the origin alone, as it comes back from an index's file."""

    def later(first, second, suffix="csv", queries=False, **options):
        origin = json.loads(json.dumps(open_vectors(write(f"a.{suffix}", first), ReadOptions(**options)).origin))
        source = open_vectors(write(f"b.{suffix}", second), origin=origin, queries=queries)
        ids = None if source.ids is None else source.ids.tolist()
        return np.asarray(source.vectors).tolist(), ids, "\n".join(source.notes)

    return later


@pytest.mark.parametrize(
    ("first", "options", "second", "ids"),
    [
        ("id,x,y\na,1.0,0.5\n", {}, "Y, X ,id\n1.5,0.5,b\n", ["b"]),
        ("id,x,X\na,1.0,0.5\n", {}, "id,X,x\nb,1.5,0.5\n", ["b"]),
        ("id,sku,x,y\n1,A,1.0,0.5\n", {"id_column": "2"}, "x,y,id,sku\n0.5,1.5,2,B\n", ["B"]),
        ("id,x,y\n1,1.0,0.5\n", {"id_column": "none"}, "id,x,y\n1,0.5,1.5\n", None),
        ("x,year,y\n1.0,1999,0.5\n", {"skip_columns": "year"}, "year,y,x\n2001,1.5,0.5\n", None),
        ("x,label\n1.0,0.5\n", {"skip_columns": "none"}, "label,x\n1.5,0.5\n", None),
        ('u,v\n"[1.5,1]","[2.5,2]"\n', {"vector_column": "v"}, 'v,u\n"[0.5,1.5]","[9.5,9]"\n', None),
        ("7,1.0,0.5\n", {"id_column": "1"}, "8,0.5,1.5\n", [8]),
        ("7,1.0,0.5\n", {"id_column": "1"}, "0.5,1.5\n", None),
        ("x;y\n1,000;2,000\n", {"decimal": ","}, "x;y\n0,5;1,500\n", None),
        ("x;y\n1,000;2,000\n", {"decimal": ","}, "x,y\n0.5,1.5\n", None),
        ("1,1\n2.5,3.5\n", {"header": "yes"}, "0.5,1.5\n", None),
        (
            "id,x,y\nкот,1.0,0.5\n".encode("cp1251"),
            {"encoding": "cp1251"},
            "id,x,y\nпёс,0.5,1.5".encode("cp1251"),
            ["пёс"],
        ),
        ("id,x,y\nкот,1.0,0.5\n".encode("cp1251"), {"encoding": "cp1251"}, "id,x,y\nпёс,0.5,1.5", ["пёс"]),
    ],
)
def test_what_fits_is_remembered(later, first, options, second, ids):
    vectors, found, notes = later(first, second, **options)
    assert (vectors, found) == ([[0.5, 1.5]], ids)
    assert "position" not in notes


def test_remembered_options_settle_what_would_be_refused(later):
    assert later("x;y\n1,000;2,000\n", "x;y\n1,250;2,500\n", decimal=",")[0] == [[1.25, 2.5]]
    assert later("0,1\n5,3\n", "0,1\n7,4\n", header="yes")[0] == [[7, 4]]
    row = np.array([2], "<i4").tobytes() + np.array([0.5, 1.5], "<f4").tobytes()
    assert later(row, row, "dat", input_format="fvecs")[0] == [[0.5, 1.5]]


def test_other_names_go_by_position_with_a_note_that_shows_both(later):
    vectors, _, notes = later("x,y\n1.0,0.5\n", "y,z\n0.5,1.5\n")
    assert vectors == [[0.5, 1.5]]
    assert "'y', 'z', but the index has 'x', 'y'" in notes


def test_more_columns_are_left_out_unless_they_carry_on_a_series(later):
    vectors, _, notes = later("x,y\n1.0,0.5\n", "price,y,x\n9.5,1.5,0.5\n")
    assert vectors == [[0.5, 1.5]]
    assert "left out column 'price'" in notes
    assert later("d0,d1\n1.0,0.5\n", "d0,d1,d2\n0.5,1.5,2.5\n")[0] == [[0.5, 1.5, 2.5]]


def test_a_file_that_lacks_the_id_column(later):
    first, second = "id,sku,x\n1,A,0.5\n", "id,x\n2,0.5\n"
    assert "from column 'id', but the index's from 'sku'" in later(first, second, id_column="sku")[2]
    assert later(first, second, queries=True, id_column="sku")[1:] == ([2], "")
    assert later(first, "sku,x\nA,0.5\nA,1.5\n", queries=True, id_column="sku")[1] is None


def test_named_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", u=[[1.0]], v=[[2.0]], sku=["A"], ids=[1])
    origin = open_vectors(tmp_path / "a.npz", ReadOptions(dataset="v", id_column="sku")).origin
    again = open_vectors(tmp_path / "a.npz", origin=origin)
    assert (again.vectors.tolist(), again.ids.tolist()) == ([[2]], ["A"])
    assert open_vectors(tmp_path / "a.npz", ReadOptions(dataset="u"), origin=origin).vectors.tolist() == [[1]]


def test_files_read_together_are_compared_too(write, read):
    assert "'a', 'b', but" in read([write("a.csv", "x,y\n0.5,1.5\n"), write("b.csv", "a,b\n0.5,1.5\n")])[2]
