"""--help and docs/cli.md say what the commands do."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from jlann._cli.parser import COMMANDS, parse

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "cli.md").read_text("utf-8")


def flags_of_rows(page):
    """The flags that head the rows of a page's tables."""
    return re.findall(r"`(--?[\w-]+)", " ".join(re.findall(r"^\| (`-.*?) \| ", page, re.MULTILINE)))


@pytest.mark.parametrize("command", COMMANDS)
def test_each_flag_is_described_once(cli, command):
    described = flags_of_rows(MANUAL) + flags_of_rows((DOCS / "formats.md").read_text("utf-8"))
    described += re.findall(r"--[\w-]+", re.search(r"is a flag too:(.*?)\. ", MANUAL, re.DOTALL)[1])
    flags = re.findall(r"^  (--?[\w-]+)", cli(f"{command} --help").out, re.MULTILINE)
    assert f"jlann {command}" in MANUAL
    assert [flag for flag in flags if described.count(flag) != 1] == ["-h"]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_help_work(cli, command):
    vectors = np.random.default_rng(0).normal(size=(30, 2))
    for name, first in (("docs", 0), ("more", 30), ("changed", 15)):
        lines = (f'doc{n},"[{x}, {y}]",Title {n},{2000 + n}\n' for n, (x, y) in enumerate(vectors, first))
        Path(f"{name}.csv").write_text("id,embedding,title,year\n" + "".join(lines))
    np.save("rows.npy", vectors)
    np.save("queries.npy", vectors)
    Path("ids.txt").write_text("".join(f"doc{n}\n" for n in range(30)))
    examples = [shlex.split(line)[1:] for line in cli(f"{command} --help").out.split("\nexample")[1].splitlines()[1:]]
    assert examples and all(parse(example).command is COMMANDS[command] for example in examples)
    if command not in ("demo", "warmup", "distortion"):  # which are slow, and have tests of their own
        for example in examples:
            cli("build docs.csv -o docs.jlann --keep all --keywords title")
            cli("", *example)


def test_the_manuals_sessions_print_what_it_shows(cli):
    for block in re.findall(r"^```console\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE):
        for line, shown in re.findall(r"^\$ (.*)\n([^$]*)", block, re.MULTILINE):
            program, *words = shlex.split(line)
            if program == "printf":
                Path(words[-1]).write_text(words[0].replace("\\n", "\n"))
            else:
                assert cli("", *words).out == shown
