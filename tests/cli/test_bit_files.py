"""Rows of bits, from files and back."""

from pathlib import Path

import h5py
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jlann

PACKED = np.random.default_rng(0).integers(256, size=(30, 8), dtype=np.uint8)
HASHES = PACKED.view(">u8").astype(np.uint64).ravel()
SIGNED = (PACKED.astype(int) - 128).astype(np.int8)


def stored(path="x.jlann"):
    index = jlann.load(path)
    return index.get(index.ids)


@pytest.mark.parametrize("array", [PACKED, SIGNED, HASHES, HASHES.view(np.int64)], ids=lambda array: str(array.dtype))
@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_arrays_of_packed_bits(cli, array, name):
    (np.save if name == "x.npy" else np.savez)(name, array)
    assert "--packed" in cli.refuses(f"build {name} -o x.jlann --metric hamming")
    assert "64 bits, hamming" in cli(f"build {name} -o x.jlann --metric hamming --packed").err
    assert_array_equal(stored(), PACKED)
    assert [line["ids"] for line in cli(f"query x.jlann {name} -k 1 --format jsonl").lines] == [[n] for n in range(30)]
    cli(f"add x.jlann {name}")
    assert_array_equal(stored()[30:], PACKED)


@pytest.mark.parametrize(
    ("name", "head", "line", "flags"),
    [
        ("x.txt", "", "{hash:016x}", ""),
        ("x.txt", "", "0x{hash:016X}  my photo {n}.jpg", ""),
        ("x.csv", "\ufeffname,hash\r\n", '"my photo {n}.jpg",{hash:016x}\r', ""),
        ("x.csv", "name,hash,note\n", "my photo {n}.jpg,{hash:016x},seen", "--packed"),
        ("x.fps", "#FPS1\n#num_bits=64\n", "{hash:016x}\tmy photo {n}.jpg", ""),
        ("x.csv", "name;hash\n", "my photo {n}.jpg;{hash}", "--packed"),
        ("x.jsonl", "", '{{"vector": {signed}}}', "--packed"),
    ],
)
def test_text_files_of_packed_bits(cli, name, head, line, flags):
    lines = [line.format(n=n, hash=one, signed=SIGNED[n].tolist()) for n, one in enumerate(HASHES.tolist())]
    Path(name).write_bytes((head + "\n".join(lines) + "\n").encode())
    cli(f"build {name} -o x.jlann --metric tanimoto {flags}")
    assert_array_equal(stored(), PACKED)
    assert jlann.load("x.jlann").ids[2] == ("my photo 2.jpg" if "photo" in line else 2)
    assert {line["distances"][0] for line in cli(f"query x.jlann {name} --format jsonl").lines} == {0}


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("x.csv", "hex"),
        ("x.csv", "unsigned"),
        ("x.jsonl", "hex"),
        ("x.jsonl", "signed"),
        ("x.parquet", "unsigned"),
        ("x.parquet", "bytes"),
    ],
)
def test_a_column_of_hashes(cli, name, form):
    forms = {"unsigned": HASHES, "signed": HASHES.view(np.int64), "bytes": [row.tobytes() for row in PACKED]}
    cells = forms.get(form, [f"{one:016x}" for one in HASHES])
    frame = pd.DataFrame({"file": [f"{n}.jpg" for n in range(30)], "phash": cells, "year": 1990 + np.arange(30) % 4})
    if name == "x.jsonl":
        frame.to_json(name, orient="records", lines=True)
    else:
        (frame.to_csv if name == "x.csv" else frame.to_parquet)(name, index=False)
    cli(f"build {name} -o x.jlann --metric hamming --packed --keep year --id-column file")
    assert_array_equal(stored(), PACKED)
    assert jlann.load("x.jlann").metadata("1.jpg") == {"year": 1991}
    assert {line["distances"][0] for line in cli(f"query x.jlann {name} --format jsonl").lines} == {0}
    index = jlann.Index.build(frame[:20], "hamming", packed=True, ids=range(20), metadata=["year"])
    index.add(frame[20:], range(20, 30))
    assert index.search(frame, 1).ids.ravel().tolist() == list(range(30))


@pytest.mark.parametrize("line", ["{},1.5", "{},1.5|2.5", "{} 1.5 2.5", '{},"[1.5, 2.5]"'])
@pytest.mark.filterwarnings("ignore:.*no column holds embeddings")
def test_ids_that_look_like_hashes_stay_ids(cli, line):
    Path("x.txt").write_text("\n".join(line.format(f"{one:016x}") for one in HASHES))
    vectors, ids = jlann.read_vectors("x.txt")
    assert (vectors[0, 0], ids[0]) == (1.5, f"{HASHES[0]:016x}")


def test_a_bad_line_is_named(cli):
    for bad, fault in (("c3e1f0783c1e0f8g", "not hexadecimal"), ("c3e1f078", "4 bytes, but earlier rows have 8")):
        Path("x.txt").write_text("\n".join([*(f"{one:016x}" for one in HASHES), "", bad]))
        message = cli.refuses("build x.txt -o x.jlann --metric hamming")
        assert "x.txt, line 32: " in message and fault in message
    Path("x.txt").write_text("c3e1f0783c1e0f87\n")
    assert "--metric hamming" in cli.refuses("build x.txt -o x.jlann")
    Path("x.csv").write_text("1,0,1\n0,2,1\n")
    assert "x.csv, line 2: 2 in column 1 is not 0 or 1" in cli.refuses("build x.csv -o x.jlann --metric jaccard")


@pytest.mark.parametrize("name", ["x.parquet", "x.jsonl", "x.npy"])
def test_an_export_builds_the_same_index(cli, name):
    jlann.Index.build(HASHES, "jaccard", packed=True).save("first.jlann")
    cli(f"export first.jlann -o {name}")
    cli(f"build {name} -o x.jlann", *["--metric", "jaccard", "--packed"] * (name == "x.npy"))
    assert jlann.load("x.jlann").info() == jlann.load("first.jlann").info()
    assert_array_equal(stored(), PACKED)


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_the_sets_of_ann_benchmarks(cli, metric):
    rows = np.random.default_rng(0).random((110, 40)) < 0.2
    parts, table = {"train": rows[10:], "test": rows[:10]}, oracle.distances(rows[10:], rows[:10], metric)
    with h5py.File("set.hdf5", "w") as file:
        file.attrs.update(distance=metric, dimension=40, type="dense" if metric == "hamming" else "sparse")
        for name, part in parts.items():
            file[name] = part if metric == "hamming" else part.nonzero()[1]
            if metric == "jaccard":
                file[f"size_{name}"] = part.sum(axis=1)
        file["neighbors"] = 99 - table[:, ::-1].argsort(kind="stable")[:, :20]  # with other ties than jlann's
        file["distances"] = np.sort(table)[:, :20] / (40 if metric == "hamming" else 1)
    assert f"100 vectors of 40 bits, {metric}" in cli("build set.hdf5 -o x.jlann").err
    measured = cli("eval x.jlann set.hdf5 --recall 0.9")
    assert "true neighbours from the set" in measured.out and " 1.0000 " in measured.out
