"""The filter language: from a user's dict to a checked tree of tests."""

import datetime as dt
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from jlann._base.inputs import brief
from jlann._metadata import kinds
from jlann._metadata.fields import Fields
from jlann._metadata.kinds import LARGEST, LISTS, TIMES, Kind
from jlann._stages.common.predicate import IN_RANGES, LIST_HAS, LIST_HAS_TEXT, TEXT_IN_RANGES, TEXT_ONE_OF

MAX_DEPTH = 32  # of $and, $or, $nor and $not inside one another
MAX_TERMS = 100_000  # in a filter that has any of those
MAX_BYTES = 1 << 28  # of such a filter's values: eight for each, and one for each character of text
ALL, ANY, NOT = -1, -2, -3  # the operators that join filters
HAS_WORDS = -4  # a test that the word lists answer, before a kernel sees it

JOINS = ("$and", "$or", "$nor", "$not")
COMPARISONS = ("$gt", "$gte", "$lt", "$lte")
_TESTS = ("$eq", "$ne", *COMPARISONS, "$in", "$nin", "$exists", "$contains", "$match", "$not_contains", "$prefix")
_AFTER_ALL_TEXT = b"\xff"
_TO_CELL: dict[Kind, Any] = {Kind.BOOL: int, Kind.INT: int, Kind.FLOAT: kinds.float_cell, Kind.TEXT: kinds.utf8}


class Filter(NamedTuple):
    """A test of one line of cells, as `jlann._stages.common.predicate` has them, or a join of other filters."""

    operator: int
    operands: tuple[Any, ...]
    line: int = 0


EVERYTHING, NOTHING = Filter(ALL, ()), Filter(ANY, ())
EVERY_CELL = (-LARGEST, LARGEST)  # the range that says whether a row has a field, of whatever kind


def parse(where: Any, fields: Fields, depth: int = 0) -> Filter:
    """Equal filters give equal trees, so that a tree can be the key of a cache."""
    if not _is_mapping(where):
        raise TypeError(f'a filter must be a dict such as {{"year": {{"$gte": 2020}}}}, not {brief(where)}')
    if depth > MAX_DEPTH:
        raise ValueError(f"a filter may have $and, $or, $nor and $not up to {MAX_DEPTH} deep")
    if not depth and ("$and" in where or "$or" in where or "$nor" in where or "$not" in where):
        _check_size(where)
    parts: list[Filter] = []
    for name, wanted in where.items():
        if name in fields.lines:
            _parse_field(name, fields, wanted, parts)
        elif isinstance(name, str) and name.startswith("$"):
            parts.append(_parse_join(name, wanted, fields, depth + 1))
        else:
            fields.line_of(name)
    return parts[0] if len(parts) == 1 else Filter(ALL, tuple(parts))


def require_test(where: Any, call: str) -> None:
    """Refuse to remove rows by a filter that an empty part decides, since that is mostly a slip in making it."""
    if (verdict := _verdict(where, 0)) is not None:
        raise ValueError(
            f"{call} needs a filter with a test in it, but {brief(where)} passes {'every' if verdict else 'no'} row "
            "whatever its fields" + ": remove(index.ids) removes them all" * verdict
        )


def _verdict(where: Any, depth: int) -> bool | None:
    """What a filter says of every row without testing it, or None."""
    if not _is_mapping(where) or depth > MAX_DEPTH:
        return None
    if not depth:
        _check_size(where)
    verdicts = set[bool | None]()
    for name, wanted in where.items():
        parts = (wanted if isinstance(wanted, list | tuple) else [wanted]) if name in JOINS else [None]
        verdict = _joined({_verdict(part, depth + 1) for part in parts}, decisive=name != "$and")
        verdicts.add(not verdict if name in ("$not", "$nor") and verdict is not None else verdict)
    return _joined(verdicts, decisive=False)


def _joined(verdicts: set[bool | None], decisive: bool) -> bool | None:
    return decisive if decisive in verdicts else None if None in verdicts else not decisive


def is_filter(value: Any, fields: Fields) -> bool:
    """Whether this is a dict whose keys are all fields or operators."""
    if not isinstance(value, Mapping) or not value:
        return False
    return all(key in fields.lines or key in JOINS or key in _TESTS for key in value)


def both(first: Filter | None, second: Filter) -> Filter:
    return second if first is None else Filter(ALL, (first, second))


def _is_mapping(value: Any) -> bool:
    """The usual types come first, since asking an abstract class is slow."""
    return type(value) is dict or (type(value) not in kinds.PLAIN and isinstance(value, Mapping))


def _check_size(where: Mapping[Any, Any]) -> None:
    """Count a part each time that it is used: a few lines of YAML, with aliases, can stand for billions of terms."""
    size = 0
    for terms, operand in enumerate(_operands(where, 0), 1):
        size += _bytes_of(operand)
        if terms > MAX_TERMS:
            raise ValueError(f"a filter may have up to {MAX_TERMS:,} terms: one $in can test for many values")
        if size > MAX_BYTES:
            raise ValueError(f"a filter's values may take up to {MAX_BYTES >> 20} MiB")


def _operands(where: Any, depth: int) -> Iterator[Any]:
    """What each test compares with, and None for each other term. What is malformed is left for `parse` to refuse."""
    if not _is_mapping(where) or not where or depth > MAX_DEPTH:
        yield None
        return
    for name, wanted in where.items():
        if name in JOINS:
            yield None
            for part in wanted if isinstance(wanted, list | tuple) else [wanted]:
                yield from _operands(part, depth + 1)
        else:
            yield from wanted.values() if _is_mapping(wanted) and wanted else [wanted]


def _bytes_of(operand: Any) -> int:
    if isinstance(operand, str):
        return 8 + len(operand)
    if type(operand) in kinds.PLAIN or not isinstance(operand, Collection) or not getattr(operand, "ndim", 1):
        return 8
    size = 8 * len(operand)
    return size if size > MAX_BYTES else size + sum(len(value) for value in operand if isinstance(value, str))


def _parse_join(operator: str, operand: Any, fields: Fields, depth: int) -> Filter:
    if operator == "$not":
        return Filter(NOT, (parse(operand, fields, depth),))
    if operator in _TESTS:
        raise ValueError(f'{operator} tests a field, so it goes inside one: {{"field": {{"{operator}": ...}}}}')
    if operator not in JOINS:
        raise ValueError(f"unknown operator {operator!r}: {_suggestion(operator, JOINS)}")
    if not isinstance(operand, list | tuple):
        raise TypeError(f"{operator} takes a list of filters, not {brief(operand)}")
    joined = _merged(ALL if operator == "$and" else ANY, [parse(part, fields, depth) for part in operand])
    return Filter(NOT, (joined,)) if operator == "$nor" else joined


def _merged(join: int, parts: list[Filter]) -> Filter:
    """The parts joined, with one test for all the alternatives on a field: not a and not b is not (a or b)."""
    others, alternatives = dict[Filter, None](), dict[tuple[int, int], list[tuple[Any, ...]]]()
    for part in chain.from_iterable(one.operands if one.operator == join else [one] for one in parts):
        test = part if join == ANY else part.operands[0] if part.operator == NOT else NOTHING
        if test.operator >= 0:
            alternatives.setdefault((test.operator, test.line), []).append(test.operands)
        else:
            others[part] = None
    tests = [Filter(operator, _union(operator, some), line) for (operator, line), some in alternatives.items()]
    merged = (*others, *(test if join == ANY else Filter(NOT, (test,)) for test in tests))
    return merged[0] if len(merged) == 1 else Filter(join, merged)


def _union(operator: int, operands: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    values = list(chain.from_iterable(operands))
    if operator not in (IN_RANGES, TEXT_IN_RANGES):
        return tuple(sorted(set(values)))
    ends: list[Any] = []
    for start, end in sorted(zip(values[::2], values[1::2], strict=True)):
        if ends and start <= ends[-1]:
            ends[-1] = max(ends[-1], end)
        else:
            ends += start, end
    return tuple(ends)


def _parse_field(name: str, fields: Fields, wanted: Any, parts: list[Filter]) -> None:
    """Add a part for each test of a field, but one for all its comparisons, which make one range."""
    line, kind = fields.lines[name], fields.schema[name]
    if kind is Kind.JSON and not (_is_mapping(wanted) and list(wanted) == ["$exists"]):
        raise TypeError(f"the field {name!r} holds json, which a filter cannot look into: give the part its own field")
    if not _is_mapping(wanted):
        parts.append(_one_of(name, line, kind, (wanted,)))
        return
    if not wanted:
        raise ValueError(f"the filter of the field {name!r} is an empty dict: give it a value or an operator")
    comparisons = []
    for operator, operand in wanted.items():
        if operator in COMPARISONS:
            comparisons.append((operator, operand))
        elif operator == "$match":
            parts.append(_has_words(name, fields, operand))
        else:
            parts.append(_parse_test(name, line, kind, operator, operand))
    if comparisons:
        parts.append(_in_range(name, line, kind, comparisons))


def _parse_test(name: str, line: int, kind: Kind, operator: Any, operand: Any) -> Filter:
    exists = Filter(IN_RANGES, EVERY_CELL, line)
    if operator in ("$eq", "$ne", "$in", "$nin"):
        if operator in ("$eq", "$ne"):
            operand = (operand,)
        elif isinstance(operand, str | bytes | Mapping) or not isinstance(operand, Collection):
            raise TypeError(f"{operator} on the field {name!r} takes a list of values, not {brief(operand)}")
        test = _one_of(name, line, kind, operand)
        return test if operator in ("$eq", "$in") else Filter(ALL, (exists, Filter(NOT, (test,))))
    if operator == "$exists":
        if kinds.classify(operand)[0] is not Kind.BOOL:
            raise TypeError(f"$exists on the field {name!r} takes True or False, not {brief(operand)}")
        return exists if operand else Filter(NOT, (exists,))
    if operator in ("$contains", "$not_contains"):
        test = _contains(name, line, kind, operator, operand)
        return test if operator == "$contains" else Filter(ALL, (exists, Filter(NOT, (test,))))
    if operator == "$prefix":
        return _starts_with(name, line, kind, operand)
    if operator in JOINS:
        raise ValueError(f'{operator} joins whole filters, so it goes outside the field: {{"{operator}": ...}}')
    raise ValueError(f"unknown operator {operator!r} for the field {name!r}: {_suggestion(str(operator), _TESTS)}")


def _suggestion(typed: str, known: tuple[str, ...]) -> str:
    """Only an operator with the same letters and initial, since $nand, $neq and $not_in are near their opposites."""
    letters = typed.strip().lstrip("$").lower()
    for operator in known:
        if letters[:1] == operator[1] and sorted(letters) == sorted(operator[1:]):
            return f"did you mean {operator!r}?"
    return f'choose from {", ".join(known)}; {{"$not": filter}} gives the opposite of any filter'


def _one_of(name: str, line: int, kind: Kind, values: Iterable[Any]) -> Filter:
    wanted, is_text = set(), kind is Kind.TEXT
    for value in values:
        below, above = _nearest_cells(name, kind, value)
        if below == above and (is_text or -LARGEST <= below <= LARGEST):
            wanted.add(below)
    if not wanted:
        return NOTHING
    operands = sorted(wanted if is_text else [*wanted, *wanted])
    return Filter(TEXT_ONE_OF if is_text else IN_RANGES, tuple(operands), line)


def _in_range(name: str, line: int, kind: Kind, comparisons: list[tuple[str, Any]]) -> Filter:
    is_text = kind is Kind.TEXT
    widest: Any = (b"", _AFTER_ALL_TEXT, b"\0") if is_text else (-LARGEST, LARGEST + 1, 1)
    start, stop, step = widest  # adding a step gives the very next value
    for operator, operand in comparisons:
        below, above = _nearest_cells(name, kind, operand)
        if operator in ("$gt", "$gte"):
            start = max(start, above if operator == "$gte" else below + step)
        else:
            stop = min(stop, above if operator == "$lt" else below + step)
    if start >= stop or kind is Kind.EMPTY:
        return NOTHING
    return Filter(TEXT_IN_RANGES, (start, stop), line) if is_text else Filter(IN_RANGES, (start, stop - 1), line)


def _starts_with(name: str, line: int, kind: Kind, prefix: Any) -> Filter:
    found, plain = kinds.classify(prefix)
    if kind not in (Kind.TEXT, Kind.EMPTY):
        raise TypeError(f"$prefix looks at text, but the field {name!r} holds {kind}")
    if found is not Kind.TEXT:
        raise TypeError(f"$prefix on the field {name!r} takes text, not {brief(prefix)}")
    start = kinds.utf8(plain)
    return Filter(TEXT_IN_RANGES, (start, start + _AFTER_ALL_TEXT), line) if kind is Kind.TEXT else NOTHING


def _contains(name: str, line: int, kind: Kind, operator: str, item: Any) -> Filter:
    if kind not in LISTS and kind is not Kind.EMPTY:
        raise TypeError(f"{operator} looks in lists, but the field {name!r} holds {kind}")
    found, plain = kinds.classify(item)
    as_list = {Kind.TEXT: Kind.TEXT_LIST, Kind.INT: Kind.INT_LIST}.get(found or Kind.EMPTY)
    if as_list is None or kinds.common(kind, as_list) is None:
        raise TypeError(f"the field {name!r} holds {kind}, which cannot contain {brief(item)}")
    if kind is Kind.TEXT_LIST:
        return Filter(LIST_HAS_TEXT, (kinds.utf8(plain),), line)
    return Filter(LIST_HAS, (plain,), line) if kind is Kind.INT_LIST and -LARGEST - 1 <= plain <= LARGEST else NOTHING


def _has_words(name: str, fields: Fields, text: Any) -> Filter:
    if not (fields.words and name in fields.words.names):
        raise ValueError(f"$match looks in the fields that an index's keywords name, and {name!r} is not one of them")
    if not isinstance(text, str):
        raise TypeError(f"$match on the field {name!r} takes a string of words, not {brief(text)}")
    return Filter(HAS_WORDS, (text, name), fields.lines[name])


def _nearest_cells(name: str, kind: Kind, value: Any) -> tuple[Any, Any]:
    """The last cell that is not above a value and the first that is not below it; for text, its bytes twice."""
    found, plain = kinds.classify(value)
    if found is kind and (to_cell := _TO_CELL.get(kind)):
        return (cell := to_cell(plain)), cell
    if kind is Kind.FLOAT and found is Kind.INT:
        rounded = float(max(-(2**1023), min(plain, 2**1023)))
        cell = kinds.float_cell(rounded)
        return cell - (rounded > plain), cell + (rounded < plain)
    if kind is Kind.INT and found is Kind.FLOAT:
        finite = max(-(2.0**64), min(plain, 2.0**64))
        return math.floor(finite), math.ceil(finite)
    if kind in TIMES and (found in TIMES or found is Kind.TEXT):
        return (cell := _time_cell(name, kind, plain)), cell
    if kind is Kind.EMPTY and found is not None and found is not Kind.EMPTY and found not in LISTS:
        return 0, 1
    raise TypeError(_mismatch(name, kind, found, value))


def _time_cell(name: str, kind: Kind, time: Any) -> int:
    if isinstance(time, str):
        try:
            time = dt.datetime.fromisoformat(time)
        except ValueError:
            raise ValueError(f"the field {name!r} holds {kind}, and {brief(time)} is not like '2024-05-17'") from None
    if kind is not Kind.ZONED_TIME and kinds.classify(time)[0] is Kind.ZONED_TIME:
        raise TypeError(f"the field {name!r} holds {kind} with no time zone, but {time} has one")
    return kinds.time_cell(time)


def _mismatch(name: str, kind: Kind, found: Kind | None, value: Any) -> str:
    if found is Kind.EMPTY:
        return f"the field {name!r} cannot be compared with {value!r}: $exists tests whether a row has it"
    advice = ""
    if kind in LISTS:
        advice = ': {"$contains": item} looks in a list, and $not_contains is its opposite'
    elif isinstance(value, list | tuple | set):
        advice = ": $in and $nin take several values"
    return f"the field {name!r} holds {kind}, which cannot be compared with {brief(value)}{advice}"
