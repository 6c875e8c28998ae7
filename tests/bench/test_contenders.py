from dataclasses import replace

import numpy as np
import pytest

from bench.cache import Entry
from bench.contenders import CONTENDERS, Hnsw, IvfPq, Lorann, PcaIvfPq, names_for
from bench.dataset import Dataset
from bench.front import bracket
from bench.runner import builds_of
from bench.sweep import SINGLE, Sweep

METRICS = ["l2", "cosine", "ip", "l2 on bytes", "hamming", "jaccard"]
PEERS = [(name, metric) for metric in METRICS for name in names_for(metric.split()[0]) if CONTENDERS[name].cached]


@pytest.mark.parametrize(("name", "metric"), PEERS)
def test_a_cached_peer_finds_the_neighbours(rows, name, metric):
    if metric == "l2 on bytes":
        metric, rows = "l2", (10 * rows + 128).clip(0, 250).round()
    if metric in ("hamming", "jaccard"):
        rows = np.packbits(rows > 0, axis=1)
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


def test_faiss_builds_are_chosen_from_the_rows():
    def builds(kind, rows, metric="l2"):
        return kind.builds(Dataset("any", metric, rows.astype(np.float32), rows[:5], np.zeros((5, 1))))

    rng = np.random.default_rng(0)
    even, pixels = rng.normal(size=(2000, 256)), rng.integers(256, size=(2000, 256))
    storages = [builds(IvfPq, rows)[0]["refine"] for rows in (pixels, even, 1e5 * even, 1e-6 * even)]
    assert storages == ["SQ8_direct", "SQfp16", "Flat", "Flat"]
    assert builds(IvfPq, pixels, "cosine")[0]["refine"] == "SQfp16"
    assert builds(PcaIvfPq, even) == []
    assert [options["pca"] for options in builds(PcaIvfPq, even * (np.arange(256) < 60))] == [64]


def test_sets_with_the_same_rows_share_all_but_what_their_queries_taught(rows):
    plain = Dataset.solved("plain", "cosine", rows[100:], rows[:50])
    taught = replace(plain, name="taught", test=rows[50:100], learn=rows[:50])
    for kind, own in ((IvfPq, 0), (Hnsw, 0), (Lorann, 1)):
        first, second = ({Entry(build).folder for build in builds_of(kind, data)} for data in (plain, taught))
        assert (len(first), len(first & second), len(second - first)) == (1, 1, own)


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
        Entry(IvfPq(Dataset.read(set_file), factory="nonsense", refine="Flat")).build(1)
    assert list((data_folder / "peers").iterdir()) == []


def test_a_second_sweep_remembers_recalls(set_file):
    data = Dataset.read(set_file)
    peer = Entry(IvfPq(data, **IvfPq.builds(data)[0])).ready(1)
    first, second = Sweep(peer, SINGLE), Sweep(peer, SINGLE)
    assert first.run()[-1].recall >= SINGLE.high
    measured, measure = [], second.measured
    second.measured = lambda setting: measured.append(setting) or measure(setting)
    second.run()
    assert all(second.points[place].recall == point.recall for place, point in first.points.items())
    assert not [point for point in first.points.values() if point.setting in measured]


def test_a_slow_setting_gets_all_the_queries_if_a_figure_rests_on_it(set_file, monkeypatch):
    monkeypatch.setattr("bench.sweep.SLOW", 0)
    monkeypatch.setattr("bench.sweep.EARLY", 10)
    data = Dataset.read(set_file)
    peer = Entry(IvfPq(data, **IvfPq.builds(data)[0])).ready(1)
    sweep = Sweep(peer, SINGLE)
    sweep.ceiling = np.inf
    pairs = [bracket(sweep.run(), 0.9), bracket(sweep.remembered(), 0.99)]
    assert all(pairs) and any(point.estimated for point in sweep.points.values())
    for point in pairs[0] + pairs[1]:
        assert point.recall == data.recall(peer.batch(10, 1, **point.setting)(data.test), 10)


def test_lorann_is_built_with_the_learn_queries(rows):
    data = replace(Dataset.solved("taught", "cosine", rows[550:], rows[:50]), learn=rows[50:550])
    if obstacle := Lorann.obstacle(data):
        pytest.skip(obstacle)
    plain, taught = (Entry(build).ready(1) for build in builds_of(Lorann, data))
    found = [peer.batch(10, 1, clusters=32, rerank=100)(peer.prepare(data.test)) for peer in (plain, taught)]
    assert min(data.recall(ids, 10) for ids in found) >= 0.95
