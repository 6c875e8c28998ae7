"""Round trips, comparisons with other parsers, and fuzzing. All are seeded."""

import csv
import io
import json
import random
import struct

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from safetensors.numpy import save

from jlann._read import open_vectors
from jlann._read.csv import body as csv_body
from jlann._read.csv.records import cells_of, records_of
from jlann._read.text import collector
from jlann._read.text.fast_numbers import parse_rows
from jlann._read.text.numbers import Notation, parse_row

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
matrices = arrays(
    np.float32,
    array_shapes(min_dims=2, max_dims=2),
    elements=st.floats(width=32, allow_nan=False, allow_infinity=False),
)
names = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1)


@quick
@given(matrices, st.data())
@pytest.mark.parametrize("form", ["wide.csv", "lists.csv", "v.jsonl", "v.parquet"])
def test_round_trip_through_pandas(tmp_path_factory, form, x, data):
    path = tmp_path_factory.getbasetemp() / form
    ids = data.draw(st.lists(names, min_size=len(x), max_size=len(x), unique=True))
    table = pd.DataFrame(x).add_prefix("d") if form == "wide.csv" else pd.DataFrame({"v": x.tolist()})
    table.insert(0, "id", ids)
    if form == "v.parquet":
        table.to_parquet(path)
    elif form == "v.jsonl":
        path.write_text("\n".join(map(json.dumps, table.to_dict("records"))))
    else:
        table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, sep=data.draw(st.sampled_from(",;\t")))
    source = open_vectors(path)
    assert_array_equal(source.vectors, x)
    assert [str(id) for id in source.ids] == ids


@quick
@given(st.lists(st.lists(st.text('ab ,"\r\n', max_size=5), max_size=4).map(lambda row: [*row, "x"]), max_size=4))
def test_records_are_those_that_the_csv_module_wrote(rows):
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerows(rows)
    records = records_of(enumerate(text.getvalue().splitlines(keepends=True), 1), ",", "v.csv")
    assert [cells_of(record, ",") for _, record in records] == rows


@pytest.mark.parametrize("style", ["{!r}", "{:.5g}", "{:.18e}", "{:.30f}", "{:.9E}"])
def test_the_compiled_parser_rounds_as_python_does(style):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 20)) * 10.0 ** rng.integers(-40, 37, size=(500, 20))
    low = x[250:].astype(np.float32)  # the second half lies on the boundaries between float32 values
    x[250:] = (low.astype(float) + np.nextafter(low, np.inf).astype(float)) / 2
    cells = [[style.format(value) for value in row] for row in x.tolist()]
    out = np.empty(x.shape, np.float32)
    declined = parse_rows([";".join(row).replace(".", ",") for row in cells], Notation(";", ","), out)
    taken = np.setdiff1d(np.arange(500), declined)
    assert len(taken) >= 245
    assert_array_equal(out[taken], np.array([list(map(float, row)) for row in cells], np.float32)[taken])


def test_the_compiled_parser_takes_nothing_that_the_careful_one_reads_otherwise():
    rng = random.Random(0)
    rows = ["".join(rng.choices("0123456789" * 2 + "..,,,--+eE \n\0é_", k=rng.randrange(9))) for _ in range(30_000)]
    out = np.empty((len(rows), 2), np.float32)
    taken = set(range(len(rows))) - set(parse_rows(rows, Notation(), out))
    assert len(taken) > 500
    for row in taken:
        assert parse_row(rows[row], Notation()).tobytes() == out[row].tobytes()


def test_a_large_file_reports_the_first_bad_line(write, read, monkeypatch):
    monkeypatch.setattr(collector, "COMPILE_FROM", 0)
    monkeypatch.setattr(collector, "BATCH", 1000)
    rows = [f"w{row} {row}.5 −{row}e-1" if row % 7 == 0 else f"w{row} {row}.5 -{row}e-1" for row in range(900)]
    assert_array_equal(read(write("v.txt", "\n".join(rows)))[0], np.float32([[r + 0.5, -r / 10] for r in range(900)]))
    rows[700:702] = ["a 0.5 oops", "b 0.5"]
    with pytest.raises(ValueError, match="line 701: 'oops'"):
        read(write("v.txt", "\n".join(rows)))


@pytest.mark.parametrize("layout", ["{id},{x},{y},{text}", "{x},{y},{text},{id}", "{x},{y}"])
def test_whole_blocks_give_what_single_lines_give(write, read, monkeypatch, layout):
    monkeypatch.setattr(csv_body, "BATCH", 200)
    rng = random.Random(0)
    lines = [layout.format(id="id", x="x", y="y", text="text")]
    for row in range(260):
        id = rng.choice(["é{}", " {} ", '"a,""{}"', '"\n{}"', '5" {}']).format(row) if row % 9 == 0 else f"w{row}"
        lines.append(layout.format(id=id, x=row / 8, y=-row / 7, text=rng.choice(["", "名", '"a,b"'])))
    head, tail = ("\n".join(part).encode() for part in (lines[:210], lines[210:]))

    def outcome(path, compile_from):
        monkeypatch.setattr(collector, "COMPILE_FROM", compile_from)
        try:
            source = open_vectors(path)
        except ValueError as error:
            return str(error)
        return source.vectors.tobytes(), str(source.ids), source.locate(len(source.vectors) - 1)

    outcomes = []
    for round in range(30):
        path = write("v.csv", head + b"\n" + (mutated(tail, rng) if round else tail))
        outcomes.append(outcome(path, 0))
        assert outcomes[-1] == outcome(path, 1 << 40)
    assert outcomes[0][0] == np.float32([[row / 8, -row / 7] for row in range(260)]).tobytes()


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


X = np.arange(6, dtype=np.float32).reshape(3, 2) / 4
SEEDS = {
    "wide.csv": b'Title\nid,d0,d1,text\na,0.5,1e-3,"x, y"\nb,2.5,-3,z\n7,1.5,2,\n',
    "euro.csv": b"x;y\r\n0,5;1,5\r\n1.000,5;-2\r\n",
    "lists": b',id,v\n0,a,"[0.5, 1.5]"\n1,b,"[2.5\n 3.5]"\n',
    "words.txt": b"3 2\nthe 0.5 1.5\n. . . 2.5 3.5 \n7 1 2\n",
    "words.bin": b"3 2\n" + b"".join(b"w%d " % row + X[row].tobytes() for row in range(3)),
    "v.jsonl": b'{"id": 1, "v": [0.5, 1.5]}\n{"id": "b", "v": "[2.5, 3]"}\n',
    "split.json": b'{"columns": ["id", "v"], "index": [0, 1], "data": [[1, [0.5]], [2, [1.5]]], "m": [{"a": "b"}]}',
    "columns.json": b'{"id": {"0": 1, "1": "b"}, "v": {"0": [0.5, 1], "1": [1.5, 2]}}',
    "map.json": b'{"cat": [0.5, 1], "dog": [1.5, 2]}',
    "v.fvecs": b"".join(struct.pack("<i", 2) + row.tobytes() for row in X),
    "v.fbin": struct.pack("<II", 3, 2) + X.tobytes(),
    "v.safetensors": save({"v": X, "ids": np.arange(3)}),
    "v.parquet": pd.DataFrame({"id": ["a", "b", "c"], "v": X.tolist()}).to_parquet(store_schema=False),
    "v.npy": saved(np.save, X),
    "v.npz": saved(np.savez_compressed, v=X, ids=np.arange(3)),
}
SPLINTERS = [bytes([byte]) for byte in b'\0\xff\xc3\n\r\t ,;"[]{}:.-e09#('] + [b"null", b"9" * 30, b"\xff" * 4, b"[]"]


def mutated(data, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([rng.choice(SPLINTERS), rng.randbytes(1), b"", data[rng.randrange(len(data) + 1) :][:9]])
        data = data[:at] + new + data[at + rng.choice([0, 1, len(new), len(new), 5, 40]) :]
    return data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_is_read_or_refused_in_one_line_that_names_it(write, name, rounds=200):
    assert open_vectors(write(name, SEEDS[name])).vectors.shape[0] > 1
    rng = random.Random(0)
    for _ in range(rounds):
        path = write(name, data := mutated(SEEDS[name], rng))
        try:
            source = open_vectors(path)
            vectors = np.asarray(source.vectors)
        except ValueError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable(), data
        else:
            assert vectors.ndim == 2 and (source.ids is None or len(source.ids) == len(vectors)), data
            assert all(note.isprintable() for note in source.notes), data
