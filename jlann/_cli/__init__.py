"""The ``jlann`` command. Each subcommand is a module of `commands`; docs/cli.md is the manual."""

import os
import sys
from collections.abc import Sequence

from jlann._cli import console, signals

# As shells report a process that SIGINT or SIGPIPE ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure is one line; ``python -X dev`` shows its traceback."""
    try:
        with signals.raising(), console.attached():
            from jlann._cli.parser import run  # here, so that Ctrl-C during the imports is caught too

            run(sys.argv[1:] if argv is None else argv)
            sys.stdout.flush()
    except SystemExit as exit:  # argparse's way out, after --help or a wrong flag
        return int(exit.code or 0)
    except signals.Terminated as terminated:
        return 128 + terminated.number
    except KeyboardInterrupt:
        console.say("jlann: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        _drop_unwritable_output()
        return PIPE_CLOSED
    except Exception as error:
        if sys.flags.dev_mode or (cause := _cause(error)) is None:
            raise
        _drop_unwritable_output()
        console.say(f"jlann: error: {cause}")
        return 1
    return 0


def _cause(error: Exception) -> str | None:
    """What to tell the user, or None for what can only be a bug in jlann."""
    if isinstance(error, MemoryError):
        return f"out of memory: {error}" if str(error) else "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) if isinstance(error, ValueError | TypeError | OSError | ImportError) else None


def _drop_unwritable_output() -> None:
    """Python would try to write it again at exit, and complain at length."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
