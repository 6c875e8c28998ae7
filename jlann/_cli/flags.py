"""Arguments that several commands share."""

from argparse import ArgumentParser, BooleanOptionalAction

from jlann._cli.values import flag_type, share, whole_number

DEFAULT_RECALL = 0.95
_EFFORTS = {
    "recall": (share(or_one=True), "R", "the share of the true neighbours to find, on average; 1 is exact search"),
    "probes": (whole_number(1), "N", "the number of buckets to look in"),
    "delta": (share(or_one=False), "D", "on a simhash index: miss a true neighbour with at most this probability"),
}
EFFORTS = tuple(_EFFORTS)


def add_index(parser: ArgumentParser) -> None:
    parser.add_argument("index", metavar="INDEX", help="an index, as jlann build writes it")


def add_progress(parser: ArgumentParser) -> None:
    parser.add_argument("--progress", action=BooleanOptionalAction, help="show progress (if stderr is a terminal)")


def add_scheduler(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help=f"for a folder of shards: a Dask scheduler ({default})")


def add_plot(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="also draw the result, as .png, .svg or .pdf")


def add_search(parser: ArgumentParser, *, several: bool) -> None:
    """The keywords of `search`. With `several`, each of EFFORTS may be repeated, and gives a list."""
    parser.add_argument("-k", type=flag_type(whole_number(1)), default=10, help="neighbours for each query (10)")
    if several:
        group = parser.add_argument_group("how hard to search", "Each use of these flags is measured in turn.")
    else:
        about = f"One of these; --recall {DEFAULT_RECALL} if none is given."
        group = parser.add_argument_group("how hard to search", about).add_mutually_exclusive_group()
    for name, (read, metavar, help) in _EFFORTS.items():
        action = "append" if several else "store"
        group.add_argument(f"--{name}", type=flag_type(read), action=action, metavar=metavar, help=help)
    parser.add_argument("--threads", type=flag_type(whole_number(1)), metavar="N", help="threads to use (all cores)")
