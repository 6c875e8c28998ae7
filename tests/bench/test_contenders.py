import numpy as np
import pytest

from bench.cache import Entry
from bench.contenders import CONTENDERS, IvfPq
from bench.dataset import Dataset
from bench.sweep import SINGLE, Sweep


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("name", [name for name, kind in CONTENDERS.items() if kind.cached])
def test_a_cached_peer_finds_the_neighbours(rows, name, metric):
    kind, data = CONTENDERS[name], Dataset.solved("small", metric, rows[50:], rows[:50])
    if obstacle := kind.obstacle(data):
        pytest.skip(obstacle)
    options = kind.builds(data)[-1]
    Entry(kind(data, **options)).build(1)
    peer = Entry(kind(data, **options)).ready(1)
    setting = {knob: values[len(values) * 2 // 3] for knob, (values, _) in peer.knobs(10).items()}
    least = 0.55 if name == "faiss-lsh" else 0.95
    assert data.recall(list(map(peer.single(10, 1, **setting), peer.split(data.test))), 10) >= least
    assert data.recall(peer.batch(10, 1, **setting)(peer.prepare(data.test)), 10) >= least


def test_the_cache_tells_apart_rows_options_and_versions(rows, monkeypatch):
    def folder(train, metric="l2", factory="IVF8,Flat"):
        return Entry(IvfPq(Dataset("any", metric, train, rows[:1], np.zeros((1, 1))), factory=factory)).folder

    changed = rows.copy()
    changed[777, 5] += 1
    folders = [folder(rows), folder(changed), folder(rows, "ip"), folder(rows, factory="IVF9,Flat")]
    assert folder(rows.copy()) == folders[0]
    monkeypatch.setattr(IvfPq, "version", lambda _: "0.1")
    assert len({*folders, folder(rows)}) == 5


def test_a_failed_build_leaves_nothing(set_file, data_folder):
    with pytest.raises(RuntimeError):
        Entry(IvfPq(Dataset.read(set_file), factory="nonsense")).build(1)
    assert list((data_folder / "peers").iterdir()) == []


def test_a_second_sweep_remembers_recalls(set_file):
    data = Dataset.read(set_file)
    peer = Entry(IvfPq(data, **IvfPq.builds(data)[0])).ready(1)
    first, second = Sweep(peer, SINGLE), Sweep(peer, SINGLE)
    assert first.run()[-1].recall >= SINGLE.high
    measured, measure = [], second._measure
    second._measure = lambda setting: measured.append(setting) or measure(setting)
    second.run()
    assert all(second.points[place].recall == point.recall for place, point in first.points.items())
    assert not [point for point in first.points.values() if point.setting in measured]
