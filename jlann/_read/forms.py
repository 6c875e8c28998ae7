"""Tell which form a file has: by the user's word, its signature, its name, or the look of its first lines."""

import re
import struct
from dataclasses import replace
from pathlib import Path

from jlann._file.container import MAGIC
from jlann._read.arrays.raw import BIN_TYPES, VECS_TYPES, refuse_truth
from jlann._read.indexes import faiss
from jlann._read.options import FORMATS
from jlann._read.origin import Reading
from jlann._read.streams import HEAD_BYTES, Input
from jlann._read.text.hexadecimal import looks_like_hex
from jlann._read.text.lines import encoding_of
from jlann._read.text.numbers import is_number
from jlann._read.text.words import SIZES, fields_of, trailing_numbers

TABLES = ("csv", "tsv", "json", "jsonl", "parquet", "arrow")
SIGNATURES = {
    **{b"\x89HDF\r\n\x1a\n": "hdf5", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"},
    **{b"PAR1\x15": "parquet", b"ARROW1\0\0": "arrow", b"\xff\xff\xff\xff": "arrow"},
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which jlann never loads: save the vectors as .npy",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not by gzip: unpack it, or pipe it to standard input",
    rb"\xba\x16\x4f\x2f": "a fastText model: use its .vec file, or write one with gensim's save_word2vec_format",
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself: run git lfs pull",
    rb"(?i)\s*<(!doctype html|html)": "a web page, perhaps from a download that failed",
}
_SUFFIXES = {
    **{form: form for form in FORMATS},
    **{"h5": "hdf5", "hdf": "hdf5", "pq": "parquet", "ndjson": "jsonl", "tab": "tsv", "feather": "arrow"},
    "fps": "hex",
}
_BINARY = re.compile("[\0-\x08\x0e-\x19]")


def with_encoding(file: Input, options: Reading) -> Reading:
    """Fill in the code page of the index's first file, unless this one shows that it is in Unicode."""
    remembered = options.origin.encoding
    if options.encoding or not remembered or remembered.startswith("utf") or encoding_of(file.head) != "utf-8":
        return options
    is_utf8 = not file.head.isascii() and "\ufffd" not in file.head.decode(errors="replace")[:-1]
    return options if is_utf8 else replace(options, encoding=remembered)


def form_of(file: Input, options: Reading) -> str:
    """One of `FORMATS`, or "jlann"."""
    if file.head.startswith(MAGIC):
        return "jlann"
    if options.input_format:
        return options.input_format
    if (remembered := options.origin.input_format) and file.suffix == (options.origin.suffix or ""):
        signed = file.head.startswith(tuple(SIGNATURES))
        is_text = b"\0" not in file.head[:8] or encoding_of(file.head) != "utf-8"
        if remembered in {*VECS_TYPES, *BIN_TYPES} and not signed and not is_text:
            return remembered
    named = _SUFFIXES.get(file.suffix)
    if named in VECS_TYPES or named in BIN_TYPES or named == "safetensors":
        return named  # these start with a number, which could spell any signature
    for signature, form in SIGNATURES.items():
        if file.head.startswith(signature):
            return form
    if faiss.SIGNATURE.match(file.head):
        return "faiss"
    if file.head[4:10] == b'\0\0\0\0{"':
        return "safetensors"
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, file.head):
            raise ValueError(f"{file.name} is {what}")
    if not named and len(file.head) >= 8:
        queries, k = struct.unpack_from("<II", file.head)
        refuse_truth(file.name, queries, k, file.size)
    if named in (None, "csv", "tsv") and looks_like_hex(file, options):
        return "hex"
    return named or _by_content(file, options)


def arrow_form(path: Path) -> str | None:
    """The form of a Parquet or Arrow file, by its signature or else its name. None for any other file."""
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(8)
    signed = (form for signature, form in SIGNATURES.items() if head.startswith(signature))
    return form if (form := next(signed, _SUFFIXES.get(path.suffix[1:].lower()))) in ("parquet", "arrow") else None


def _by_content(file: Input, options: Reading) -> str:
    text = file.head.decode(encoding_of(file.head, options.encoding), "replace")
    lines = [line for line in re.split(r"\r\n?|\n", text) if line.strip()]
    if len(file.head) == HEAD_BYTES and len(lines) > 2:
        lines.pop()  # cut short
    if not lines:
        blank = f" in its first {HEAD_BYTES:,} bytes: name its form with --input-format"
        raise ValueError(f"{file.name} holds no vectors{blank * (len(file.head) == HEAD_BYTES)}")
    lines = [line for line in lines if not line.startswith("#")] or lines

    if (sizes := SIZES.fullmatch(lines[0])) and len(lines) > 1:
        numbers = [trailing_numbers(line) for line in lines[1:9]]
        if max(numbers) >= int(sizes[2]) > 1:
            return "word2vec"
        if 2 * sum(map(bool, numbers)) < len(numbers) and (
            file.suffix == "bin" or _BINARY.search(text) or "\ufffd" in text
        ):
            return "word2vec-binary"
    if len(_BINARY.findall(text, 0, 4096)) > min(len(text), 4096) / 50:
        raise ValueError(f"{file.name} is not text, nor a binary form that shows its kind: name it with --input-format")
    if re.match(r'[\s\[]*\{\s*"', text):
        return "json"
    if _has_words(lines[:50]) and not (options.id_column and options.wants_ids):
        return "glove"
    return "json" if re.match(r"\s*\[\s*([\[{\]]|[^\s,\]]+\s*[,\]])", text) else "csv"


def _has_words(lines: list[str]) -> bool:
    """Whether most lines are a word and then numbers, and the word is not always a number or a comment's mark."""
    words = [fields_of(line)[0] for line in lines if _is_word_line(line)]
    texts = [word for word in words if not is_number(word) or word.isalpha()]
    return 2 * len(words) >= len(lines) and any(not word.startswith("#") or len(words) < 2 for word in texts)


def _is_word_line(line: str) -> bool:
    """Whether a line ends in numbers between spaces, and what comes before them is not a row of some table."""
    numbers = trailing_numbers(line)
    if not numbers or " " not in line.strip() or line.count("\t") > 1:
        return False
    return not re.search(r".[,;|](\s*[-+]?\d|$)", " ".join(fields_of(line)[:-numbers]))
