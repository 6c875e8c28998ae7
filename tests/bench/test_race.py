import json
import re
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from bench import race, runner, summary
from bench.contenders import Hnsw, Jlann, Scann
from bench.dataset import Dataset
from bench.report import figure, machine, table
from bench.sweep import Sweep


def test_a_run_writes_its_files(set_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Scann, "package", "no-such-package")
    race.main([str(set_file), "--out", str(tmp_path), "--only", "jlann", "faiss-hnsw", "scann"])
    result = json.loads((tmp_path / "my set.json").read_text())
    assert not result["contenders"]["faiss-hnsw"]["builds"][0]["cached"]
    assert "†" not in capsys.readouterr().out
    assert result["skipped"] == {"scann": "not installed (pip install no-such-package)"}
    for entry in result["contenders"].values():
        assert entry["shown"]["recall"] >= 0.95
        assert 0 < entry["shown"]["p50_us"] <= entry["shown"]["p99_us"]
        assert min(*entry["qps"].values(), entry["batch_qps"]["10"], entry["batch_qps"]["100"]) > 0
    summary.main([str(tmp_path)])
    text = (tmp_path / "summary.md").read_text("utf-8")
    assert "| my set | scann | not installed (pip install no-such-package) |" in text
    assert not re.search(r"\b(raced?|cells?|stand-in)\b", text + (tmp_path / "my set.md").read_text("utf-8"))
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("my set.png", "summary.png"))


def test_a_prepared_peer_is_neither_built_nor_swept_again(set_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(race, "in_new_process", lambda function, *arguments: function(*arguments))
    race.main([str(set_file), "--prepare", "--only", "jlann", "faiss-hnsw"])
    assert runner.is_prepared(Hnsw, Dataset.read(set_file))
    monkeypatch.delattr(runner, "in_new_process")
    monkeypatch.setattr(Sweep, "_wanted", lambda _: iter(()))
    race.main([str(set_file), "--out", str(tmp_path), "--cached-only", "--only", "faiss-hnsw", "faiss-flat"])
    result = json.loads((tmp_path / "my set.json").read_text())
    assert result["skipped"] == {"faiss-flat": "not built and swept beforehand"}
    assert all(result["contenders"]["faiss-hnsw"]["batch_qps"][k] for k in ("10", "100"))
    assert "†" in capsys.readouterr().out


def test_time_goes_to_the_peers_that_could_win():
    speeds = {"jlann": 1, "scann": 100, "deg": 60, "lorann": 40, "faiss-hnsw": 10, "faiss-ivfpq": 6, "faiss-flat": 1}
    fronts = {
        runner.Runner(race.CONTENDERS[name]): [SimpleNamespace(recall=0.96, seconds=1 / qps)]
        for name, qps in speeds.items()
    }
    names = [[each.name for each in runner.leaders(fronts, [recall], 2)] for recall in (0.95, 0.99)]
    assert names == [["jlann", "scann", "deg", "faiss-hnsw", "faiss-ivfpq"], ["jlann"]]


def made_result(name, **speeds):
    builds = {"jlann": (5, 110e6), "symphonyqg": (50, 105e6)}
    contenders = {}
    for contender, qps in speeds.items():
        seconds, size = builds.get(contender, (1, 100e6))
        contenders[contender.replace("_", "-")] = {
            "qps": dict(zip(("0.9", "0.95", "0.99"), qps, strict=True)),
            "batch_qps": {"10": qps[0], "100": qps[1]},
            "builds": [{"cpu_seconds": seconds, "bytes": size, "vector_bytes": 100e6}],
        }
    facts = {"machine": machine(), "threads": 1, "queries": 1000, "skipped": {"deg": "its build failed"}}
    return {"set": name, "metric": "l2", "contenders": contenders, **facts}


def test_the_summary_compares_with_the_best_rival_and_lists_every_loss():
    toy = made_result(
        "toy", jlann=(800.0, 400.0, 50.0), faiss_hnsw=(100, 100, None), faiss_flat=(25,) * 3, symphonyqg=(400, 50, 100)
    )
    outlier = made_result(summary.OUTLIER, jlann=(6400.0, 6400.0, None), faiss_flat=(100,) * 3)
    overview, lost, absent, *_ = summary.markdown([toy]).split("## ")
    assert "call, against the best peer | 1.59× | 0.50× (toy, QPS at recall@10 of 0.99) | 1.59× | 1 of 3 |" in overview
    assert "call, against the best of faiss | 4.00× | 2.00× (toy, QPS at recall@10 of 0.99) |" in overview
    assert "Batches, against the best peer | 2.83× |" in overview
    assert "Build time, against SymphonyQG | 10.0× |" in overview
    assert [line.split(" | ", 1)[1] for line in lost.splitlines()[4:-1]] == [
        "toy | QPS at recall@10 of 0.99 | 50.0 | symphonyqg | 100 | 0.50× |",
        "toy | MB | 10.0 | symphonyqg | 5.00 | 0.50× |",
    ]
    assert "| toy | deg | its build failed |" in absent and "hnswlib, glass | left out of the run |" in absent
    overview, lost, *_ = summary.markdown([toy, outlier]).split("## ")
    assert f"faiss | 4.00× | not reached ({summary.OUTLIER}, QPS at recall@10 of 0.99) | 12.1× | 1 of 6 |" in overview
    assert f"{summary.OUTLIER} | QPS at recall@10 of 0.99 | – | faiss-flat | 100 | – |" in lost


def test_table_cells_stay_in_their_place():
    assert table(["a", "b"], [["x|y\nz", None]]).splitlines()[2] == "| x\\|y z | – |"
    assert [figure(value) for value in (12345.6, 99.96, 12.34, 1.234)] == ["12,346", "100", "12.3", "1.23"]


def test_a_stopped_run_on_a_users_file_keeps_its_results_and_goes_on(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(race, "OWN_CONTENDERS", ("faiss-hnsw", "jlann"))
    monkeypatch.setattr(runner, "in_new_process", lambda function, *arguments: function(*arguments))
    np.save("<b> rows.npy", rows)
    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(Jlann, "build", Mock(side_effect=KeyboardInterrupt))
        race.main(["<b> rows.npy", "--queries", "40"])
    page = tmp_path / "bench-results/b-rows.md"
    assert "Still to run: jlann." in page.read_text("utf-8") and "| faiss-hnsw |" in page.read_text("utf-8")

    monkeypatch.delattr(runner, "in_new_process")
    race.main(["<b> rows.npy", "--queries", "40"])
    result = json.loads(page.with_suffix(".json").read_text())
    assert (result["metric"], result["rows"], result["queries"]) == ("cosine", len(rows) - 40, 40)
    assert list(result["contenders"]) == ["faiss-hnsw", "jlann"] and "has not ended" not in page.read_text("utf-8")
    ours = result["contenders"]["jlann"]["asked"]
    assert ours["setting"] == {"recall": 0.95} and ours["recall"] >= 0.93
    (compared,) = summary.as_asked(result)
    assert compared.lead == pytest.approx(ours["qps"] / result["contenders"]["faiss-hnsw"]["qps"]["0.95"])
