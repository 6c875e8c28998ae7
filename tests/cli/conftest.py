import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import jlann
from jlann._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


class Cli:
    """The command, run in a scratch folder: in this process, or with `start` in its own."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, *more):
        result = self._run(line, more)
        assert result.status == 0, result.err
        return result

    def refuses(self, line, *more):
        """The one line that a mistake gives."""
        status, out, err = self._run(line, more)
        (message,) = [line for line in err.splitlines() if not line.startswith("note: ")]
        assert (status in (1, 2), out) == (True, "")
        assert message.startswith("jlann: error: ")
        return message

    def start(self, line, *, python=("-m", "jlann"), env=(), **options):
        env = {**os.environ, "PYTHONPATH": str(Path(jlann.__file__).parents[1]), **dict(env)}
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        return subprocess.Popen([sys.executable, *python, *line.split()], env=env, **options)

    def _run(self, line, more):
        status = main([*line.split(), *map(str, more)])
        return Result(status, *self._capsys.readouterr())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)


@pytest.fixture
def rows(cli):
    """60 vectors, which are in rows.npy and, by l2, in rows.jlann."""
    vectors = np.random.default_rng(0).normal(size=(60, 8)).astype(np.float32)
    np.save("rows.npy", vectors)
    jlann.Index.build(vectors, metric="l2").save("rows.jlann")
    return vectors


@pytest.fixture
def named(cli):
    """Makes named.jlann, in which the nth id lies at (n, 0)."""

    def make(ids):
        jlann.Index.build([[n, 0] for n in range(len(ids))], metric="l2", ids=ids).save("named.jlann")

    return make
