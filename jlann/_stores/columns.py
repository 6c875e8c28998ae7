"""Metadata in which a key may have values of any kinds, as fields that have one kind each, and filters on it.

A key has a field for each kind that it has had, such as "int:page" and "text:page". A test of the key becomes a test of
those that its operand can be compared with.
"""

import datetime as dt
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Set
from typing import Any

from jlann._base.inputs import brief
from jlann._index import Index
from jlann._metadata import kinds, nested
from jlann._metadata.filters import COMPARISONS, JOINS, MAX_DEPTH
from jlann._metadata.kinds import Kind

Where = dict[str, Any]

_KINDS = ("text", "int", "float", "time", "json")  # a value is in just one of these; a list's items are in "items" too
_OPPOSITES = {"$ne": "$eq", "$nin": "$in", "$not_contains": "$contains"}
_TESTS = ("$eq", "$in", *COMPARISONS, "$exists", "$contains", "$prefix", *_OPPOSITES)
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True)
_DECODER = json.JSONDecoder(parse_float=lambda text: int(number) if (number := float(text)).is_integer() else number)


def storable(value: Any, depth: int = 0) -> Any:
    """A value as json can hold it. What json has no form for, such as a path, becomes its text."""
    if type(value) in kinds.PLAIN:
        return value
    if depth < nested.DEEPEST and isinstance(value, Mapping):
        return {str(key): storable(item, depth + 1) for key, item in value.items()}
    if depth < nested.DEEPEST and (nested.is_nested(value) or isinstance(value, Set)):
        return [storable(item, depth + 1) for item in value]
    return value if nested.is_nested(value) or kinds.classify(value)[0] else str(value)


def cells_of(metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """One row's fields for filters to test."""
    cells = {}
    for key, value in storable(metadata).items():
        kind, cell = _typed(value)
        if kind:
            cells[f"{kind}:{key}"] = cell
        if isinstance(value, list):
            cells[f"items:{key}"] = list(map(_spelt, value))
    return cells


def _typed(value: Any) -> tuple[str | None, Any]:
    """A storable value's kind, or None if it is missing, and what a field holds for it. True counts as 1."""
    kind, plain = (Kind.JSON, value) if type(value) in (list, dict) else kinds.classify(value)
    if kind is Kind.EMPTY:
        return None, None
    if kind in kinds.TIMES:
        return "time", kinds.time_of(kinds.time_cell(plain), zoned=True)
    if kind in (Kind.INT, Kind.BOOL) and abs(plain) <= kinds.LARGEST:
        return "int", int(plain)
    return (str(kind), plain) if kind in (Kind.TEXT, Kind.FLOAT) else ("json", _spelt(plain))


def _spelt(value: Any) -> str:
    """The same text for values that are equal, such as 1 and 1.0."""
    plain = value if type(value) is str else _DECODER.decode(nested.to_json(value))
    return _ENCODER.encode(int(plain) if isinstance(plain, bool) else plain)


class Translator:
    """From a filter on keys to one on the fields of an index that does not change.

    The language is that of `Index`, but `$contains` also looks in text, and a function may stand for a test of text.
    """

    def __init__(self, index: Index) -> None:
        self._searcher = index._searcher()
        self._fields = self._searcher.fields.schema

    def where(self, where: Any, depth: int = 0) -> Where:
        if not isinstance(where, Mapping):
            raise TypeError(f'a filter must be a dict such as {{"page": {{"$gte": 3}}}}, not {brief(where)}')
        if depth > MAX_DEPTH:
            raise ValueError(f"a filter may be up to {MAX_DEPTH} deep")
        parts: list[Where] = []
        for key, wanted in where.items():
            if key == "$not":
                parts.append({key: self.where(wanted, depth + 1)})
            elif key in JOINS:
                parts.append({key: [self.where(part, depth + 1) for part in _several(key, wanted)]})
            elif str(key).startswith("$") and not self._any(key, dict.fromkeys(_KINDS))["$or"]:
                raise ValueError(f"unknown operator {key!r}: filters are joined by {', '.join(JOINS)}")
            elif isinstance(wanted, Mapping) and wanted:
                parts += [self._test(key, operator, operand) for operator, operand in wanted.items()]
            elif nested.is_nested(wanted) or isinstance(wanted, Set):
                raise TypeError(f"the filter of {key!r} needs an operator for {brief(wanted)}, such as $in or $eq")
            else:
                parts.append(self._text_where(key, wanted) if callable(wanted) else self._test(key, "$eq", wanted))
        return parts[0] if len(parts) == 1 else {"$and": parts}

    def _test(self, key: str, operator: Any, operand: Any) -> Where:
        if operator not in _TESTS:
            raise ValueError(f"unknown operator {operator!r} for {key!r}: choose from {', '.join(_TESTS)}")
        exists = self._any(key, {kind: {"$exists": True} for kind in _KINDS})
        if operator in _OPPOSITES:
            return {**exists, "$not": self._test(key, _OPPOSITES[operator], operand)}
        if operator == "$exists":
            if not isinstance(operand, bool):
                raise TypeError(f"$exists on {key!r} takes True or False, not {brief(operand)}")
            return exists if operand else {"$not": exists}
        if operator in ("$eq", "$in"):
            values = storable([operand] if operator == "$eq" else list(_several(operator, operand)))
            tests: dict[str, Any] = {}
            for kind, cell in (pair for value in values for pair in _comparable(value)):
                tests.setdefault(kind, {"$in": []})["$in"].append(cell)
            equal = self._any(key, tests)
            return {"$or": [equal, {"$not": exists}]} if any(value is None for value in values) else equal
        if operator in COMPARISONS:
            if not (
                tests := {kind: {operator: cell} for kind, cell in _comparable(storable(operand)) if kind != "json"}
            ):
                raise TypeError(f"{operator} on {key!r} takes a number, a text or a time, not {brief(operand)}")
            return self._any(key, tests)
        if operator == "$contains":
            has_item = self._any(key, {"items": {operator: _spelt(storable(operand))}})
            in_text = [self._text_where(key, lambda text: operand in text)] if isinstance(operand, str) else []
            return {"$or": [has_item, *in_text]}
        return self._any(key, {"text": {operator: operand}})

    def _text_where(self, key: str, passes: Callable[[str], bool]) -> Where:
        """No filter of the index looks inside text, so this reads the key's text in every row."""
        name, searcher = f"text:{key}", self._searcher
        texts = searcher.fields.values(name, searcher.rows_passing(None)) if name in self._fields else []
        return self._any(key, {"text": {"$in": list(filter(passes, set(texts) - {None}))}})

    def _any(self, key: str, tests: Mapping[str, Any]) -> Where:
        """The rows that pass the test of their own kind."""
        return {"$or": [{name: test} for kind, test in tests.items() if (name := f"{kind}:{key}") in self._fields]}


def _comparable(value: Any) -> Iterator[tuple[str, Any]]:
    """Each kind that a value can be compared with, and the value as an operand for it."""
    kind, cell = _typed(value)
    if kind in ("int", "float") or type(value) is int:
        yield from ((numbers, value if kind == "json" else cell) for numbers in ("int", "float"))
    if kind in ("text", "time", "json"):
        yield kind, cell
    if kind == "time":
        yield "text", kinds.classify(value)[1].isoformat()
    if kind == "text":
        try:
            yield "time", dt.datetime.fromisoformat(cell)
        except ValueError:
            return


def _several(operator: str, operand: Any) -> Collection[Any]:
    if isinstance(operand, str | bytes | Mapping) or not isinstance(operand, Collection):
        raise TypeError(f"{operator} takes a list, not {brief(operand)}")
    return operand
