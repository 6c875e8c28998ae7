"""Finding out why: `explain`, `evaluate`, `info`, and looking up a batch's results."""

import re

import numpy as np
import oracle
import pytest
import scipy.sparse

import jlann

LINE = np.arange(8, dtype=np.float32)[:, None]


@pytest.fixture
def line():
    fields = {"odd": np.arange(8) % 2 == 1, "doc": ["x", "x", "y", None, "z", "z", "z", "z"]}
    return jlann.Index.build(LINE, "l2", ids=list("abcdefgh"), metadata=fields)


@pytest.mark.parametrize(
    ("id", "options", "reason"),
    [
        ("b", {}, "was returned at rank 2, at distance 1"),
        ("f", {}, "was not returned: at distance 5 it is further than neighbour 2, at 1"),
        ("f", {"where": {"odd": True}}, "was not returned: at distance 5 it is further than neighbour 2, at 3"),
        ("a", {"where": [{"odd": True}]}, "was filtered out: its fields fail the filter"),
        ("a", {"allow": ["b"]}, "was filtered out: it is not among those allowed"),
        ("a", {"exclude": ["a"]}, "was filtered out: it is among those excluded"),
        ("b", {"group_by": "doc"}, "was not returned: the nearest row with its 'doc' is 'a'"),
        ("d", {"group_by": "doc"}, "was not returned: it has no 'doc' to be grouped by"),
        ("nobody", {}, "is not in the index"),
    ],
)
def test_the_reason_for_a_row(line, id, options, reason):
    assert line.explain([0], 2, id=id, **options)["reason"] == f"The id {id!r} {reason}."


def test_a_tie_is_called_one(line):
    (lost,) = {"a", "b"} - set(line.search([0.5], 1).ids)
    assert "at distance 0.5 it is tied with neighbour 1" in line.explain([0.5], 1, id=lost)["reason"]


def test_a_missed_row_is_found_at_the_recall_that_is_named(built, vectors, queries):
    index, stages = built(), set()
    for query, distances in zip(queries[:40], oracle.distances(vectors, queries[:40], "l2"), strict=True):
        true = np.argsort(distances)[:10].tolist()
        for id in set(true) - set(index.search(query, recall=0.6).ids.tolist()):
            reason = index.explain(query, id=id, recall=0.6)["reason"]
            told = re.search(r"neighbour (\d+), but was missed in (.*?):.*recall=(.*) finds it", reason)
            assert int(told[1]) == true.index(id) + 1 and id in index.search(query, recall=float(told[3])).ids
            stages.add(told[2])
    assert "routing" in stages
    reasons = [index.explain(queries[0], 50, id=id, probes=1)["reason"] for id in index.search(queries[0], 50).ids]
    assert not any("in the scan" in reason for reason in reasons)


def test_evaluate_takes_what_search_takes(built, vectors, queries):
    index, allowed = built(), np.arange(0, len(vectors), 2)
    true = allowed[np.argsort(oracle.distances(vectors[allowed], queries[:50], "l2"))[:, :5]]
    found = index.search(queries[:50], 5, probes=1, allow=allowed).ids
    recalls = [len(set(some) & set(wanted)) / 5 for some, wanted in zip(found, true, strict=True)]
    assert index.evaluate(queries[:50], 5, probes=1, allow=allowed)["per_query"] == recalls and min(recalls) < 1


def test_evaluate_with_filters_that_pass_few_rows_or_none(line):
    assert line.evaluate(LINE[:2], where=[{"doc": "y"}, {"doc": "none"}])["per_query"] == [1, 1]
    assert line.evaluate(where={"odd": True}, group_by="doc")["recall"] == 1
    with pytest.raises(ValueError, match="no rows pass"):
        line.evaluate(where={"doc": "none"})


def test_a_batchs_ids_are_looked_up_in_their_shape(line):
    ids = line.search([[0], [7]], 2).ids
    assert line.get(ids).tolist() == line.get(ids.tolist()).tolist() == [[[0], [1]], [[7], [6]]]
    assert line.metadata(ids, "doc") == [[{"doc": "x"}] * 2, [{"doc": "z"}] * 2]
    ragged = [hits.ids for hits in line.within([[0], [3], [20]], 1)]
    assert [sorted(rows.ravel()) for rows in line.get(ragged)] == [[0, 1], [2, 3, 4], []]
    assert line.get(ids[:, :0]).shape == (2, 0, 1) and line.metadata(ids[:0]) == []
    sparse, sets = jlann.Index.build(scipy.sparse.eye(3)), jlann.MultiVectorIndex.build([[[1]], [[2], [3]]])
    assert [rows.toarray().tolist() for rows in sparse.get([[2], [0]])] == [[[0, 0, 1]], [[1, 0, 0]]]
    assert [[one.tolist() for one in some] for some in sets.get(np.array([[1], [0]]))] == [[[[2], [3]]], [[[1]]]]


def test_info_tells_what_has_changed_since_the_fit(built, vectors, tmp_path, line):
    built().save(tmp_path / "a.jlann")
    index = jlann.load(tmp_path / "a.jlann")
    index.add(vectors[:3])
    index.remove([0, 1])
    expected = {"format": 3, "fitted": len(vectors), "added": 3, "removed": 2, "calibrated": False}
    assert index.info().items() >= expected.items()
    line.calibrate(np.ones((20, 1)))
    assert line.info()["calibrated"]
