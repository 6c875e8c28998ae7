"""The stopping rule learns the odds that its examples were drawn with."""

import numpy as np

from jlann._calibration.regression import _logistic_regression, _terms, learn_rule, scores
from jlann._calibration.traces import Traces


def test_the_rule_recovers_quadratic_log_odds_from_features_of_any_scale():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 1, 16))
    odds = -2 + x[:, :, 0] - 0.5 * x[:, :, 3] * x[:, :, 7] + 0.2 * x[:, :, 9] ** 2
    met = (rng.random((20_000, 10)) < 1 / (1 + np.exp(-odds))).astype(np.int32)  # 1 is after the only round
    features = (x * np.linspace(0.5, 4, 16) + np.arange(16)).astype(np.float32)
    traces = Traces(10, features, np.zeros((20_000, 1)), np.zeros((20_000, 1, 3)), met)
    errors = scores(learn_rule([traces], rng), traces) - odds
    assert abs(errors.mean()) < 0.03
    assert np.median(np.abs(errors)) < 0.12
    assert errors.std() < odds.std() / 5


def test_a_step_that_overshoots_to_about_the_same_loss_is_not_taken_for_convergence():
    features = np.zeros((400, 16), np.float32)
    features[:40, 0] = 3
    for share in np.linspace(0.685, 0.705, 11):  # Newton's first step overshoots by more and more
        y = np.where(features[:, 0] > 0, share, 0.002)
        odds = _terms(features)[0, :153] @ _logistic_regression(_terms(features), y, np.full(400, 100.0))
        assert abs(odds - np.log(share / (1 - share))) < 0.15
