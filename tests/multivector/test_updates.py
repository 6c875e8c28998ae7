import threading

import numpy as np
import pytest

from jlann import MultiVectorIndex
from jlann._multivector.candidates import Candidates


def test_random_changes_match_a_dict(corpus):
    """The index grows past the size at which it is fitted, and shrinks below it again."""
    rng, fresh, index, model = np.random.default_rng(0), iter(corpus.documents), MultiVectorIndex(24), {}
    for step, change in enumerate([300, 250, -40, 100, -30, 60, -300, 5, -345, 3]):
        if change > 0:
            ids = [*list(model)[:10], *(f"{step}-{i}-名" for i in range(change))]
            model.update(zip(ids, documents := [next(fresh) for _ in ids], strict=True))
            index.upsert(documents, ids)
        else:
            index.remove(ids := rng.choice(list(model), -change, replace=False).tolist())
            model = {name: document for name, document in model.items() if name not in ids}
        assert sorted(index.ids) == sorted(model) and (ids[0] in index) == (change > 0)
        np.testing.assert_equal(index.get(list(model)), list(model.values()))
        if model:
            found = index.search(corpus.queries[:60], 3, recall=0.7).ids
            assert corpus.recall(found, list(model.values()), corpus.queries[:60], list(model)) >= 0.62


def test_ids_are_never_reused_and_errors_change_nothing(corpus, index):
    index.remove([2999, 5])
    assert index.add(corpus.queries[:2]).tolist() == [3000, 3001]
    with pytest.raises(KeyError, match="id 5 "):
        index.remove([6, 5])
    with pytest.raises(ValueError, match="id 6 is already"):
        index.add(corpus.queries[:2], [5, 6])
    with pytest.raises(TypeError, match="int ids"):
        index.add(corpus.queries[0], "name")
    assert (len(index), 5 in index, 6 in index) == (3000, False, True)
    assert 5 not in index.search(corpus.documents[5], recall=0.6).ids
    assert index.search(corpus.queries[1], 1, recall=0.8).ids.tolist() == [3001]


def test_an_interrupted_write_leaves_no_trace(corpus, index, monkeypatch):
    before, added = index.search(corpus.queries, recall=0.6), Candidates.extended

    def interrupted(*args):
        added(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Candidates, "extended", interrupted)
        index.upsert(corpus.queries[:50], range(2980, 3030))
    np.testing.assert_equal(tuple(index.search(corpus.queries, recall=0.6)), tuple(before))
    index.add(corpus.queries[60])
    assert index.search(corpus.queries[60], 1, recall=0.8).ids.tolist() == [3000]


def test_searches_see_whole_writes_and_take_no_lock(corpus, index):
    query, seen, done = 3 * corpus.documents[0], set(), threading.Event()

    def search():
        while not done.is_set():
            seen.add(int((index.search(query, recall=0.6).ids >= 3000).sum()))

    with index._collection._lock:
        index.search(query)
    (thread := threading.Thread(target=search)).start()
    try:
        for _ in range(40):
            index.remove(index.add([1.2 * corpus.documents[0]] * 3))
        ids = index.add([1.2 * corpus.documents[0]] * 3)
    finally:
        done.set()
        thread.join()
    assert seen and seen <= {0, 3}
    assert index.search(query, 3, recall=0.6).ids.tolist() == ids.tolist()
