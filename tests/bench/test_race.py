import json

from bench import race, summary
from bench.contenders import Scann
from bench.report import figure, table


def test_a_race_writes_its_files_and_then_uses_the_cache(set_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Scann, "package", "no-such-package")
    out = tmp_path / "out"
    for cached in (False, True):
        more = ["faiss-flat", "--cached-only"] if cached else []
        race.main([str(set_file), "--out", str(out), "--only", "jlann", "faiss-hnsw", "scann", *more])
        result = json.loads((out / "my set.json").read_text())
        assert result["contenders"]["faiss-hnsw"]["builds"][0]["cached"] == cached
        assert ("†" in capsys.readouterr().out) == cached
    assert result["skipped"] == {
        "scann": "not installed (pip install no-such-package)",
        "faiss-flat": "not in the cache",
    }
    for entry in result["contenders"].values():
        assert entry["shown"]["recall"] >= 0.95
        assert 0 < entry["shown"]["p50_us"] <= entry["shown"]["p99_us"]
        assert min(*entry["qps"].values(), *entry["batch_qps"].values()) > 0
    summary.main([str(out)])
    assert "geometric mean over 3 cells" in (text := (out / "summary.md").read_text("utf-8"))
    assert "Not raced on my set: scann, faiss-flat." in text
    assert all((out / name).read_bytes().startswith(b"\x89PNG") for name in ("my set.png", "summary.png"))


def test_ratios_are_against_the_best_rival_of_each_cell():
    speeds = {"jlann": (800, 400, 50), "faiss-hnsw": (100, 100, None), "faiss-flat": (25,) * 3, "scann": (400, 50, 100)}
    contenders = {name: {"qps": dict(zip(("0.9", "0.95", "0.99"), qps, strict=True))} for name, qps in speeds.items()}
    _, cells, over_faiss, over_all = summary.single_queries([{"set": "toy", "contenders": contenders}])
    assert "| toy | 0.99 | 50 | faiss-flat | 25 | 2.00× | scann | 100 | 0.50× |" in cells
    assert "4.00× in geometric mean over 3 cells, from 2.00× to 8.00×" in over_faiss
    assert "1.59× in geometric mean over 3 cells, from 0.50× to 4.00×" in over_all


def test_table_cells_stay_in_their_place():
    assert table(["a", "b"], [["x|y\nz", None]]).splitlines()[2] == "| x\\|y z | – |"
    assert [figure(value) for value in (12345.6, 99.96, 12.34, 1.234)] == ["12,346", "100", "12.3", "1.23"]
