"""The command line's grammar. Nothing that it imports may import numba, or ``--help`` would be slow."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

import jlann
from jlann._cli import console
from jlann._cli.commands import add, build, demo, distortion, evaluate, info, query, remove, verify, warmup

COMMANDS = {
    "build": build,
    "query": query,
    "eval": evaluate,
    "add": add,
    "remove": remove,
    "info": info,
    "verify": verify,
    "distortion": distortion,
    "demo": demo,
    "warmup": warmup,
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.say(f"jlann: error: {message} (see {self.prog} --help)")
        self.exit(2)


def parse(argv: Sequence[str]) -> Namespace:
    """The arguments, with the chosen command's function as `run`."""
    top = _Parser(prog="jlann", description="Find nearest neighbours among vectors.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"jlann {jlann.__version__}")
    parsers = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        parser = parsers.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        parser.set_defaults(run=command.run)
        command.add_arguments(parser)
    if argv and argv[0] in COMMANDS:  # only a command's own parser lets flags stand between file names
        return parsers.choices[argv[0]].parse_intermixed_args(argv[1:])
    return top.parse_args(argv)
