import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import jlann
from bench.checkouts import version_in
from bench.makers.layout import write_set
from bench.studies import binary, structured


@pytest.mark.parametrize("kind", structured.MADE)
def test_made_data_has_its_true_neighbours(kind, monkeypatch):
    monkeypatch.setattr(structured, "QUERIES", 50)
    data = structured.MADE[kind](np.random.default_rng(0), 3000).data
    apart = cdist(data.test, data.train)
    assert len(data.test) == 50 and 2900 < len(data.train) <= 3000
    assert np.allclose(np.take_along_axis(apart, data.neighbours, 1), np.sort(apart)[:, :100], rtol=1e-9, atol=0)


def test_each_version_runs_in_a_process_of_its_own(tmp_path):
    (tmp_path / "jlann").mkdir()
    (tmp_path / "jlann/__init__.py").write_text("__version__ = 'other'")
    with version_in(tmp_path) as call:
        assert call(eval, "__import__('jlann').__version__") == "other" != jlann.__version__


def test_the_study_of_bits_judges_against_true_answers(rows, data_folder, capsys):
    write_set("some-64-hamming", rows[50:] > 0, rows[:50] > 0)
    binary.main(["--sets", str(data_folder / "some-64-hamming.hdf5"), "--parts", "exact", "size", "pairs"])
    printed, close = capsys.readouterr().out, (pdist(rows[50:] > 0, "hamming") <= 6 / 64).sum()
    assert close > 100 and f"| {close:,} | 1.0000 |" in printed and "| one a call | 1.0000 |" in printed
