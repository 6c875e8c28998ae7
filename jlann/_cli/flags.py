"""Arguments that several commands share."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

from jlann._cli import indexes
from jlann._cli.values import flag_type, number, share, whole_number

DEFAULT_K = 10
DEFAULT_RECALL = 0.95
_EFFORTS = {
    "recall": (share(or_one=True), "R", "the share of the true neighbours to find, on average; 1 is exact search"),
    "probes": (whole_number(1), "N", "the number of buckets to look in"),
    "delta": (share(or_one=False), "D", "on a simhash index: miss a true neighbour with at most this probability"),
}
EFFORTS = tuple(_EFFORTS)


class UsageError(Exception):
    """Flags that do not go together, which is reported as argparse reports a wrong one."""


def add_index(parser: ArgumentParser) -> None:
    parser.add_argument("index", metavar="INDEX", help="an index, as jlann build writes it")


def add_progress(parser: ArgumentParser) -> None:
    parser.add_argument("--progress", action=BooleanOptionalAction, help="show progress (if stderr is a terminal)")


def add_scheduler(parser: ArgumentParser, default: str = "none: this process does the work") -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help=f"for a folder of shards: a Dask scheduler ({default})")


def add_plot(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="also draw the result, as .png, .svg or .pdf")


def add_k(parser: ArgumentParser, help: str, default: int | None = DEFAULT_K) -> None:
    parser.add_argument("-k", type=flag_type(whole_number(1)), default=default, metavar="N", help=help)


def add_radius(parser: ArgumentParser, help: str, *, required: bool = False) -> None:
    parser.add_argument("--radius", type=flag_type(number), required=required, metavar="R", help=help)


def add_threads(parser: ArgumentParser) -> None:
    parser.add_argument("--threads", type=flag_type(whole_number(1)), metavar="N", help="threads to use (all cores)")


def add_recall(parser: ArgumentParser) -> None:
    read, metavar, help = _EFFORTS["recall"]
    help = f"{help} ({DEFAULT_RECALL})"
    parser.add_argument("--recall", type=flag_type(read), default=DEFAULT_RECALL, metavar=metavar, help=help)


def add_efforts(parser: ArgumentParser, *, several: bool) -> None:
    """The keywords of `search` that say how hard to look. With `several`, each may be repeated, and gives a list."""
    if several:
        group = parser.add_argument_group("how hard to search", "Each use of these flags is measured in turn.")
    else:
        about = f"One of these; --recall {DEFAULT_RECALL} if none is given."
        group = parser.add_argument_group("how hard to search", about).add_mutually_exclusive_group()
    for name, (read, metavar, help) in _EFFORTS.items():
        action = "append" if several else "store"
        group.add_argument(f"--{name}", type=flag_type(read), action=action, metavar=metavar, help=help)


def check_efforts(index: Any, args: Namespace) -> None:
    for flag in ("probes", "delta"):
        if getattr(args, flag) and indexes.holds_sets(index):
            raise ValueError(f"{args.index} holds sets of vectors, to which --{flag} does not apply: use --recall")
