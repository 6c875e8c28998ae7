import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

IDS = ["007", "NA", "1e5", "café", 'say "hi", twice', "two\nlines", "null", "=1+1", "-", "1990", "nan", "a;b"]
TWO = [[0.5, 1.5], [2.5, -3.5]]


def frame(x, **columns):
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(x).add_prefix("d")], axis=1)


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("sep", [",", "\t", ";", "|", " "])
def test_pandas_default_header_and_index_are_not_vectors(tmp_path, read, x, dim, index, sep):
    pd.DataFrame(x[:, :dim]).to_csv(tmp_path / "v.csv", index=index, sep=sep)
    vectors, ids, _ = read(tmp_path / "v.csv")
    assert_array_equal(vectors, x[:, :dim])
    assert ids == (list(range(12)) if index else None)


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"header": False},
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"sep": "\t", "decimal": ",", "encoding": "utf-16"},
        {"encoding": "utf-16-le"},
        {"encoding": "utf-16-be"},
        {"encoding": "utf-32"},
        {"encoding": "utf-8-sig"},
        {"lineterminator": "\r", "quoting": csv.QUOTE_NONNUMERIC},
        {"quoting": csv.QUOTE_ALL},
        {"decimal": ","},
        {"compression": "gzip"},
    ],
    ids=str,
)
def test_every_way_to_save_gives_the_same_vectors_and_ids(tmp_path, read, x, style):
    frame(x, id=IDS).to_csv(tmp_path / "V.CSV", index=False, **style)
    vectors, ids, _ = read(tmp_path / "V.CSV")
    assert_array_equal(vectors, x)
    assert ids == IDS


@pytest.mark.parametrize("printed", [np.ndarray.tolist, list, tuple, str, repr, lambda row: " ".join(map(str, row))])
def test_a_column_of_printed_lists(tmp_path, read, printed):
    x = np.random.default_rng(0).integers(-99, 99, size=(4, 300)).astype(np.float32) / 8
    table = pd.DataFrame({"ID": [5, 6, 7, 9], "text": list("abcd"), "score": 0.5, "e": [printed(row) for row in x]})
    table.to_csv(tmp_path / "v.csv")
    vectors, ids, notes = read(tmp_path / "v.csv")
    assert_array_equal(vectors, x)
    assert ids == [5, 6, 7, 9]
    assert "'text', 'score'" in notes


def test_a_list_longer_than_the_csv_modules_limit(tmp_path, read):
    x = np.random.default_rng(0).normal(size=(2, 20_000)).astype(np.float32)
    pd.DataFrame({"embedding": x.tolist()}).to_csv(tmp_path / "v.csv", index=False)
    assert_array_equal(read(tmp_path / "v.csv")[0], x)


def test_a_list_that_numpy_abridged_is_refused(tmp_path, read):
    pd.DataFrame({"id": [1, 2], "embedding": list(np.ones((2, 1536)))}).to_csv(tmp_path / "v.csv", index=False)
    with pytest.raises(ValueError, match=r"v\.csv, line 2: .*lost numbers"):
        read(tmp_path / "v.csv")


@pytest.mark.parametrize("name", ["v.txt", "v.csv", "v"])
@pytest.mark.parametrize("style", [{}, {"delimiter": ","}, {"header": "a b c d e"}, {"header": "my vectors"}], ids=str)
def test_savetxt(tmp_path, read, x, name, style):
    np.savetxt(tmp_path / name, x, **style)
    vectors, ids, _ = read(tmp_path / name)
    assert_array_equal(vectors, x)
    assert ids is None


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y\na,0.5,1.5\nb,2.5,-3.5",
        "a,0.5,1.5\nb,2.5,-3.5\n",
        " Id , X , Y \n a , 0.5 , 1.5 \nb,\xa02.5,−3.5 \n",
        "\n\nMy export\n\nid,x,y\n,,\na,0.5,1.5\n   \nb,2.5,-3.5\n\n\x1a",
        "My export,,\nYear,2024,\nid,x,y\na,0.5,1.5\nb,2.5,-3.5\n",
        "Vectors, final\nid;x;y\na;0,5;1,5\nb;2,5;-3,5\n",
        "My export\na,0.5,1.5\nb,2.5,-3.5\n",
        "My export,,\nid,0,1\na,0.5,1.5\nb,2.5,-3.5\n",
        "sep=;\nid;x;y\na;0.5;1.5\nb;2.5;-3.5\n",
        "id,x,y,\na,0.5,1.5,\nb,2.5,-3.5\n",
        "x,id,y\n0.5,a,1.5\n2.5,b,-3.5\n",
        "x,y,label,docId\n0.5,1.5,1,a\n2.5,-3.5,0,b\n",
        "id,price,d1,d0\na,9.99,1.5,0.5\nb,1.25,-3.5,2.5\n",
        '"V1","V2"\n"a",0.5,1.5\n"b",2.5,-3.5\n',
        'a,"[0.5, 1.5]"\nb,"[2.5, -3.5]"\n',
        'id,embedding\na,"{0.5,1.5}"\nb,"{2.5,-3.5}"\n',
        "id\tvector\na\t0.5,1.5\nb\t2.5,-3.5\n",
        "id;vector\na;[0.5, 1.5]\nb;[2.5, -3.5]\n",
        "id,x,y\ra,0.5,1.5\r\nb,2.5,-3.5\n",
    ],
)
def test_untidy_tables(write, read, text):
    for path in (write("v.csv", text), write("v.gz", gzip.compress(text.encode()))):
        vectors, ids, _ = read(path)
        assert (vectors.tolist(), ids) == (TWO, ["a", "b"])


@pytest.mark.parametrize(
    ("text", "vectors", "ids"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]], None),
        ("0,1\n", [[0, 1]], None),
        ("0.5\n", [[0.5]], None),
        ("0.5 1.5\n", [[0.5, 1.5]], None),
        ("1, 2, 3\n", [[1, 2, 3]], None),
        ("007,0.5,1.5\nNA,2.5,-3.5\n", TWO, ["007", "NA"]),
        ("0.5,1.5,cat\n2.5,-3.5,cat\n", TWO, None),
        ("id,x,y\n-7,0.5,1.5\n4611686018427387904,2.5,-3.5\n", TWO, [-7, 2**62]),
        ("id,x,y\n7,0.5,1.5\n9223372036854775808,2.5,-3.5\n", TWO, ["7", "9223372036854775808"]),
        ("id,x,y\n+7,0.5,1.5\n-0,2.5,-3.5\n", TWO, ["+7", "-0"]),
        ('id,x,y\n" a",0.5,1.5\n5" disk,2.5,-3.5\n', TWO, [" a", '5" disk']),
        (",0,1\n0,3,4\n1,5,6\n", [[3, 4], [5, 6]], [0, 1]),
        ("x;y\n1.234,5;0,5\n1 000,25;1.000\n", [[1234.5, 0.5], [1000.25, 1000]], None),
        ('x,y\n"1,234.5",0.5\n"2,000",1.5\n', [[1234.5, 0.5], [2000, 1.5]], None),
    ],
)
def test_small_tables(write, read, text, vectors, ids):
    found = read(write("v.csv", text))
    assert (found[0].tolist(), found[1]) == (vectors, ids)


@pytest.mark.parametrize(
    ("text", "flag", "value", "vectors", "ids"),
    [
        ("7,0.5,1.5\n9,2.5,-3.5\n", "id_column", "1", TWO, [7, 9]),
        ("7,0.5,1.5\n9,2.5,-3.5\n", "id_column", "none", [[7, 0.5, 1.5], [9, 2.5, -3.5]], None),
        ("1,5,8\n2,9,3\n3,4,4\n", "id_column", "1", [[5, 8], [9, 3], [4, 4]], [1, 2, 3]),
        ("0.5,1.5,1\n2.5,-3.5,0\n", "skip_columns", "3", TWO, None),
        ("x,y,digit\n0.5,1.5,1\n2.5,-3.5,0\n", "skip_columns", "Digit", TWO, None),
        ("sku,x,y\n7,0.5,1.5\n9,2.5,-3.5\n", "id_column", "SKU", TWO, [7, 9]),
        ("0,1\n5,3\n", "header", "yes", [[5, 3]], None),
        ("0,1\n5,3\n", "header", "no", [[0, 1], [5, 3]], None),
        ("id,400.5,500.5\na,0.5,1.5\nb,2.5,-3.5\n", "header", "yes", TWO, ["a", "b"]),
        ("x;y\n1,500;2,250\n", "decimal", ",", [[1.5, 2.25]], None),
        ("x;y\n1,500;2,250\n", "decimal", ".", [[1500, 2250]], None),
        ('a,b\n"[1, 2]","[3, 4]"\n', "vector_column", "b", [[3, 4]], None),
        ("id,x\nкошка,0.5\n".encode("cp1251"), "encoding", "cp1251", [[0.5]], ["кошка"]),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(write, read, text, flag, value, vectors, ids):
    path = write("v.csv", text)
    with pytest.raises(ValueError, match=f"v.csv.*--{flag.replace('_', '-')}"):
        read(path)
    found = read(path, **{flag: value})
    assert (found[0].tolist(), found[1]) == (vectors, ids)


@pytest.mark.parametrize("header", ["", "id,x,y,z\n"])
@pytest.mark.parametrize("position", [0, 3, 300])
@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("q,0.5,oops,0.5", "'oops' is not a number"),
        ("q,0.5,,0.5", "missing"),
        ("q,,,", "missing"),
        ("q,NA,NA,NA", "'NA' is not a number"),
        ("q,0.5,nan,0.5", "not a finite number"),
        ("q,0.5,1e39,0.5", "too large for float32"),
        ("q,0.5,1_0,0.5", "not a number"),
        ("q,0.5,\x1b[2J,0.5", r"'\\x1b\[2J'"),
        ("q,0.5,0.5", "3 columns, but the table has 4"),
        ("q,0.5,0.5,0.5,0.5", "5 columns, but the table has 4"),
        (",0.5,0.5,0.5", "id is missing"),
        ('"q,0.5,0.5,0.5', "quote"),
    ],
)
def test_a_bad_row_is_reported_with_its_line(write, read, header, position, row, problem):
    rows = [f"w{i},0.25,1.5,2.5" for i in range(position + 8)]
    rows.insert(position, row)
    with pytest.raises(ValueError, match=rf"v\.csv, line {position + 1 + bool(header)}: .*{problem}"):
        read(write("v.csv", header + "\n".join(rows)))


def test_a_repeated_id_names_both_lines(write, read):
    path = write("v.csv", 'id,x\na,1.5\n\n"b\nc",2.5\na,3.5\n')
    with pytest.raises(ValueError, match=r"line 6: the id 'a' is already at .*v\.csv, line 2"):
        read(path)
    assert read(path, id_column="none")[0].tolist() == [[1.5], [2.5], [3.5]]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("3,0,9\n1,7,2\n", "all 3 columns as dimensions"),
        ("17,0.5,1.5\n", "all 3 columns as dimensions"),
        ("id,x\na,0.5\nTotal,0.5\n", "line 3: the row 'Total'"),
        ("0,1\n0.5,1.5\n", "--header no"),
    ],
)
def test_a_guess_is_never_silent(write, read, text, note):
    assert note in read(write("v.csv", text))[2]


def test_a_numbered_column_of_spoilt_cells_is_not_dropped(write, read):
    with pytest.raises(ValueError, match="line 2: 'bad' is not a number"):
        read(write("v.csv", "d0,d1,d2\n0.5,bad,0.5\n0.5,bad,0.5\n"))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "is empty"),
        ("\n\n", "no vectors"),
        ("id,x,y\n", "no vectors"),
        ("a,[0.1,0.2,0.3]\nb,[0.1,0.2,0.3]\n", "put it in quotes"),
        ('id,v\na,"[1, 2]"\nb,"[1, 2, 3]"\n', "line 3: 3 numbers, but earlier rows have 2"),
        ('id,v\na,"[1, 2]"\nb,"[1, 2"\n', "line 3: .*cut short"),
        ('id,v\na,"[1, 2"\nb,"[1, 2]"\n', "line 2: .*cut short"),
        ('a,"[1, oops]"\nb,"[1, 2]"\n', "line 1: .*oops"),
        ('id,v\na,"[1, 2]"\nb,[]\n', "line 3: the vector is empty"),
    ],
)
def test_refusals(write, read, text, problem):
    with pytest.raises(ValueError, match=problem):
        read(write("v.csv", text))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("compile_from", [0, 1 << 40])
def test_line_ends_inside_quotes_are_kept(write, read, monkeypatch, end, compile_from):
    monkeypatch.setattr("jlann._read.text.collector.COMPILE_FROM", compile_from)
    ids = [*map("w{}".format, range(300)), "a\r\nb", "a\rb", "a\nb", "a\n\r\n\rb", "z"]
    text = end.join(["id,x,y", *(f'"{id}",0.5,1.5' for id in ids)])
    assert read(write("v.csv", text))[1] == ids
    with pytest.raises(ValueError, match="line 314: 'oops'"):
        read(write("v.csv", f"{text}{end}{end}last,0.5,oops"))


@pytest.mark.parametrize(
    "text",
    [
        "item;vectors\na;0.5|1.5\nb;2.5|3.5",
        "a,0.5|1.5\nb,2.5|3.5",
        "0.5|1.5\n2.5|3.5",
        "place,x,y\n48.1|11.5,0.5,1.5\n52.5|13.4,2.5,3.5",
        "place,v\n48.1|11.5,[0.5 1.5]\n52.5|13.4,[2.5 3.5]",
    ],
)
def test_numbers_between_bars_are_the_vector_if_there_is_no_other(write, read, text):
    assert read(write("v.csv", text))[0].tolist() == [[0.5, 1.5], [2.5, 3.5]]


def test_a_table_without_embeddings_is_told(write, read):
    assert "no column holds embeddings" in read(write("v.csv", "id,title,year\n1,Tea,1999\n2,Cocoa,2011"))[2]
    assert "embeddings" not in read(write("v.csv", "id,title,x,y\n1,Tea,0.5,1.5\n2,Cocoa,2.5,3.5"))[2]
