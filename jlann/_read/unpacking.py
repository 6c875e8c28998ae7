"""What an index calls with whatever it is given. Arrays pass straight through, and load none of the readers."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from numpy import ndarray

from jlann._base.inputs import is_a

if TYPE_CHECKING:
    from jlann._read.source import Source

_TABLES = (
    *(("pandas", "DataFrame"), ("pandas", "Series"), ("polars", "DataFrame")),
    *(("pyarrow", "Table"), ("pyarrow", "RecordBatch"), ("dask.dataframe", "DataFrame"), ("polars", "LazyFrame")),
)


def unpack(
    vectors: Any, ids: Any = None, origin: Mapping[str, Any] | None = None, dim: int | None = None
) -> tuple[Any, Any, dict[str, Any] | None]:
    """The vectors, ids and origin of a data frame or a `Source`, for an index that has this `origin` and `dim`.

    Anything else comes back as it is. `ids` that are given come before a table's own.
    """
    if type(vectors) is ndarray:
        return vectors, ids, None
    if is_a(vectors, "jlann._read.source", "Source"):
        from jlann._read.joining import align
        from jlann._read.origin import Origin

        align(vectors, "the rows", Origin.of(origin), "the index")  # which may have got its origin since they were read
        return vectors.vectors, vectors.ids if ids is None else ids, vectors.origin
    if not is_table(vectors):
        return vectors, ids, None
    from jlann._read.frames import read_frame

    return read_frame(vectors, ids, origin, dim)


def unpack_queries(queries: Any, origin: Mapping[str, Any] | None, dim: int) -> Any:
    """The vectors of a data frame or an index, with their dimensions in this one's order, or else what was given."""
    if type(queries) is ndarray:
        return queries
    if not is_table(queries):
        return unpack(open_index(queries), None, origin)[0] if is_index(queries) else queries
    from jlann._read.frames import read_frame

    return read_frame(queries, None, origin, dim, queries=True)[0]


def is_index(value: Any) -> bool:
    return hasattr(type(value), "_as_source") or is_a(value, "faiss", "Index") or is_a(value, "faiss", "IndexBinary")


def open_index(index: Any, name: str | None = None) -> "Source":
    """The rows of a jlann or faiss index."""
    if hasattr(index, "_as_source"):
        return index._as_source(name or "the other index")
    from jlann._read.indexes.faiss import from_faiss

    return from_faiss(index, name or "the faiss index")


def is_stream(value: Any) -> bool:
    """Whether it gives batches of rows, perhaps only once."""
    return isinstance(value, Iterator) or is_a(value, "pyarrow", "RecordBatchReader")


def is_table(value: Any) -> bool:
    return any(is_a(value, *kind) for kind in _TABLES)
