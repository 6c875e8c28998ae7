"""The command line's grammar. Nothing that it imports may import numba, or ``--help`` would be slow."""

from argparse import Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import Any, NoReturn

import jlann
from jlann._cli import console, flags, recipes
from jlann._cli.commands import (
    add,
    build,
    calibrate,
    compact,
    demo,
    distortion,
    duplicates,
    evaluate,
    export,
    graph,
    info,
    pairs,
    query,
    remove,
    select,
    verify,
    warmup,
)

COMMANDS = {
    "build": build,
    "query": query,
    "select": select,
    "graph": graph,
    "pairs": pairs,
    "duplicates": duplicates,
    "eval": evaluate,
    "calibrate": calibrate,
    "add": add,
    "remove": remove,
    "compact": compact,
    "export": export,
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

    def _get_values(self, action: Action, arg_strings: list[str]) -> Any:
        """Python 3.11 takes the value of ``--id=--`` for the end of the flags, and gives an empty list instead."""
        if action.option_strings and arg_strings == ["--"]:
            return self._get_value(action, "--")
        return super()._get_values(action, arg_strings)


def run(argv: Sequence[str]) -> None:
    """Run the command that `argv` asks for. Advice from the library is put in terms of this command's flags."""
    args = parse(argv)
    try:
        args.command.run(args)
    except flags.UsageError as error:
        args.parser.error(str(error))
    except ValueError as error:
        if (message := recipes.spelt_as_flags(str(error))) == str(error):
            raise
        raise ValueError(message) from error
    except RuntimeError as error:
        if "can't start new thread" not in str(error):
            raise
        advice = "try fewer --threads" if "threads" in args else "set OMP_NUM_THREADS to a lower number"
        raise OSError(f"out of memory or processes for another thread: {advice}") from error


def parse(argv: Sequence[str]) -> Namespace:
    """The arguments, with the chosen `command` and its `parser`."""
    first_steps = [build.EXAMPLES[0], query.EXAMPLES[0], "jlann query --help"]
    top = _Parser(prog="jlann", **_settings("Find nearest neighbours among vectors.", first_steps))
    top.add_argument("--version", action="version", version=f"jlann {jlann.__version__}")
    parsers = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        parser = parsers.add_parser(name, help=command.__doc__, **_settings(command.__doc__, command.EXAMPLES))
        parser.set_defaults(command=command, parser=parser)
        command.add_arguments(parser)
    if argv and argv[0] in COMMANDS:  # only a command's own parser lets flags stand between file names
        return parsers.choices[argv[0]].parse_intermixed_args(argv[1:])
    return top.parse_args(argv)


def _settings(description: str | None, examples: Sequence[str]) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": "\n  ".join(["examples:" if len(examples) > 1 else "example:", *examples]),
        "formatter_class": RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
