"""Show an index's settings and sizes."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from jlann._cli import console, flags, indexes

EXAMPLES = ["jlann info docs.jlann --json"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: Namespace) -> None:
    info = indexes.open_index(args).info()
    if args.json:
        print(json.dumps(info, indent=2))
        return
    facts = dict(_flattened(info))
    width = max(map(len, facts))
    for name, value in facts.items():
        print(console.printable(f"{name:{width}}  {_shown(value)}"))


def _flattened(info: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in info.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, list):
        value = ", ".join(map(str, value))
    return "-" if value in (None, "") else str(value)
