import io
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann._cli import console
from jlann._cli.commands import info
from jlann._cli.parser import COMMANDS


def test_version(cli):
    assert cli("--version").out == f"jlann {jlann.__version__}\n"


def test_help_imports_nothing_slow(cli):
    out, imports = cli.start("--help", python=("-X", "importtime", "-m", "jlann")).communicate()
    assert all(name in out for name in COMMANDS)
    assert "jlann._cli.parser" in imports
    assert not [slow for slow in ("numba", "llvmlite", "h5py", "matplotlib", "scipy") if slow in imports]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("bulid", "invalid choice"),
        ("build rows.npy", "--output"),
        ("build rows.npy -o x --metrc l2", "--metrc"),
        ("build rows.npy -o x --metric manhattan", "unknown metric 'manhattan': choose from cosine"),
        ("build rows.npy -o x --projection fast", "srht"),
        ("build rows.npy -o x --reduce-to 0", "'0' is not a whole number of at least 1"),
        ("build missing.npy -o x", "missing.npy"),
        ("build rows.npy -o nowhere/x", "there is no folder"),
        ("build rows.npy -o .", "not a folder"),
        ("build rows.npy -o ./rows.npy", "is an input"),
        ("query rows.jlann", "QUERIES"),
        ("query rows.jlann rows.npy --id 3", "either"),
        ("query rows.jlann rows.npy -k 0", "at least 1"),
        ("query rows.jlann rows.npy --recall 95", "at most 1"),
        ("query rows.jlann rows.npy --recall nan", "at most 1"),
        ("query rows.jlann rows.npy --recall 0.9 --probes 3", "not allowed with"),
        ("query rows.jlann rows.npy --delta 0.01 --format csv", "with --buckets simhash"),
        ("eval rows.jlann rows.npy --delta 0.01", "with --buckets simhash"),
        ("query rows.jlann rows.npy --radius far", "'far' is not a number"),
        ("query rows.jlann rows.npy --radius -1", "must not be negative"),
        ("query rows.jlann rows.npy --radius 1 --probes 3", "does not go with --probes"),
        ("query rows.jlann rows.npy --where a=1", "rows.jlann has no fields for --where"),
        ("query rows.jlann rows.npy --group-by a", "has no fields for --group-by"),
        ("pairs rows.jlann", "--radius"),
        ("remove rows.jlann 3 --where a=1", "either ids"),
        ("query rows.npy rows.jlann", "rows.npy is not a jlann index, but rows.jlann is: name the index first"),
        ("add rows.npy rows.jlann", "name the index first"),
        ("build rows.npy -o x --links maybe", "choose from auto, yes, no"),
        ("build missing.npy -o rows.npy", "rows.npy exists and is not a jlann index"),
        ("build - -o x --ids-from rows.npy -o rows.npy", "is an input"),
        ("add rows.jlann rows.npy --upsert", "--upsert needs ids"),
        ("remove rows.jlann", "say what to remove"),
        ("compact rows.npy", "not a jlann index"),
        ("eval rows.jlann rows.npy --plot out.txt", ".png"),
        ("add missing.jlann rows.npy", "missing.jlann: No such file"),
        ("remove missing.jlann 3", "missing.jlann: No such file"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(cli, rows, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in cli.refuses(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_messages_have_no_control_sequences(cli):
    assert r"a\x1b[2J\nb: No such file" in cli.refuses("info", "a\x1b[2J\nb")
    assert r"\x1b[2J" in cli.refuses("info x", "\x1b[2J")


def test_running_out_of_memory(cli, monkeypatch):
    monkeypatch.setattr(info, "run", lambda args: np.empty(1 << 60, np.uint8))
    assert "out of memory" in cli.refuses("info x")


def test_a_bug_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr(info, "run", lambda args: args.no_such_attribute)
    with pytest.raises(AttributeError):
        cli("info x")


def test_running_out_of_threads(cli, monkeypatch):
    for command in ("info", "query"):
        monkeypatch.setattr(COMMANDS[command], "run", lambda args: threading.Thread().start())
    usual = threading.stack_size(1 << 60)
    try:
        assert "--threads" in cli.refuses("query x")
        assert "OMP_NUM_THREADS" in cli.refuses("info x")  # which has no such flag
    finally:
        threading.stack_size(usual)


def test_a_missing_extra_gives_the_install_command(cli, rows, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in cli.refuses("eval rows.jlann rows.npy --plot out.png")


def test_a_closed_pipe_ends_quietly(cli, rows):
    np.save("many.npy", np.tile(rows, (50, 1)))
    cli("query rows.jlann many.npy -k 60 --format jsonl")  # so that the process has nothing to compile
    with cli.start("query rows.jlann many.npy -k 60") as process:
        assert process.stdout.readline().startswith("query")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_the_output(cli, rows):
    with open("/dev/full", "w") as full, cli.start("info rows.jlann", stdout=full) as process:
        assert (process.stderr.read(), process.wait()) == ("jlann: error: No space left on device\n", 1)


@pytest.mark.parametrize(
    ("count", "shown"),
    [(1, "1 byte"), (999, "999 bytes"), (1536, "1.5 kB"), (999_999, "1.0 MB"), (2 * 10**9, "2,000.0 MB")],
)
def test_sizes_read_right(count, shown):
    assert console.size(count) == shown


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_sigterm_leaves_no_scratch_files(cli):
    np.save(whole := io.BytesIO(), np.ones((10_000, 16), np.float32))
    with cli.start("build - -o x", stdin=subprocess.PIPE, text=False, env={"TMPDIR": os.getcwd()}) as process:
        process.stdin.write(whole.getvalue()[:-1])
        process.stdin.flush()
        while not list(Path().glob("*/*")):  # the copy of the pipe
            assert process.poll() is None
            time.sleep(0.02)
        process.terminate()
        assert (process.wait(), process.stderr.read()) == (-signal.SIGTERM, b"")
    assert os.listdir() == []


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_a_signal_that_interrupts_no_read_still_ends_the_wait_for_a_pipe(cli):
    program = """if True:
        import os, signal, threading
        from jlann._cli import signals
        with signals.raising():
            threading.Timer(0.1, lambda: signal.pthread_kill(threading.get_ident(), signal.SIGTERM)).start()
            os.read(0, 1)
    """
    with cli.start("", python=("-c", program), stdin=subprocess.PIPE) as process:
        assert process.wait(20) == -signal.SIGTERM


def test_ctrl_c(cli):
    def heed_ctrl_c():  # a background job inherits the opposite
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with cli.start("build - -o x --progress", stdin=subprocess.PIPE, preexec_fn=heed_ctrl_c) as process:
        shown = ""
        while "reading standard input" not in shown:
            shown += process.stderr.read(1) or pytest.fail(shown)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        rest = process.stderr.read()
    assert rest.endswith("jlann: interrupted\n") and "Traceback" not in rest
    assert os.listdir() == []
