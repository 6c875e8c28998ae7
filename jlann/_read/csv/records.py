"""Split lines into cells as RFC 4180 has it, and find the separator.

The csv module limits a cell's length by a setting of the whole process, and takes longer over a row than it takes to
parse the row's numbers. Here a line without quotes is passed on whole.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from jlann._read.rows import check_width
from jlann._read.text.lines import LONGEST_ROW, Line, Lines
from jlann._read.text.numbers import is_list, is_number

Record = tuple[int, str | list[str]]
"""The number of its first line, and either the text of a line without quotes or the cells."""

_QUOTED = re.compile(r' *"([^"]*+(?:""[^"]*+)*+)" *')
_CLOSES = re.compile(r'(?:[^"]++|"")*+"')


class Quoted(str):
    """A cell that was in quotes, so that its spaces are part of it."""


def records_of(
    lines: Iterator[Line], separator: str, name: str, is_comment: Callable[[Line], bool] | None = None
) -> Iterator[Record]:
    """Every record that is neither blank nor a comment. A space as `separator` stands for any run of white space."""
    blank = f" \t\xa0\udca0\x1a{separator}"
    for number, whole in lines:
        line = whole.rstrip("\r\n")
        if not line.lstrip(f'{blank}"') and line.count('"') % 2 == 0:
            if isinstance(lines, Lines):
                lines.skip_blank(blank)
            continue
        if line[0] == "#" and is_comment and is_comment((number, line)):
            continue
        end, place = whole[len(line) :], f"{name}, line {number}"
        if separator == " ":
            line = " ".join(line.split())
        record = _split(line, end, lines, separator, place) if '"' in line else line
        yield number, record


def cells_of(record: str | list[str], separator: str) -> list[str]:
    return record.split(separator) if isinstance(record, str) else record


def cells_of_line(line: str, separator: str) -> list[str] | None:
    """The cells of a line taken by itself. None if it leaves a quote open."""
    with suppress(ValueError):
        return next((cells_of(record, separator) for _, record in records_of(iter([(0, line)]), separator, "")), [])
    return None


def trimmed(cell: str) -> str:
    return str(cell) if isinstance(cell, Quoted) else cell.strip(" \t\xa0")


def _split(text: str, line_end: str, lines: Iterator[Line], separator: str, place: str) -> list[str]:
    """The cells of a record that starts with this line. Line ends within quotes are kept as they are."""
    cells: list[str] = []
    at, size = 0, len(text)
    while (quote := text.find('"', at)) >= 0:
        start = max(at, text.rfind(separator, at, quote) + 1)
        if start > at:
            cells += text[at : start - 1].split(separator)
        check_width(len(cells), place)
        opens = not text[start:quote].strip(" ")
        continued = opens and not _CLOSES.match(text, quote + 1)
        if continued:
            parts = [text[quote:] + line_end]
            for _, line in lines:
                parts.append(line)
                if (size := size + len(line) + 16) > LONGEST_ROW:  # 16 for a line, so that a flood of empty ones ends
                    raise ValueError(
                        f"{place}: a quote opens here, and the row goes on past {LONGEST_ROW:,} characters"
                    )
                if _CLOSES.match(line):
                    break
            text, start, quote = "".join(parts).rstrip("\r\n"), 0, 0
            line_end = parts[-1][len(parts[-1].rstrip("\r\n")) :]
        match = _QUOTED.match(text, start) if opens else None
        end = -1 if match is None else match.end(1) + 1 if separator == " " else match.end()
        if match and text[end : end + 1] in ("", separator):
            cells.append(Quoted(match[1].replace('""', '"')))
        elif continued:
            raise ValueError(f"{place}: a quote opens here and does not close a cell")
        else:  # quotes within a cell, as in 5" disk, are just text
            end = found if (found := text.find(separator, quote)) >= 0 else len(text)
            cells.append(text[start:end])
        if end == len(text):
            return cells
        at = end + 1
    return cells + text[at:].split(separator)


def find_separator(sample: list[Line]) -> str:
    """The separator under which most of the text reads as numbers or lists of them."""
    plain = [line for line in sample if not line[1].startswith("#")]
    return _best_separator(plain if any(_score(plain, separator) for separator in ",\t;| ") else sample)


def _best_separator(sample: list[Line]) -> str:
    bars_within = sum("," in line for _, line in sample) > sum("|" in line for _, line in sample)
    scores = {separator: _score(sample, separator) for separator in ("\t;,|" if bars_within else "\t;|,")}
    best = max(scores, key=scores.__getitem__)
    filled = [line for _, line in sample if line.strip()]
    unmarked = sum(not re.search(r"[\t;|,]", line) for line in filled)
    only_spaces = 2 * unmarked > len(filled) and not any("[" in line for line in filled)
    return " " if (only_spaces or not scores[best]) and _score(sample, " ") else best


def _score(sample: list[Line], separator: str) -> int:
    score = 0
    with suppress(ValueError):  # the sample may end inside quotes
        for _, record in islice(records_of(iter(sample), separator, ""), 40):
            if separator != "," and isinstance(record, str) and separator not in record.strip():
                continue
            cells = [cell.strip() for cell in cells_of(record, separator)]
            if (separator == "," and "|" not in cells[0]) or sum(map(bool, cells)) > 1:
                step = len(cells) // 256 + 1
                picked = cells if step == 1 else [cell for cell in cells[::step] if "|" not in cell]
                score += step * sum(len(cell) + 1 for cell in picked if is_value(cell))
    return score


def is_value(cell: str) -> bool:
    return is_number(cell) or (is_list(cell) and "\t" not in cell)
