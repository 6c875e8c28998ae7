import json

import h5py
import numpy as np
import pytest

import jlann
from jlann._cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def save(path, sets, **more):
    np.savez(path, vectors=np.vstack(sets), counts=[len(vectors) for vectors in sets], **more)


def test_a_benchmark_set_is_built_queried_and_evaluated(cli, corpus):
    documents, queries = corpus.documents[:800], corpus.queries[:40]
    truth = [corpus.distances(documents, query).argsort()[:10] for query in queries]
    with h5py.File("set.hdf5", "w") as file:
        file.attrs["distance"], file["neighbors"] = "chamfer", truth
        for name, sets in (("train", documents), ("test", queries)):
            file[name], file[f"{name}_counts"] = np.vstack(sets), [len(vectors) for vectors in sets]
    assert "800 sets of 24 dimensions, chamfer" in cli("build set.hdf5 -o index").err
    lines = cli("query index set.hdf5 --recall 1 --format jsonl").out.splitlines()
    assert [set(json.loads(line)["ids"]) for line in lines] == [set(true) for true in truth]

    report = cli("eval index set.hdf5 --recall 0.7").out.splitlines()
    expected = corpus.recall(jlann.load("index").search(queries, recall=0.7).ids, documents, queries)
    assert "800 sets, chamfer; true neighbours from the set" in report[0]
    assert float(report[2].split()[1]) == pytest.approx(expected, abs=0.003)


def test_sets_are_added_removed_and_described(cli, corpus):
    save("old.npz", corpus.documents[:2], ids=["a", "b"])
    save("new.npz", corpus.documents[2:3], ids=["c"])
    cli("build old.npz -o index --storage float16")
    assert "added 1 set; it now has 3" in cli("add index new.npz").err
    assert "removed 1 set; it now has 2" in cli("remove index a").err
    assert json.loads(cli("query index --id c --format jsonl").out)["ids"] == ["c", "b"]
    info = json.loads(cli("info index --json").out)
    assert (info["count"], info["metric"], info["stored_as"]) == (2, "chamfer", "float16")
    assert "ok" in cli("verify index").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build nan.npz -o other", "nan.npz, row 3: document 1, vector 1: nan in column 0"),
        ("add index nan.npz", "nan.npz, row 3: document 1, vector 1: nan in column 0"),
        ("query index nan.npz", "nan.npz, row 3: query 1, vector 1: nan in column 0"),
        ("build good.npz empty.npz -o other", "empty.npz, row 1: document 2 is empty"),
        ("build good.npz -o other --metric l2", "--metric does not apply"),
        ("query index good.npz --probes 3", "--probes does not apply"),
        ("eval index good.npz --delta 0.1", "--delta does not apply"),
        ("query index flat.npy", "flat.npy has no array of counts"),
        ("add flat good.npz", "flat holds single ones"),
    ],
)
def test_mistakes_give_one_line(cli, line, message):
    save("good.npz", [np.eye(2)])
    save("nan.npz", [np.eye(2), [[1, 1], [np.nan, 1]]])
    save("empty.npz", [np.eye(2), np.zeros((0, 2))])
    np.save("flat.npy", np.eye(2))
    cli("build good.npz -o index")
    cli("build flat.npy -o flat")
    out, err = cli(line, status=1)
    assert (out, err.count("\n")) == ("", 1) and message in err
