from pathlib import Path

import h5py
import numpy as np
import pytest

import jlann


def nearest(train, test, k):
    return np.argsort(np.linalg.norm(test[:, None].astype(float) - train, axis=2), kind="stable")[:, :k]


def write_set(train, test, neighbors):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"], file["neighbors"], file.attrs["distance"] = train, test, neighbors, "euclidean"


def recalls(result):
    return {line.split()[0]: float(line.split()[1]) for line in result.out.splitlines()[2:]}


def overlap(found, true):
    return np.mean([len(set(a) & set(b)) / len(b) for a, b in zip(found, true, strict=True)])


def test_recall_matches_brute_force_with_and_without_a_set(cli):
    train, test = np.split(np.random.default_rng(3).normal(size=(3050, 24)).astype(np.float32), [3000])
    true = nearest(train, test, 10)
    write_set(train, test, true)
    np.save("test.npy", test)
    cli("build set.hdf5 -o x")
    expected = overlap(jlann.load("x").search(test, probes=1).ids, true)
    assert expected < 0.9
    for queries, origin in (("set.hdf5", "the set"), ("test.npy", "exact search")):
        result = cli(f"eval x {queries} --probes 1 --recall 1")
        assert f"true neighbours from {origin}" in result.out
        assert recalls(result) == {"recall=1": 1, "probes=1": pytest.approx(expected, abs=1e-4)}


@pytest.mark.parametrize("given", [False, True])
def test_against_the_originals_it_shows_what_rounding_loses(cli, given):
    train, test = np.split(np.random.default_rng(3).normal(size=(1050, 24)).astype(np.float32), [1000])
    np.save("train.npy", train)
    np.save("test.npy", test)
    cli("build train.npy -o x --metric l2 --storage 1bit")
    index = jlann.load("x")
    if given:
        found, true = index.search(test, recall=1.0).ids, nearest(train, test, 10)
    else:
        found = [hits.ids for hits in index.search(train, recall=1.0, exclude=[[row] for row in range(1000)])]
        true = nearest(train, train, 11)[:, 1:]
    result = cli(f"eval x {'test.npy' * given} --against train.npy --recall 1")
    assert "true neighbours from train.npy" in result.out
    assert recalls(result)["recall=1"] == pytest.approx(overlap(found, true), abs=1e-4)
    assert overlap(found, true) < 0.9


def test_against_goes_by_ids_and_refuses_another_file(cli):
    rows = np.random.default_rng(3).normal(size=(60, 3)).round(3)

    def write(name, numbers, order):
        Path(name).write_text("id,a,b,c\n" + "".join(f"r{i},{','.join(map(str, numbers[i]))}\n" for i in order))

    write("rows.csv", rows, range(50))
    write("more.csv", rows, range(59, -1, -1))
    write("fewer.csv", rows, range(49))
    write("other.csv", rows[::-1], range(50))
    cli("build rows.csv -o x")
    assert recalls(cli("eval x --against more.csv --recall 1")) == {"recall=1": 1}
    assert "fewer.csv has no row with the id 'r49'" in cli.refuses("eval x --against fewer.csv")
    assert "the rows of other.csv are not those" in cli.refuses("eval x --against other.csv")


def test_against_counts_any_number_of_ties_and_any_length_under_cosine(cli, rows):
    copies = np.tile(rows[:4], (100, 1))
    np.save("copies.npy", copies * 7)
    jlann.Index.build(copies[::-1], ids=np.arange(400)[::-1]).save("x")
    assert recalls(cli("eval x rows.npy --against copies.npy --recall 1")) == {"recall=1": 1}


def test_a_tie_counts(cli, rows):
    copies = np.tile(rows[:5], (6, 1))
    found = jlann.Index.build(copies, metric="l2").search(rows[:5], k=3).ids
    write_set(copies, rows[:5], [sorted(set(range(row, 30, 5)) - set(found[row])) for row in range(5)])
    cli("build set.hdf5 -o x")
    result = cli("eval x set.hdf5 -k 3 --recall 1")
    assert "from the set" in result.out and recalls(result) == {"recall=1": 1}


def test_lossy_storage_is_judged_by_the_set(cli):
    train, test = np.split(np.random.default_rng(4).normal(size=(550, 8)).astype(np.float32), [500])
    train[:, 0] = test[:, 0] = 200  # so that a step of the eight bits is coarse
    write_set(train, test, true := nearest(train, test, 10))
    cli("build set.hdf5 -o x --storage int8")
    expected = overlap(jlann.load("x").search(test, recall=1.0).ids, true)
    assert expected < 0.99
    assert recalls(cli("eval x set.hdf5 --recall 1"))["recall=1"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "k", "reason"),
    [
        ("build set.hdf5 -o x --metric ip", 5, "they are for l2"),
        ("remove x 0 1 2", 5, "train rows"),
        ("add x rows.npy", 5, "train rows"),
        ("verify x", 6, "fewer than k"),
    ],
)
def test_a_sets_neighbours_are_dropped_where_they_no_longer_hold(cli, rows, change, k, reason):
    write_set(rows[:50], rows[50:], nearest(rows[:50], rows[50:], 5))
    cli("build set.hdf5 -o x")
    cli(change)
    result = cli(f"eval x set.hdf5 -k {k} --recall 1")
    assert reason in result.err and recalls(result) == {"recall=1": 1}


def test_the_default_sweep_and_its_plot(cli, rows):
    result = cli("eval rows.jlann rows.npy -k 1000 --plot curve.SVG")
    assert list(recalls(result)) == ["recall=0.8", "recall=0.9", "recall=0.95", "recall=0.99"]
    drawn = Path("curve.SVG").read_text("utf-8")
    assert all(label in drawn for label in ("measured recall@60", "exact search, one at a time", "recall=0.99"))


def test_with_no_queries_it_reports_what_the_index_measures(cli):
    index = jlann.Index.build(np.random.default_rng(3).normal(size=(3000, 24)), links=False)
    index.save("x")
    expected = index.evaluate(k=5, recall=0.5)
    title, header, row = cli("eval x -k 5 --recall 0.5").out.splitlines()
    assert title.startswith("queries made from the rows, 3,000 vectors") and header.endswith("hardest tenth")
    assert expected["recall"] < 1
    shown = [float(row.split()[column]) for column in (1, -2, -1)]
    assert shown == pytest.approx([expected[name] for name in ("recall", "standard_error", "hardest_tenth")], abs=1e-4)


def test_calibrate_does_what_the_method_does(cli):
    train, test = np.split(np.random.default_rng(3).normal(size=(3100, 24)).astype(np.float32), [3000])
    test[:, 12:] = 0
    index = jlann.Index.build(train, links=False)
    index.save("x")
    work = [index.explain(query, recall=0.5) for query in test]
    np.save("test.npy", test)
    np.save("few.npy", test[:3])
    assert "not 3" in cli.refuses("calibrate x few.npy")
    cli("calibrate x test.npy")
    index.calibrate(test)
    saved = jlann.load("x")
    assert [saved.explain(q, recall=0.5) for q in test] == [index.explain(q, recall=0.5) for q in test] != work


def test_a_filter_and_the_worst_hundredth(cli):
    train, test = np.split(np.random.default_rng(3).normal(size=(3200, 24)).astype(np.float32), [3000])
    index = jlann.Index.build(train, "l2", metadata={"odd": np.arange(3000) % 2 == 1}, links=False)
    index.save("x")
    np.save("test.npy", test)
    found, true = index.search(test, probes=2, where={"odd": True}).ids, 2 * nearest(train[1::2], test, 10) + 1
    each = sorted(overlap([some], [wanted]) for some, wanted in zip(found, true, strict=True))
    (line,) = cli("eval x test.npy --probes 2 --where odd=true --format jsonl").lines
    assert (line["recall"], line["worst_hundredth"]) == pytest.approx((np.mean(each), np.mean(each[:2])))
    assert cli("eval x --probes 2 --where odd=true --format csv").out.startswith("asked_for,k,recall,")
    assert "no row of x passes" in cli.refuses("eval x --where odd=true --where odd=false")
