import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jlann
from bench.studies import scale, structured


@pytest.mark.parametrize("kind", structured.MADE)
def test_made_data_has_its_true_neighbours(kind, monkeypatch):
    monkeypatch.setattr(structured, "QUERIES", 50)
    data = structured.MADE[kind](np.random.default_rng(0), 3000).data
    apart = cdist(data.test, data.train)
    assert len(data.test) == 50 and 2900 < len(data.train) <= 3000
    assert np.allclose(np.take_along_axis(apart, data.neighbours, 1), np.sort(apart)[:, :100], rtol=1e-9, atol=0)


def test_neighbours_are_merged_across_chunks(rows, monkeypatch):
    monkeypatch.setattr(scale, "CHUNK", 300)
    made = scale.sums(rows, 1000, seed=0)
    data = scale.solved("made", "cosine", made, rows[:20])
    assert np.array_equal(data.neighbours, np.argsort(cdist(rows[:20], made, "cosine"), kind="stable")[:, :10])


def test_the_vectors_are_found_in_a_file(rows, tmp_path):
    jlann.Index.build(rows[:100], "l2").save(file := tmp_path / "index")
    offset, length = scale._vectors_in(file)
    assert file.read_bytes()[offset : offset + length] == rows[:100].tobytes()
