"""The flags about an index's fields: --keep, --where and --show."""

import json
import re
import shlex
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jlann._base import inputs
from jlann._cli.values import names, number
from jlann._read.messages import excerpt
from jlann._read.origin import plain_name

Filter = dict[str, Any]
Kinds = dict[str, str]
"""The kind of each field, as `info` gives it."""

_OPERATORS = {">=": "$gte", "<=": "$lte", "!=": "$ne", "<>": "$ne", "==": "$eq", "=": "$eq", ">": "$gt", "<": "$lt"}
_OPERATOR = "|".join(_OPERATORS)
_QUOTED = re.compile(r"\"[^\"]*\"|'[^']*'")


def add_keep(parser: ArgumentParser, default: str) -> None:
    help = f"columns to store as fields, separated by commas, or 'all' ({default})"
    parser.add_argument("--keep", default=SUPPRESS, metavar="NAMES", help=help)


def keep_keywords(args: Namespace) -> None:
    """The columns that --keywords names are stored, whether or not --keep names them too."""
    keywords, keep = getattr(args, "keywords", []), getattr(args, "keep", "none")
    if keywords and plain_name(keep) != "all":
        kept, args.keep_is_implied = [] if plain_name(keep) == "none" else names(keep), "keep" not in args
        args.keep = ",".join(kept + [name for name in keywords if plain_name(name) not in map(plain_name, kept)])


def add_fields_from(parser: ArgumentParser) -> None:
    help = "a table of fields for INPUT's rows, matched by id, or else row by row; --keep chooses among its columns"
    parser.add_argument("--fields-from", metavar="TABLE", help=help)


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


def field_name(typed: str, kinds: Kinds) -> str:
    """The field that a flag names. As in --keep, letter case and spacing matter only where they tell two apart."""
    alike = [typed] if typed in kinds else [name for name in kinds if plain_name(name) == plain_name(typed)]
    return alike[0] if len(alike) == 1 else typed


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
    names = [field_name(name, kinds) for name in names]
    index.metadata([], fields=names)  # refuses an unknown name, and suggests the nearest
    return list(dict.fromkeys(names))


def where(index: Any, args: Namespace, *, removing: bool = False) -> Filter | None:
    """The filter that every --where makes together."""
    if not args.where:
        return None
    kinds, filters = kinds_of(index, "--where", args), []
    for text in args.where:
        try:
            if text.lstrip().startswith("{"):
                filters.append(_from_json(text))
                continue
            test = _read_test(text.strip(), kinds)
            if removing:
                _check_is_one_value(test, index)
            filters.append(test.as_filter())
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


class _Test(NamedTuple):
    """A test such as ``year>=2020``."""

    name: str
    kind: str
    operator: str
    value: Any

    def as_filter(self) -> Filter:
        if not self.kind.startswith("list"):
            return {self.name: {self.operator: self.value}}
        contains = {self.name: {"$contains": self.value}}
        if self.operator == "$eq":
            return contains
        if self.operator == "$ne":
            return {self.name: {"$exists": True}, "$not": contains}
        raise ValueError(f"{excerpt(self.name)} holds lists, which take only = (has the item) and != (lacks it)")


def _read_test(text: str, kinds: Kinds) -> _Test:
    """The value is read as the field's kind, so 007 stays text in a field of text."""
    known = "|".join(map(re.escape, sorted(kinds, key=len, reverse=True)))  # a name may itself hold an operator
    start = re.match(rf"({known})\s*+({_OPERATOR})", text) or re.match(rf"(.+?)({_OPERATOR})", text, re.DOTALL)
    if not start:
        raise ValueError("write a test such as topic=ml or 'year>=2020', in quotes if it has < or >")
    name, value = field_name(start[1] if start[1] in kinds else start[1].rstrip(), kinds), text[start.end() :].lstrip()
    if _QUOTED.fullmatch(value):
        value = value[1:-1]
    elif not value or value[0] in "=<>":
        raise ValueError(f"a value must follow {start[2]}; put it in quotes if it is empty or starts with =, < or >")
    elif re.search(rf"(\s(?i:and|or)\s|[&|,])\s*+({known})\s*+({_OPERATOR})", value):
        raise ValueError("give each test its own --where, or join them in JSON with $or")
    kind = kinds.get(name, "text")  # the index refuses an unknown name, and suggests the nearest
    return _Test(name, kind, _OPERATORS[start[2]], _READERS.get(kind, str)(value))


def _check_is_one_value(test: _Test, index: Any) -> None:
    """``doc!=d1,d2`` is likely meant to spare two documents, but every row passes it."""
    if test.operator != "$ne" or "," not in str(test.value):
        return
    if len(index.select(test._replace(operator="$eq").as_filter())):
        return
    values = [value.strip(" '\"") for value in test.value.strip("[]()").split(",")]
    meant: Filter = {test.name: {"$nin": values}}
    if test.kind.startswith("list"):
        has_any = {"$or": [{test.name: {"$contains": value}} for value in values]}
        meant = {test.name: {"$exists": True}, "$not": has_any}
    raise ValueError(
        f"{excerpt(test.value)} is read as one value, and no row has it, so this test spares none. "
        f"To spare several values, write --where {shlex.quote(json.dumps(meant, ensure_ascii=False))}"
    )


def _truth(text: str) -> bool:
    return inputs.choice("value", text, ("true", "false", "yes", "no", "1", "0")) in ("true", "yes", "1")


# Other kinds take text: the index itself reads times.
_READERS: dict[str, Callable[[str], Any]] = {"int": number, "float": number, "list of int": number, "bool": _truth}
