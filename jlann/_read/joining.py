"""Join what was read from several files into one source."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from jlann._base.extras import require
from jlann._base.inputs import counted
from jlann._read.ids import id_array, ids_from_labels, join_ids
from jlann._read.messages import excerpt, once
from jlann._read.origin import Origin, other_names, positions
from jlann._read.rows import JoinedRows, PickedRows, Rows
from jlann._read.source import Source


def join(sources: list[Source], names: list[str]) -> Source:
    """Stack the sources in order. They give up their vectors, so that memory is not needed twice."""
    filled = [(source, name) for source, name in zip(sources, names, strict=True) if source.vectors.shape[0]]
    if not filled:
        if not sources[0].vectors.shape[1]:
            raise ValueError(f"{names[0]} holds no vectors")
        return sources[0]
    parts = [source for source, _ in filled]
    for part, labels in zip(parts, ids_from_labels([(p.ids is not None, p.labels) for p in parts]), strict=True):
        if labels:
            part.ids = id_array(labels)
    first, first_name = filled[0]
    if len(parts) == 1:
        return first
    for source, name in filled[1:]:
        _match(source, name, first, first_name)

    settings, differences = _common_settings(filled)
    starts = list(accumulate((part.vectors.shape[0] for part in parts), initial=0))
    return Source(
        _stack(parts, starts),
        partial(_locate, starts, [part.locate for part in parts]),
        ids=None if first.ids is None else join_ids([part.ids for part in parts if part.ids is not None]),
        metric=_common_metric(filled),
        counts=None if first.counts is None else np.concatenate([p.counts for p in parts if p.counts is not None]),
        notes=once((name, part.notes) for part, name in filled) + differences,
        settings=settings,
        layout=first.layout,
        packed=first.packed if all(part.packed == first.packed for part in parts) else None,
    )


def _match(source: Source, name: str, first: Source, first_name: str) -> None:
    """Check that a source can go below the first, and put its named dimensions in the first one's order."""
    dim, first_dim = source.vectors.shape[1], first.vectors.shape[1]
    if dim != first_dim:
        raise ValueError(f"{name} has vectors of {counted(dim, 'number')}, but {first_name} has {first_dim}")
    if (source.ids is None) != (first.ids is None):
        has, lacks = (first_name, name) if source.ids is None else (name, first_name)
        raise ValueError(f"{has} has ids, but {lacks} has none: --id-column none numbers all the rows")
    if (source.counts is None) != (first.counts is None):
        raise ValueError(f"only one of {first_name} and {name} holds sets of vectors")
    align(source, name, first.layout, first_name)


def align(source: Source, name: str, model: Origin, model_name: str) -> None:
    """Put a source's dimensions in the order of the model's if their names match, and add a note if they do not."""
    ours, theirs = list(source.layout.dimensions), list(model.dimensions)
    if ours != theirs and len(ours) == len(theirs) and (order := positions(theirs, ours)):
        if order != sorted(order):
            rows = source.vectors
            source.vectors = PickedRows(rows, columns=order) if isinstance(rows, Rows) else rows[:, order]
        source.layout = replace(source.layout, dimensions=theirs)
    else:
        source.notes += other_names(ours, name, theirs, model_name)


def _common_metric(filled: list[tuple[Source, str]]) -> str | None:
    metrics = {source.metric: name for source, name in filled if source.metric}
    if len(metrics) > 1:
        raise ValueError("the inputs differ in metric: " + ", ".join(f"{name} is {m}" for m, name in metrics.items()))
    return next(iter(metrics), None)


def _common_settings(filled: list[tuple[Source, str]]) -> tuple[dict[str, Any] | None, list[str]]:
    """Those of the first index that has each, and notes on the others."""
    indexes = [(source.settings, name) for source, name in filled if source.settings is not None]
    firsts = {key: (value, name) for settings, name in reversed(indexes) for key, value in settings.items()}
    notes = [
        f"{name} has {key}={excerpt(value)}, but {firsts[key][1]} has {excerpt(firsts[key][0])}, which is used"
        for settings, name in indexes
        for key, value in settings.items()
        if value != firsts[key][0]
    ]
    return {key: value for key, (value, _) in firsts.items()} if indexes else None, notes


def admit(source: Source, name: str, index: Mapping[str, Any], index_name: str) -> list[str]:
    """Notes on adding a source to the index of this `info`. Rows from a jlann index must have the same metric."""
    notes = []
    if source.metric not in (None, index["metric"]) and source.counts is None:
        if source.settings is not None:
            raise ValueError(f"{name} has the metric {source.metric}, but {index_name} has {index['metric']}")
        notes.append(f"{name} is meant for {source.metric}, but {index_name} uses {index['metric']}")
    ours, theirs = (source.settings or {}).get("description"), index["description"]
    if ours and theirs and ours != theirs:
        notes.append(f"{name} has description={excerpt(ours)}, but {index_name} has {excerpt(theirs)}")
    return notes


def _stack(parts: list[Source], starts: list[int]) -> object:
    if not all(isinstance(part.vectors, Rows | np.ndarray) for part in parts):
        sparse = require("scipy.sparse", "sparse", "Reading a sparse matrix")
        blocks = [np.asarray(p.vectors, np.float32) if isinstance(p.vectors, Rows) else p.vectors for p in parts]
        return sparse.vstack([sparse.csr_matrix(block, dtype=np.float32) for block in blocks], format="csr")
    if any(isinstance(part.vectors, Rows) for part in parts):
        return JoinedRows([part.vectors for part in parts])
    stacked = np.empty((starts[-1], parts[0].vectors.shape[1]), np.result_type(*{p.vectors.dtype for p in parts}))
    for part, start in zip(parts, starts, strict=False):
        stacked[start : start + len(part.vectors)] = part.vectors
        part.vectors = None
    return stacked


def _locate(starts: list[int], locates: list[Callable[[int], str]], row: int) -> str:
    part = bisect_right(starts, row) - 1
    return locates[part](row - starts[part])
