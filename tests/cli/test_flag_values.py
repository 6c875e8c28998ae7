"""No value of any flag ends in a traceback."""

from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._cli import main, parser

LINES = ["build a.csv -o new", "query x --id 0", "pairs x --radius 1", "remove x"]
VALUES = ["", "--", "-1", "nan", "1e-320", "²", "\udcff", str(2**63), "9" * 400, "9" * 5000]
FILTERS = ['{"n":' + "[" * 700 + "]" * 700 + "}", *(f"n>{value}" for value in VALUES)]


@pytest.mark.parametrize("line", LINES)
def test_an_awkward_value_works_or_gives_one_line(cli, capsys, line):
    Path("a.csv").write_text('id,embedding,n\n0,"[0.5, 1.5]",1\n1,"[1.5, 0.25]",2\n')
    jlann.Index.build(np.eye(2), metadata={"n": [1, 2]}).save("x")
    actions = parser.parse(line.split()).parser._actions
    flags = {action.option_strings[-1] for action in actions if action.option_strings and action.nargs is None}
    for flag in sorted(flags - {"--shards"}):  # which would start a cluster
        for value in VALUES + FILTERS * (flag == "--where"):
            status = main([*line.split(), f"{flag}={value}"])
            assert capsys.readouterr().err.count("jlann: error: ") == (status in (1, 2)), (flag, value)


def test_two_dashes_can_be_a_value(cli, named):
    named(["a", "--"])
    assert cli("query named.jlann --id=-- -k 1 --format jsonl").lines[0]["ids"] == ["--"]
