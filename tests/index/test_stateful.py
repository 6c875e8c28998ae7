"""Random histories of an index, against a dict and brute force."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import oracle
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import jlann

DIM, SEEDS, SIZES = 24, st.integers(0, 2**32), st.sampled_from([1, 3, 40, 700])


class History(RuleBasedStateMachine):
    @initialize(
        metric=st.sampled_from(oracle.METRICS),
        buckets=st.sampled_from(["fitted", "simhash"]),
        text=st.booleans(),
        size=st.sampled_from([0, 900, 2500]),
    )
    def begin(self, metric, buckets, text, size):
        self.index, self.model, self.folder = (
            jlann.Index(DIM, metric, buckets=buckets),
            {},
            tempfile.TemporaryDirectory(),
        )
        self.name, self.made = (lambda n: f"id {n}") if text else (lambda n: n * 7 - 500), 0
        self.subset_ids = [self.name(n) for n in range(0, 6000, 3)]
        self.subset = self.index.subset(self.subset_ids)
        self.add(0, size)

    def some(self, seed, size):
        ids = list(self.model)
        return [ids[i] for i in np.random.default_rng(seed).permutation(len(ids))[:size]]

    @rule(seed=SEEDS, size=SIZES)
    def add(self, seed, size):
        ids, rows = [self.name(self.made + i) for i in range(size)], oracle.clustered(size, DIM, seed)
        assert self.index.add(rows, ids).tolist() == ids
        self.model.update(zip(ids, rows, strict=True))
        self.made += size

    @rule(seed=SEEDS, size=SIZES)
    def upsert(self, seed, size):
        ids = [self.name(n) for n in np.random.default_rng(seed).permutation(self.made)[:size].tolist()]
        rows = oracle.clustered(len(ids), DIM, seed + 1)
        self.index.upsert(rows, ids)
        self.model.update(zip(ids, rows, strict=True))

    @precondition(lambda self: self.model)
    @rule(seed=SEEDS, size=SIZES)
    def remove(self, seed, size):
        self.index.remove(ids := self.some(seed, size))
        for name in ids:
            del self.model[name]
        with pytest.raises(KeyError):
            self.index.remove([*self.some(seed, 2), ids[0]])

    @rule(how=st.sampled_from(["map", "read", "open", "pickle", "compact"]))
    def renew(self, how):
        if how == "compact":
            self.index.compact()
        elif how == "pickle":
            self.index = pickle.loads(pickle.dumps(self.index))
        else:
            path = Path(self.folder.name, "index")
            if self.index._collection.disk.log:
                self.index.close()
            else:
                self.index.save(path)
            self.index = jlann.open(path) if how == "open" else jlann.load(path, mmap=how == "map")

    @rule(
        seed=SEEDS,
        size=SIZES,
        k=st.sampled_from([1, 10, 60]),
        how=st.sampled_from(["all", "allow", "exclude", "subset"]),
    )
    def search(self, seed, size, k, how):
        chosen, queries = (
            set(self.subset_ids if how == "subset" else self.some(seed, size)),
            oracle.clustered(20, DIM, seed),
        )
        options = {"all": {}, "subset": {"allow": self.subset}}.get(how, {how: chosen})
        ids = [name for name in self.model if how == "all" or (name in chosen) != (how == "exclude")]
        table = oracle.distances(np.reshape([self.model[name] for name in ids], (-1, DIM)), queries, self.index.metric)
        columns = {name: column for column, name in enumerate(ids)}
        for effort, least in (({"recall": 1.0}, 1), ({"recall": 0.99}, 0.85), ({"probes": 10**6}, 0.85)):
            found, distances = self.index.search(queries, k, **effort, **options)
            assert found.shape == (20, min(k, len(ids)))
            if ids:
                rows = np.vectorize(columns.__getitem__)(found)
                np.testing.assert_allclose(distances, np.take_along_axis(table, rows, 1), rtol=1e-4, atol=1e-4)
                assert oracle.recall_of(rows, table) >= least

    @invariant()
    def holds_what_the_dict_does(self):
        assert len(self.index) == len(self.model)
        assert sorted(self.index.ids.tolist()) == sorted(self.model)
        np.testing.assert_array_equal(
            self.index.get(list(self.model)), np.reshape(list(self.model.values()), (-1, DIM))
        )

    def teardown(self):
        if hasattr(self, "folder"):
            self.index.close()
            self.folder.cleanup()


TestHistory = History.TestCase
TestHistory.settings = settings(
    max_examples=30,
    stateful_step_count=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
