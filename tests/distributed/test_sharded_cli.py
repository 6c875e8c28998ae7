"""The command line on a folder of shards."""

import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import oracle
import pytest

from jlann._cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Gives a command's standard output, or its one line of error if it is meant to fail."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        assert not status or (out, err.count("\n")) == ("", 1)
        return err if status else out

    return run


def test_build_query_eval_info_and_verify(cli, client, vectors, queries):
    true = oracle.distances(vectors[:500], queries[:20], "l2").argsort(axis=1)[:, :10]
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"], file["neighbors"] = vectors[:500], queries[:20], true
        file.attrs["distance"] = "euclidean"
    on_cluster = f"--scheduler {client.scheduler.address}"
    cli(f"build set.hdf5 -o shards --shards 3 {on_cluster}")
    info = json.loads(cli("info shards --json"))
    assert (info["count"], info["shards"], info["metric"]) == (500, 3, "l2")
    assert cli("verify shards") == "shards: ok\n"
    for where in ("", on_cluster):
        lines = cli(f"query shards set.hdf5 --recall 1 --format jsonl {where}").splitlines()
        assert [json.loads(line)["ids"] for line in lines] == true.tolist()
        assert json.loads(cli(f"query shards --id 499 -k 1 --format jsonl {where}"))["ids"] == [499]
        report = cli(f"eval shards set.hdf5 --recall 1 {where}")
        assert "true neighbours from the set" in report and "1.0000" in report


def test_fields_ids_and_columns_as_for_one_file(cli, client, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,year\n" + "".join(f"{n * n}.5,0.5,{2000 + n}\n" for n in range(6)))
    (tmp_path / "q.csv").write_text("y,x\n0.5,16.5\n")
    (tmp_path / "ids.txt").write_text("\n".join("abcdef"))
    flags = f"--metric l2 --links no --keep year --ids-from ids.txt --scheduler {client.scheduler.address}"
    cli(f"build a.csv -o shards --shards 2 {flags}")
    assert sorted(cli("select shards --where year>2003").split()) == ["e", "f"]
    found = json.loads(cli("query shards q.csv --radius 10 --where year!=2004 --show year --format jsonl"))
    assert (found["ids"], found["metadata"]) == (["d", "f"], [{"year": 2003}, {"year": 2005}])
    lines = map(json.loads, cli("graph shards -k 1 --threads 1 --format jsonl").splitlines())
    assert {line["query"]: line["ids"][0] for line in lines} == dict(zip("abcdef", "babcde", strict=True))
    assert cli("pairs shards --radius 1 --format csv").splitlines()[1:] in (["a,b,1"], ["b,a,1"])
    assert "1.0000" in cli("eval shards --recall 0.9")


def test_add_remove_and_compact(cli, client, tmp_path):
    on_cluster = f"--scheduler {client.scheduler.address}"
    (tmp_path / "a.csv").write_text("id,x,y,title\na,0.5,1.5,red fox\nb,2.5,1.5,secret\n")
    (tmp_path / "b.csv").write_text("id,y,x,title\nc,1.5,4.5,grey fox\n")
    cli(f"build a.csv -o shards --shards 2 --metric l2 --keywords title {on_cluster}")
    assert ["keywords", "title"] in map(str.split, cli("info shards").splitlines())
    cli("add shards b.csv")
    assert "line 2: the id 'c' is already in shards" in cli("add shards b.csv", 1)
    cli(f"add shards b.csv --upsert {on_cluster}")
    found = json.loads(cli("query shards --id a --show title --format jsonl"))
    assert (found["ids"], found["distances"]) == (["a", "b", "c"], [0, 2, 4])
    assert found["metadata"][2] == {"title": "grey fox"}
    assert "has no id 'z'" in cli("remove shards b z", 1)
    cli(f"remove shards b {on_cluster}")
    cli("remove shards --where title=nothing")
    cli("compact shards")
    assert sorted(cli("select shards").split()) == ["a", "c"]
    assert not any(b"secret" in path.read_bytes() for path in (tmp_path / "shards").iterdir())


def test_mistakes_take_one_line(cli, folder, source, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "shards")
    assert "cannot be calibrated" in cli(f"calibrate shards {source}", 1)
    assert "needs --shards" in cli(f"build {source} -o x --scheduler 127.0.0.1:0", 1)
    assert "folder of shards" in cli(f"query {source} --id 1 --scheduler 127.0.0.1:0", 1)
    assert "'127.0.0.1' as a scheduler's address: missing port" in cli("graph shards --scheduler 127.0.0.1", 1)
    assert "not a sharded index" in cli("info .", 1)
    data = bytearray((last := max(copy.glob("*.jlann"))).read_bytes())
    data[len(data) // 2] ^= 1
    last.write_bytes(data)
    assert last.name in cli("verify shards", 1)
    last.unlink()
    assert "is missing" in cli("info shards", 1)


def test_a_bad_row_takes_one_line_with_a_cluster_of_its_own(tmp_path):
    np.save(tmp_path / "bad.npy", [[1.0, 2.0], [np.nan, 0.0]])
    command = [sys.executable, "-m", "jlann", "build", tmp_path / "bad.npy", "-o", tmp_path / "shards", "--shards", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert done.stderr == f"jlann: error: {tmp_path / 'bad.npy'}, row 1: nan in column 0 is not a finite number\n"
