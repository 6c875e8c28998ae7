import numpy as np
import pytest
from numpy.testing import assert_array_equal

TWO = [[0.5, 1.5], [2.5, 3.5]]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "comment",
    ["my embeddings, version 2", "one two three four", "word vectors of my model", "12 5", 'a 5" disk; "b', "a\n\nb,c"],
)
def test_whatever_numpy_writes_around_the_numbers(tmp_path, read, x, comment, delimiter):
    np.savetxt(tmp_path / "v.txt", x, delimiter=delimiter, header=comment, footer=comment)
    vectors, ids, _ = read(tmp_path / "v.txt")
    assert_array_equal(vectors, x)
    assert ids is None


@pytest.mark.parametrize(
    ("text", "ids", "skipped"),
    [
        ("# made today\nid,x,y\na,0.5,1.5\n# second part, 2\nb,2.5,3.5\n", ["a", "b"], True),
        ("0.5,1.5\n#9.5,9.5\n# 8.5,8.5\n2.5,3.5\n", None, True),
        ("# id,x,y\na,0.5,1.5\nb,2.5,3.5\n", ["a", "b"], False),
        ("id,x,y\n#fff,0.5,1.5\n#000,2.5,3.5\n", ["#fff", "#000"], False),
        ("#fff,0.5,1.5\nred,2.5,3.5\n", ["#fff", "red"], False),
        ("id,x,y\na,0.5,1.5\n# 1 hit,2.5,3.5\n", ["a", "# 1 hit"], False),
        ("id,x,y,note\na,0.5,1.5,\n# 1 hit,2.5,3.5,new\n", ["a", "# 1 hit"], False),
        ('id,text,x,y\na,"b\n# c",0.5,1.5\n#d,"e\nf",2.5,3.5\n', ["a", "#d"], False),
    ],
)
def test_comments_and_rows_that_look_like_them(write, read, text, ids, skipped):
    vectors, found, notes = read(write("v.csv", text))
    assert (vectors.tolist(), found, "skipped a comment" in notes) == (TWO, ids, skipped)


@pytest.mark.parametrize("row", ["#N/A,#N/A,#N/A", "#fff,0.5", "#fff,,"])
def test_a_spoilt_row_is_no_comment(write, read, row):
    with pytest.raises(ValueError, match="line 4"):
        read(write("v.csv", f"id,x,y\na,0.5,1.5\nb,2.5,3.5\n{row}\n"))
