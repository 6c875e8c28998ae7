import gzip
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

gzipped = partial(gzip.compress, mtime=0)  # the same bytes, and so the same test names, in every process

WORDS = ['"', ",", "nan", "null", "1990", "[", ". . .", "at name@example.com", "\xa0", "route 66", "\x85", "名前"]


def as_text(words, x, end="\n"):
    return "".join(f"{word} {' '.join(map(str, row))}{end}" for word, row in zip(words, x, strict=True))


def as_binary(words, x, end=b""):
    rows = (word + b" " + row.astype("<f4").tobytes() + end for word, row in zip(words, x, strict=True))
    return b"%d %d\n" % x.shape + b"".join(rows)


@pytest.mark.parametrize("first", range(len(WORDS)))
@pytest.mark.parametrize(("header", "end"), [("", "\n"), ("12 5\n", " \n"), ("\ufeff12 5\r\n", "\r\n\r\n")])
def test_every_token_stays_text(write, read, x, first, header, end):
    words = WORDS[first:] + WORDS[:first]
    vectors, ids, notes = read(write("v.txt", header + as_text(words, x, end)))
    assert_array_equal(vectors, x)
    assert (ids, notes) == (words, "")


def test_numbers_as_words_are_text(write, read, x):
    nodes = [str(node) for node in range(12)]
    assert read(write("v.emb", "12 5\n" + as_text(nodes, x)))[1] == nodes
    assert read(write("v.txt", as_text(nodes, x)), input_format="glove")[1] == nodes
    with pytest.raises(ValueError, match="--id-column"):
        read(write("v.txt", as_text(nodes, x)))


@pytest.mark.parametrize(
    "text",
    [
        "My vectors\na 0.5 1.5\nb 2.5 3.5\n",
        "a\t0.5 1.5\nb\t2.5 3.5\n",
        "  a  0.5  1.5\nb 2.5\t3.5",
        "a 0,5 1,5\nb 2,5 3,5\n",
        "a 0.5 1.5\nb 2.5 3.5\n".encode("utf-16"),
        gzipped(b"2 2\na 0.5 1.5\nb 2.5 3.5\n"),
    ],
)
def test_untidy_text(write, read, text):
    vectors, ids, _ = read(write("v.vec", text))
    assert (vectors.tolist(), ids) == ([[0.5, 1.5], [2.5, 3.5]], ["a", "b"])


def test_broken_utf8_stays_distinct_text(write, read):
    text = "é 1.5\nü 1.5\nñ 1.5\n".encode() + b"caf\xc3 2.5\ncaf\xc4 3.5\n"
    _, ids, notes = read(write("v.txt", text))
    assert ids == ["é", "ü", "ñ", r"caf\xc3", r"caf\xc4"]
    assert "line 4" in notes
    assert read(write("v.txt", "café 1.5 2.5\n".encode("cp1252")))[1] == ["café"]


@pytest.mark.parametrize("name", ["v.bin", "v.w2v"])
@pytest.mark.parametrize("end", [b"", b"\n"])
def test_binary_as_gensim_and_the_original_tool_write_it(write, read, name, end):
    x = np.random.default_rng(0).normal(size=(3000, 50)).astype(np.float32)
    words = [f"wörd{row}" for row in range(len(x))]
    vectors, ids, _ = read(write(name, as_binary([word.encode() for word in words], x, end)))
    assert_array_equal(vectors, x)
    assert ids == words


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a 0.5 1.5\nb 0.5\nc 0.5 1.5\n", "line 2: 1 number"),
        ("a 0.5\nb 0.5 1.5\nc 0.5 1.5\n", "line 1: 1 number"),
        ("a 0.5 1.5\nb 0.5 1.5 2.5\nc 0.5 1.5\n", "line 2: 3 numbers, but the other rows have 2"),
        ("a 1 2\nb 1 2 3\nc 1 2\n", "line 2: 3 numbers"),
        ("a 0.5 1.5\nb 0.5 x\nc 0.5 1.5\n", "line 2: 'x' is not a number"),
        ("3 2\na 0.5 1.5\nb 0.5 1.5\n", "says that it has 3 rows, but it has 2"),
        ("1 2\na 0.5 1.5\nb 0.5 1.5\n", "says that it has 1 row, but it has more"),
        ("2 3\na 0.5 1.5\nb 0.5 1.5\n", "line 2: 2 numbers"),
        ("99999999999 2\na 0.5 1.5\n", "cannot hold"),
        (b"99999999999 2\na " + bytes(8), "cannot hold"),
        (gzipped(b"99999999999 2\na " + bytes(8)), "ends after 1"),
        (b"1 2\na " + bytes(8) + b"b " + bytes(8), "more follows"),
    ],
)
def test_refusals(write, read, text, problem):
    with pytest.raises(ValueError, match=problem):
        read(write("v.txt", text))


def test_naming_the_form_accepts_a_word_that_ends_in_a_number(write, read):
    path = write("v.txt", "a 0.5 1.5\nweb 2.0 0.5 1.5\nc 0.5 1.5\n")
    with pytest.raises(ValueError, match="--input-format glove"):
        read(path)
    assert read(path, input_format="glove")[1] == ["a", "web 2.0", "c"]


@pytest.mark.parametrize("binary", [False, True])
def test_a_repeated_word_keeps_its_first_vector(write, read, binary):
    rows = [(word, np.array([row + 0.5, 1.5], "<f4")) for row, word in enumerate("abacbd")]
    numbers = (lambda row: row.tobytes()) if binary else (lambda row: f"{row[0]} {row[1]}".encode())
    data = b"6 2\n" + b"".join(b"%s %s\n" % (word.encode(), numbers(row)) for word, row in rows)
    vectors, ids, notes = read(write("v.bin" if binary else "v.txt", data))
    assert (vectors[:, 0].tolist(), ids) == ([0.5, 1.5, 3.5, 5.5], list("abcd"))
    assert f"{'row 2' if binary else 'line 4'}: the word 'a' comes again" in notes
    assert "2 such rows" in notes


def test_a_fasttext_model_is_refused_by_name(write, read):
    with pytest.raises(ValueError, match=r"fastText model.*\.vec"):
        read(write("cc.bin", np.array([793712314, 12, 300], "<i4").tobytes()))
