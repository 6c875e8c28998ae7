from types import SimpleNamespace

import numpy as np
import pytest

from bench import sweep
from bench.contenders.base import geometric
from bench.front import pareto, qps_at


def point(recall, seconds):
    return SimpleNamespace(recall=recall, seconds=seconds)


def test_speed_at_a_recall():
    points = [point(0.901, 0.001), point(0.9, 0.002), point(1.0, 0.1)]
    assert pareto(points) == [points[0], points[2]]
    assert qps_at(points, 0.5) == pytest.approx(1000)
    assert qps_at(points, 0.991) == pytest.approx(100)  # halfway in the log of the misses
    assert qps_at(points[:2], 0.95) is None


class Model(sweep.Sweep):
    """Recall and time come from formulas, so that the whole grid can be compared."""

    def __init__(self, knobs, formula):
        self.knobs, self.formula, self.task, self.points, self.ceiling = knobs, formula, sweep.SINGLE, {}, np.inf
        self.contender = self.entry = None

    def measured(self, setting):
        recall, seconds = self.formula(**setting)
        return sweep.Point(self.contender, setting, seconds, recall, recall)


@pytest.mark.parametrize("start", [(1, 1), (6, 4), (900, 2), (2, 400)])
def test_a_sweep_finds_the_best_of_the_whole_grid_from_anywhere(start):
    def formula(probes, rerank):
        return (1 - 0.6 / probes) * (1 - 0.8 / rerank**1.5), 5 + probes + rerank / 2

    knobs = {"probes": geometric(1, 1024, start[0]), "rerank": geometric(1, 512, start[1])}
    grid = [point(*formula(a, b)) for a in knobs["probes"].values for b in knobs["rerank"].values]
    model = Model(knobs, formula)
    front = model.run()
    for recall in (0.9, 0.95, 0.99):
        assert qps_at(front, recall) == pytest.approx(qps_at(grid, recall), rel=0.02)
    assert len(model.points) < len(grid) / 2


def test_a_slow_moment_does_not_push_a_setting_off_the_front():
    model = Model({"effort": geometric(1, 4, 1)}, lambda effort: (0.75 + effort / 20, 9 if effort == 2 else effort))
    assert [point.setting["effort"] for point in model.run()] == [1, 2, 3, 4]


def test_a_sweep_walks_over_settings_that_tie():
    front = Model({"effort": geometric(1, 100, 2)}, lambda effort: (0.999 if effort > 40 else 0.5, effort)).run()
    assert [point.recall for point in front] == [0.5, 0.999]


def test_a_sweep_gives_up_once_it_is_slower_than_exact_search():
    model = Model({"effort": geometric(1, 10_000, 1, ratio=2)}, lambda effort: (0.9 - 0.5 / effort, effort))
    model.ceiling = 100
    assert model.run()[-1].setting == {"effort": 128}
