"""Vectors that bring more than their numbers: a file, a faiss index or another jlann index."""

import os
import re
from typing import TYPE_CHECKING, Any

from jlann._base.inputs import BINARY_METRICS, is_a, metric_name
from jlann._file import container
from jlann._read import is_index, open_index

if TYPE_CHECKING:
    from jlann._read import Source


def opened(given: Any, kind: Any, into: Any = None, packed: bool | None = None) -> "Source | None":
    """The source that a class of index, or the index that it goes `into`, is given. None for arrays and tables."""
    source = _opened(given, kind, into, packed if into is None else into._options.packed)
    if source and into is not None:
        packing(source, into.metric, into._options.packed)
    return source


def packing(source: Any, metric: str, packed: bool | None) -> bool:
    """Whether an index is packed: as the user says, or else as its source is. That is brought to the same form."""
    if source is None:
        return False if packed is None else packed
    from jlann._read.packing import conform

    packed = bool(source.packed) and metric_name(metric) in BINARY_METRICS if packed is None else packed
    conform(source, packed)
    return packed


def _opened(given: Any, kind: Any, into: Any, packed: bool | None) -> "Source | None":
    if is_a(given, "jlann._read.source", "Source"):
        return given
    if not (is_index(given) or _is_path(given)):
        return None
    from jlann._read.files import open_vectors
    from jlann._read.joining import admit
    from jlann._read.messages import warn

    if is_index(given):
        source, name = open_index(given), "the other index"
    else:
        origin, name = None if into is None else into._origin, os.fspath(given)
        source = open_vectors(
            given, origin=origin, packed=bool(packed), load=lambda path: kind._loaded(container.read(path, True, False))
        )
    if (source.counts is not None) != (kind._TYPE.name == "MultiVectorIndex"):
        held = "single vectors" if source.counts is None else "sets of vectors"
        raise ValueError(f"{name} holds {held}, which are not for a jlann.{kind._TYPE.name}")
    for note in source.notes + ([] if into is None else admit(source, name, into.info(), "the index")):
        warn(note)
    return source


def _is_path(given: Any) -> bool:
    """A text that was meant to be embedded first is better told that it is no vector."""
    if isinstance(given, str):
        return os.path.exists(given) or re.fullmatch(r"\S+\.\w+", given) is not None
    return isinstance(given, os.PathLike)


def fields_of(source: "Source | None", metadata: Any) -> Any:
    """Those that are given come before a source's own."""
    return (source.fields or None) if source and metadata is None else metadata


def settings(source: Any, **given: Any) -> dict[str, Any]:
    """The options that were given, and a source's own in place of those that were not."""
    own = (source and source.settings) or {}
    if given.get("keywords") is not None:  # whose language is then the caller's to name too
        own = {name: value for name, value in own.items() if name != "language"}
    chosen = {name: own.get(name) if value is None else value for name, value in given.items()}
    return {name: value for name, value in chosen.items() if value is not None}
