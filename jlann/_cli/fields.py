"""The flags about an index's fields: --keep, --where and --show."""

import json
import re
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from typing import Any

from jlann._base import inputs
from jlann._cli.values import number
from jlann._read.messages import excerpt

Filter = dict[str, Any]
Kinds = dict[str, str]
"""The kind of each field, as `info` gives it."""

_OPERATORS = {">=": "$gte", "<=": "$lte", "!=": "$ne", "<>": "$ne", "==": "$eq", "=": "$eq", ">": "$gt", "<": "$lt"}
_OPERATOR = "|".join(_OPERATORS)
_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")


def add_keep(parser: ArgumentParser, default: str) -> None:
    help = f"columns to store as fields, separated by commas, or 'all' ({default})"
    parser.add_argument("--keep", default=SUPPRESS, metavar="NAMES", help=help)


def add_where(parser: ArgumentParser) -> None:
    help = "only rows that pass this: a test such as 'year>=2020' or topic=ml, or JSON; if repeated, all must hold"
    parser.add_argument("--where", action="append", metavar="FILTER", help=help)


def add_show(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--show", action="append", metavar="NAMES", help="fields to print, separated by commas, or 'all'"
    )


def kinds_of(index: Any, flag: str, args: Namespace) -> Kinds:
    if kinds := index.info()["fields"]:
        return kinds
    raise ValueError(f"{args.index} has no fields for {flag}: jlann build --keep stores a table's columns as fields")


def shown(index: Any, args: Namespace) -> list[str]:
    """The fields that --show names."""
    if not args.show:
        return []
    kinds, names = kinds_of(index, "--show", args), []
    for text in args.show:
        if text in kinds:
            names.append(text)
        else:
            names += kinds if text.strip().lower() == "all" else map(str.strip, text.split(","))
    index.metadata([], fields=names)  # refuses an unknown name, and suggests the nearest
    return list(dict.fromkeys(names))


def where(index: Any, args: Namespace) -> Filter | None:
    """The filter that every --where makes together."""
    if not args.where:
        return None
    kinds, filters = kinds_of(index, "--where", args), []
    for text in args.where:
        try:
            filters.append(_from_json(text) if text.lstrip().startswith("{") else _from_test(text, kinds))
        except ValueError as error:
            raise ValueError(f"--where {excerpt(text)}: {error}") from None
    return filters[0] if len(filters) == 1 else {"$and": filters}


def _from_json(text: str) -> Filter:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f'this is not JSON, such as {{"year": {{"$gte": 2020}}}}: {error}') from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _without_repeats(pairs: Iterable[tuple[str, Any]]) -> Filter:
    """JSON's parser would keep the last of a repeated key, and so drop a condition without a word."""
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{excerpt(key)} is given twice: join the conditions with $and")
        entries[key] = value
    return entries


def _from_test(text: str, kinds: Kinds) -> Filter:
    """A test such as ``year>=2020``. Its value is read as the field's kind, so 007 stays text in a field of text."""
    known = "|".join(map(re.escape, sorted(kinds, key=len, reverse=True)))  # a name may itself hold an operator
    if not (test := re.fullmatch(rf"\s*({known}|.+?)\s*({_OPERATOR})\s*(.*?)\s*", text, re.DOTALL)):
        raise ValueError("write a test such as topic=ml or 'year>=2020', in quotes if it has < or >")
    name, operator, value = test[1], _OPERATORS[test[2]], test[3]
    if _QUOTED.fullmatch(value):
        value = value[1:-1]
    elif not value or value[0] in "=<>":
        raise ValueError(f"a value must follow {test[2]}; put it in quotes if it is empty or starts with =, < or >")
    elif re.search(rf"(\s(?i:and|or)\s|[&|,])\s*({known})\s*({_OPERATOR})", value):
        raise ValueError("give each test its own --where, or join them in JSON with $or")
    kind = kinds.get(name, "text")  # the index refuses an unknown name, and suggests the nearest
    typed = _READERS.get(kind, str)(value)
    return _list_test(name, operator, typed) if kind.startswith("list") else {name: {operator: typed}}


def _list_test(name: str, operator: str, item: Any) -> Filter:
    contains = {name: {"$contains": item}}
    if operator == "$eq":
        return contains
    if operator == "$ne":
        return {name: {"$exists": True}, "$not": contains}
    raise ValueError(f"{excerpt(name)} holds lists, which take only = (has the item) and != (lacks it)")


def _truth(text: str) -> bool:
    return inputs.choice("value", text, ("true", "false", "yes", "no", "1", "0")) in ("true", "yes", "1")


# Other kinds take text: the index itself reads times.
_READERS: dict[str, Callable[[str], Any]] = {"int": number, "float": number, "list of int": number, "bool": _truth}
