"""A threshold gives new queries the recall on average, with a margin of one query."""

import numpy as np
import pytest

from jlann._calibration.conformal import highest_threshold


@pytest.mark.parametrize(("count", "allowed"), [(50, 0.1), (200, 0.05), (700, 0.01)])
def test_new_queries_miss_what_is_allowed_less_at_most_the_margin(count, allowed):
    rng = np.random.default_rng(0)

    def losses(queries):  # a query's neighbours tend to be missed together
        return rng.normal(size=(queries, 1)) + 0.3 * rng.normal(size=(queries, 10))

    new = np.sort(losses(100_000), axis=None)
    thresholds = [highest_threshold(losses(count), allowed) for _ in range(1500)]
    assert allowed - 1 / (count + 1) < new.searchsorted(thresholds).mean() / len(new) <= allowed


def test_the_worked_example_of_the_manual():
    losses = np.arange(6660.0).reshape(666, 10)
    assert (losses <= highest_threshold(losses, 0.0475)).sum() == 306


def test_a_share_too_small_for_the_sample_lowers_the_odds_in_proportion():
    losses = np.arange(990.0).reshape(99, 10)
    assert highest_threshold(losses, 0.002) == pytest.approx(highest_threshold(losses, 0.02) - np.log(10))
