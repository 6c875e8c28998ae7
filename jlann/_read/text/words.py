"""Read word vectors: GloVe and word2vec text, and word2vec's binary form.

3 2              word2vec starts with the count and the dimension; GloVe does not
the 0.1 0.2      in the binary form the numbers are little-endian float32, and the line end is optional
"""

import re
from collections import Counter
from itertools import chain, takewhile

import numpy as np

from jlann._base.inputs import counted
from jlann._read.gathering import Gathering
from jlann._read.ids import first_of_each, id_array, mend_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Reading
from jlann._read.rows import PickedRows, Rows, check_width, rows_per_chunk
from jlann._read.source import Source, by_row
from jlann._read.streams import HEAD_BYTES, Input
from jlann._read.text.collector import Collector
from jlann._read.text.lines import Line, Lines, encoding_of, open_text, take_sample
from jlann._read.text.numbers import Notation, decimal_mark, is_number

SIZES = re.compile(r"\s*([0-9]{1,20})[ \t]+([0-9]{1,20})\s*")
_GAP = re.compile(r"([ \t]+)")
_LONGEST_WORD = 1 << 16


def fields_of(line: str) -> list[str]:
    """Split at spaces and tabs only: other white space, such as a non-breaking space, is part of a word."""
    return _GAP.split(line.strip(" \t"))[::2]


def trailing_numbers(line: str) -> int:
    return sum(1 for _ in takewhile(is_number, reversed(fields_of(line)[1:])))


def read_words(file: Input, options: Reading) -> Source:
    with open_text(file, options.encoding) as stream:
        lines = Lines(stream, file.name).filled(" \t\xa0\x1a")
        sample = take_sample(lines, lambda line: len(line[1]), most=50)
        for number, line in sample:
            check_width(line.count(" ") + line.count("\t"), f"{file.name}, line {number}")
        start, count, dim = _layout(sample, file, options)
        decimal = options.decimal or decimal_mark(
            cell for _, line in sample[start:] for cell in fields_of(line)[-dim:] if is_number(cell)
        )
        collector = Collector(file, Notation(" ", decimal or "."), dim)
        keep = _wants_words(options)
        trusted = (options.input_format or options.origin.input_format) in ("glove", "word2vec")
        for number, line in chain(sample[start:], lines):
            if len(collector) == count:
                collector.refuse(number, f"the file says that it has {counted(count or 0, 'row')}, but it has more")
            word, _, numbers = line.rstrip(" \t").partition(" ")
            if not word or "\t" in word or numbers.count(" ") != dim - 1 or not numbers:
                try:
                    word, numbers = _split_with_care(line, dim, trusted)
                except ValueError as error:
                    collector.refuse(number, error)
            collector.add(number, word if keep else None, numbers)
    source = collector.finish(words=True)
    if count is not None and count != len(collector):
        raise ValueError(f"{file.name} says that it has {counted(count, 'row')}, but it has {len(collector):,}")
    if start > (count is not None):
        source.notes.append(f"{file.name}: skipped the title above line {sample[start - (count is not None)][0]}")
    return _without_repeats(source)


def _wants_words(options: Reading) -> bool:
    remembered = None if options.queries else options.origin.id_column
    return (options.id_column or remembered or "").strip().lower() != "none"


def _without_repeats(source: Source) -> Source:
    """Keep the first vector of a word that comes again, as some do in glove.840B."""
    if source.ids is None or len(set(source.ids.tolist())) == len(source.ids):
        return source
    kept, locate = first_of_each(source.ids), source.locate
    dropped = np.setdiff1d(np.arange(len(source.ids)), kept, assume_unique=True)
    source.notes.append(
        f"{locate(dropped[0])}: the word {excerpt(source.ids[dropped[0]])} comes again, and keeps its first vector "
        f"({counted(len(dropped), 'such row')} left out in all)"
    )
    if isinstance(source.vectors, Rows):
        source.vectors = PickedRows(source.vectors, kept)
    else:
        step = rows_per_chunk(source.vectors.shape[1])
        for start in range(dropped[0], len(kept), step):  # in place, since the vectors may fill most of the memory
            rows = kept[start : start + step]
            source.vectors[start : start + len(rows)] = source.vectors[rows]
        source.vectors = source.vectors[: len(kept)]
    source.ids = source.ids[kept]
    source.locate = lambda row: locate(kept[row])
    return source


def _layout(sample: list[Line], file: Input, options: Reading) -> tuple[int, int | None, int]:
    """Where the rows start, how many the file says there are, and their dimension."""
    counts = [trailing_numbers(line) for _, line in sample]
    usual = Counter(
        count for count, (_, line) in zip(counts, sample, strict=True) if count and not SIZES.fullmatch(line)
    )
    dim = usual.most_common(1)[0][0] if usual else 1
    start = 0
    while start < len(sample) and _is_title(sample[start][1], counts[start], dim):
        start += 1
    if start == len(sample):
        raise ValueError(f"{file.name} holds no vectors: no line is a word followed by numbers")
    sizes = SIZES.fullmatch(sample[start][1])
    if not sizes or options.header == "no" or (dim == 1 != int(sizes[2]) and usual and options.header != "yes"):
        return start, None, dim
    count, dim = int(sizes[1]), int(sizes[2])
    _check_claim(file, count, dim, bytes_per_number=2)
    return start + 1, count, dim


def _is_title(line: str, numbers: int, dim: int) -> bool:
    fields = fields_of(line)
    words = sum(not is_number(field) for field in fields)
    return numbers < dim and (line.startswith("#") or words > 1) and 2 * words > len(fields) and "\0" not in line


def _check_claim(file: Input, count: int, dim: int, bytes_per_number: int) -> None:
    if dim < 1 or count * dim * bytes_per_number > (file.size or 1 << 62):
        claim = f"{counted(count, 'row')} of {counted(dim, 'number')}"
        raise ValueError(f"{file.name} says that it has {claim}, which it cannot hold")
    check_width(dim, file.name)


def _split_with_care(line: str, dim: int, trusted: bool) -> tuple[str, str]:
    """Count the numbers from the right, since a word may have spaces in it."""
    pieces = _GAP.split(line.rstrip(" \t"))
    if len(pieces) < 2 * dim + 1:
        raise ValueError(f"{counted(len(pieces) // 2, 'number')} after the word, but the other rows have {dim}")
    numbers = pieces[1 - 2 * dim :: 2]
    word = "".join(pieces[: -2 * dim]).lstrip(" \t") or pieces[-2 * dim][:-1]
    if not word:
        raise ValueError("the word is missing")
    last = pieces[-2 * dim - 1]
    # "route 66" is a word, if its vector is not of whole numbers too. "cat 0.25" is more likely a number too many.
    spare = last != word and is_number(last) and (not last.isdigit() or all(n.lstrip("-").isdigit() for n in numbers))
    if spare and not trusted:
        raise ValueError(
            f"{trailing_numbers(line)} numbers, but the other rows have {dim}; "
            f"if the word is {excerpt(word)}, give --input-format glove"
        )
    return word, " ".join(numbers)


def read_binary_words(file: Input, options: Reading) -> Source:
    sizes = SIZES.fullmatch(file.stream.readline(64).decode("latin-1"))
    if not sizes:
        raise ValueError(f"{file.name} does not start with word2vec's line of two numbers, the count and the dimension")
    count, dim = int(sizes[1]), int(sizes[2])
    _check_claim(file, count, dim, bytes_per_number=4)
    encoding, locate = encoding_of(b"", options.encoding), by_row(file.name)

    words, numbers = [], Gathering(file.spool, "<f4")
    buffer, at = b"", 0
    for row in range(count):
        while (space := buffer.find(b" ", at, at + _LONGEST_WORD)) < 0 or len(buffer) <= space + 4 * dim:
            if space < 0 and len(buffer) - at >= _LONGEST_WORD:
                raise ValueError(f"{locate(row)}: no word ends within {_LONGEST_WORD:,} bytes")
            if not (more := file.stream.read(max(HEAD_BYTES, 4 * dim))):
                raise ValueError(f"{file.name} says that it has {counted(count, 'row')}, but it ends after {row:,}")
            buffer, at = buffer[at:] + more, 0
        words.append(buffer[at:space].lstrip(b"\n").decode(encoding, "surrogateescape"))
        at = space + 1 + 4 * dim
        numbers.add_bytes(buffer[space + 1 : at], 1)
    if (buffer[at:] + file.stream.read(64)).strip():
        raise ValueError(f"{file.name} says that it has {counted(count, 'row')}, but more follows")

    source = Source(numbers.rows(dim), locate)
    if _wants_words(options):
        source.ids = id_array(words)
        source.notes += mend_ids(source.ids, locate, refuse=False)
    return _without_repeats(source)
