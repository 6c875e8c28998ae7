import warnings

import numpy as np
import pytest

import jlann

ROWS = np.array([[0.1, 0.2], [0, 0], [1e-9, 0.3], [1e-5, 0], [2**-20, 0]])  # the last is kept exactly
TINY = np.vstack([ROWS, [[1e-9, 0]]])


def test_first_rows_that_float16_would_lose_give_a_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        jlann.Index.build(TINY)
        jlann.Index.build(ROWS, storage="float16")
        with jlann.open(tmp_path / "x", dim=2, storage="float16") as index:
            with pytest.warns(UserWarning, match='row 5: every number is below 7.6e-06, where storage="float16"'):
                index.add(TINY)
            assert len(jlann.load(tmp_path / "x")) == 6


def test_added_rows_that_float16_would_lose_give_a_warning_but_replaying_them_does_not(tmp_path):
    with jlann.open(tmp_path / "index", dim=2, storage="float16") as index:
        index.add([0.5, 0.25])
        with pytest.warns(UserWarning, match="row 1: every number is below"):
            index.add([[0.5, 0.25], [1e-9, 0]])
    with warnings.catch_warnings(action="error"):
        assert len(jlann.load(tmp_path / "index")) == 3
