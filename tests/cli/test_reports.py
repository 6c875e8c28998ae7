import json
import re
from pathlib import Path

import jlann
from jlann import _sample


def test_info(cli, rows):
    assert json.loads(cli("info rows.jlann --json").out) == jlann.load("rows.jlann").info()
    facts = dict(line.split(None, 1) for line in cli("info rows.jlann").out.splitlines())
    assert (facts["metric"], facts["dim"]) == ("l2", "8")


def test_distortion(cli, rows):
    out = cli("distortion rows.npy --reduce-to 4 --plot errors.png").out
    assert out.startswith("8 -> 4 dimensions") and all(name in out for name in jlann.projections.NAMES)
    assert Path("errors.png").read_bytes().startswith(b"\x89PNG")


def test_demo(cli):
    out = cli("demo").out
    assert "Zalando" in out
    first_query = next(line for line in out.splitlines() if "ankle boot" in line)
    assert first_query.count("ankle boot") >= 4
    measured = {float(asked): float(found) for asked, found in re.findall(r"recall=(\S+) +(\S+)", out)}
    assert len(measured) == 4 and all(found > asked - 0.03 for asked, found in measured.items())
    assert measured[0.8] < 1  # the search was not exact


def test_the_sample():
    train, test = _sample.load("train"), _sample.load("test")
    assert (train.pixels.shape, test.pixels.shape) == ((4500, 784), (200, 784))
    assert set(train.labels) == set(_sample.CLASSES)
