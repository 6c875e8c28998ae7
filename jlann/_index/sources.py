"""Vectors that bring more than their numbers: a file, a stream of batches, a faiss index or another jlann index."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from jlann._base.inputs import BINARY_METRICS, is_a, metric_name
from jlann._file import container
from jlann._read import is_index, is_stream, is_table, open_index

if TYPE_CHECKING:
    from jlann._read import Source


def opened(
    given: Any,
    kind: Any,
    into: Any = None,
    packed: bool | None = None,
    metadata: Any = None,
    has_ids: bool = False,
    progress: bool = False,
) -> "Source | None":
    """The source that a class of index, or the index that it goes `into`, is given.

    None for an array, and for a table unless `metadata` names its columns or the index is packed.
    """
    packed = bool(packed) if into is None else into._options.packed
    source = _opened(given, kind, into, packed, columns_named(metadata), has_ids, progress)
    if source and into is not None:
        packing(source, into.metric, into._options.packed)
    return source


def metric_of(source: Any, metric: Any) -> Any:
    """As the user says, or else the source's own, or else cosine."""
    if metric is None and source and source.packed and not source.metric:
        raise ValueError('the rows are bits: choose metric="hamming" or metric="jaccard"')
    return ((source and source.metric) or "cosine") if metric is None else metric


def packing(source: Any, metric: str, packed: bool | None) -> bool:
    """Whether an index is packed: as the user says, or else as its source is. That is brought to the same form."""
    if source is None:
        return False if packed is None else packed
    from jlann._read.packing import conform

    packed = bool(source.packed) and metric_name(metric) in BINARY_METRICS if packed is None else packed
    conform(source, packed)
    return packed


def _opened(
    given: Any, kind: Any, into: Any, packed: bool, keep: str | None, has_ids: bool, progress: bool
) -> "Source | None":
    if is_a(given, "jlann._read.source", "Source"):
        return given
    holds_sets = kind._TYPE.name == "MultiVectorIndex"
    is_batches = not holds_sets and (
        is_stream(given) or (is_table(given) and bool(keep or (packed and not _is_series(given))))
    )
    if not (is_batches or is_index(given) or _is_path(given)):
        return None
    from jlann._read.batches import open_batches
    from jlann._read.files import narrowed, open_vectors
    from jlann._read.joining import admit
    from jlann._read.messages import warn

    origin, info = (None, {}) if into is None else (into._origin, into.info())
    with as_metadata():
        if is_batches:
            width = None if into is None else into._options.width
            source, name = open_batches(given, origin, width, keep, packed, not has_ids, progress), "the batches"
        elif is_index(given):
            source, name = narrowed(open_index(given), keep), "the other index"
        else:
            name, load = os.fspath(given), partial(_load, kind)
            source = open_vectors(
                given, origin=origin, keep=keep, kinds=info.get("fields"), packed=packed, progress=progress, load=load
            )
    if (source.counts is not None) != holds_sets:
        held = "single vectors" if source.counts is None else "sets of vectors"
        raise ValueError(f"{name} holds {held}, which are not for a jlann.{kind._TYPE.name}")
    for note in source.notes + ([] if into is None else admit(source, name, info, "the index")):
        warn(note)
    return source


def _load(kind: Any, path: str) -> Any:
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder of shards: pass ShardedIndex.open(...) of it")
    return kind._loaded(container.read(path, True, False))


def _is_series(given: Any) -> bool:
    return is_a(given, "pandas", "Series")


def _is_path(given: Any) -> bool:
    """A text that was meant to be embedded first is better told that it is no vector."""
    if isinstance(given, str):
        return os.path.exists(given) or re.fullmatch(r"\S+\.\w+", given) is not None
    return isinstance(given, os.PathLike)


def columns_named(metadata: Any) -> str | None:
    """The columns to keep, as the readers take them, if `metadata` is a list of names."""
    if not (isinstance(metadata, list | tuple) and metadata and all(isinstance(name, str) for name in metadata)):
        return None
    if odd := [name for name in metadata if "," in name]:
        raise ValueError(f"metadata cannot name the column {odd[0]!r}, which has a comma: rename it")
    return ",".join(metadata)


@contextmanager
def as_metadata() -> Iterator[None]:
    """The readers' messages name the command line's flag."""
    try:
        yield
    except ValueError as error:
        if "--keep" not in str(error):
            raise
        raise ValueError(str(error).replace("--keep", "metadata")) from None


def fields_of(source: Any, metadata: Any) -> Any:
    """Those that are given come before a source's own."""
    if not columns_named(metadata):
        return source.checked_fields() if source and metadata is None else metadata
    if not source:
        raise TypeError(
            f"metadata needs a dict for each row, but its row 0 is {metadata[0]!r}. "
            "Names of columns are for vectors in a table, a file or an iterator of tables"
        )
    return source.checked_fields()


def settings(source: Any, **given: Any) -> dict[str, Any]:
    """The options that were given, and a source's own in place of those that were not."""
    own = (source and source.settings) or {}
    if given.get("keywords") is not None:  # whose language is then the caller's to name too
        own = {name: value for name, value in own.items() if name != "language"}
    chosen = {name: own.get(name) if value is None else value for name, value in given.items()}
    return {name: value for name, value in chosen.items() if value is not None}
