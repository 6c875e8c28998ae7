"""Read vectors from the files that people have. docs/formats.md lists the forms.

    read_vectors(path, ...) -> (vectors, ids)                   everything in memory, as float32
    open_vectors(paths, ReadOptions(), role) -> Source          the rows stay on disk, and are read by the slice
    batches.open_batches(iterator) -> Source                    the same, for arrays and frames that come once
    unpack(frame, ids) -> (vectors, ids, origin)                a data frame, by the rules for files
    open_index(index) -> Source                                 a jlann or faiss index that is in memory
    open_parquet(paths, ReadOptions()) -> ParquetRows           .shape from the footers; .read(a, b) -> (vectors, ids)
    decode_text(data, name) -> str                              for recipes and other small text files

`files` hands each file to the reader for its kind, in `indexes`, `arrays`, `text`, `csv`, `json` or `arrow`. The last
three and `frames` choose their columns by the rules in `tables`. `beside` joins a table of fields to a source.

Arrays and `ParquetRows` pickle as paths and offsets, so they can be sent to other processes. Rows that must be parsed
or unpacked go to a scratch file, in `gathering`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jlann._read.unpacking import is_index, is_stream, is_table, open_index, unpack, unpack_queries

if TYPE_CHECKING:
    from jlann._read.arrow.parts import ParquetRows
    from jlann._read.files import open_parquet, open_vectors, read_vectors
    from jlann._read.options import ReadOptions
    from jlann._read.rows import Rows
    from jlann._read.source import Source
    from jlann._read.text.lines import decode_text

__all__ = [
    "ParquetRows",
    "ReadOptions",
    "Rows",
    "Source",
    "decode_text",
    "is_index",
    "is_stream",
    "is_table",
    "open_index",
    "open_parquet",
    "open_vectors",
    "read_vectors",
    "unpack",
    "unpack_queries",
]

_MODULES = {
    **dict.fromkeys(("open_parquet", "open_vectors", "read_vectors"), "files"),
    **{"ParquetRows": "arrow.parts", "ReadOptions": "options", "Rows": "rows"},
    **{"Source": "source", "decode_text": "text.lines"},
}


def __getattr__(name: str) -> Any:
    """The readers take as long to import as numpy, which a program that only searches should not pay."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
