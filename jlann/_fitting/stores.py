"""Stored vectors as the facts and arrays of a file, and back."""

from typing import Any

import numpy as np

from jlann._base import memory
from jlann._base.extras import require
from jlann._file.container import Contents
from jlann._fitting.options import MAX_DENSE_DIM, MAX_REDUCE_TO
from jlann._fitting.persist import Facts, restore_blocks, restore_parents, restore_signs
from jlann._stages.common.metric import COSINE, IP, L2
from jlann._stages.common.quantization import NO_COLUMNS
from jlann._stages.common.rounded import PLANES, Codebook, rounded_bytes
from jlann._stages.common.storage import (
    FORMATS,
    NOTHING_SHARED,
    ROUNDED,
    SCALED,
    SPARSE,
    AppendBuffer,
    Shared,
    Store,
    row_bytes,
)
from jlann._stages.project.frame import Frame


def flatten_store(name: str, store: Store, facts: Facts, arrays: dict[str, Any]) -> None:
    facts[f"{name}_format"] = FORMATS[store.format]
    arrays[name] = store.rows.parts()
    if store.format == ROUNDED:
        codebook = store.codebook
        facts.update(planes=codebook.planes, codebook_scale=codebook.frame.scale)
        arrays.update(codebook_mean=codebook.frame.mean, codebook_signs=codebook.rotation.signs)
        arrays.update(codebook_centres=codebook.centres, codebook_names=codebook.names)
        if len(codebook.parents):
            arrays.update(codebook_parents=codebook.parents)
    if store.format in (SPARSE, ROUNDED):
        arrays[f"{name}_entries"] = store.entries.parts()
    if len(store.columns):
        arrays[f"{name}_columns"] = store.columns


def restore_store(file: Contents, name: str, dim: int, count: int | None, metric: int | None = None) -> Store:
    """Only the vectors of an `Index` come with a metric, and may be rounded."""
    format_name = file.fact(f"{name}_format", str)
    file.require(format_name in FORMATS, f"the format of its {name} is unknown")
    format = FORMATS.index(format_name)
    if format == ROUNDED:
        file.require(metric in (COSINE, L2, IP) and dim <= MAX_REDUCE_TO, f"its {name} cannot be rounded ones")
        return _restore_rounded(file, _restore_codebook(file, dim, metric or COSINE), count)
    rows = file.array(name, np.uint8, (count, row_bytes(format, dim)), bulk=name == "vectors" and format != SPARSE)
    if format != SPARSE:
        file.require(dim <= MAX_DENSE_DIM or not len(rows), "its dimension is too large")
        if not file.names(f"{name}_columns"):
            return Store.of(format, dim, rows, file.mapped)
        columns = file.array(f"{name}_columns", np.float32, (2, dim))
        file.require(format == SCALED and (columns[1] > 0).all(), f"the scales of its {name} are wrong")
        return Store.of(format, dim, rows, file.mapped, columns)
    require("scipy.sparse", "sparse", "a sparse index")
    entries = file.array(f"{name}_entries", np.uint8, (None, 8))
    bounds = np.concatenate([[0], rows.view(np.int64).ravel(), [len(entries)]])
    file.require(bounds.min() >= 0 and (np.diff(bounds) >= 0).all(), f"its {name} overlap")
    file.require(entries.view(np.uint32)[:, 0].max(initial=0) < dim, f"its {name} have columns past the dimension")
    return Store(format, dim, AppendBuffer.of(rows), AppendBuffer.of(entries), NO_COLUMNS)


def _restore_codebook(file: Contents, dim: int, metric: int) -> Codebook:
    width, planes = memory.round_up(dim, 64), file.fact("planes", int)
    mean, scale = file.array("codebook_mean", np.float64, (width,)), file.fact("codebook_scale", float, 1e-100, 1e100)
    signs, centres = restore_signs(file, "codebook_signs", width), file.array("codebook_centres", None, (None, width))
    sound = planes in PLANES.values() and len(signs) and len(centres) and centres.dtype in (np.float16, np.float32)
    file.require(sound, "its codebook makes no sense")
    parents = restore_parents(file, "codebook_parents", len(centres))
    names = file.array("codebook_names", np.int32, (len(centres),))
    file.require((np.sort(names) == np.arange(len(names))).all(), "its centres' names make no sense")
    return Codebook.of(planes, Frame(metric, dim, mean, scale), signs, centres, parents, names)


def _restore_rounded(file: Contents, codebook: Codebook, count: int | None) -> Store:
    dim, shared = codebook.frame.dim, NOTHING_SHARED
    row, entry = rounded_bytes(dim, codebook.planes)
    rows = file.array("vectors", np.uint8, (count, row), bulk=True)
    entries = file.array("vectors_entries", np.uint8, (None, entry), bulk=True)
    if "anchored" in file.facts:
        blocks, starts = restore_blocks(file, codebook.rotation.bits)
        file.require(len(starts) == len(codebook.centres) + 1, "its buckets do not match its codebook")
        shared = Shared.of(blocks.data, starts)
    file.require(len(entries) + len(shared.owners) > 0, "its vectors lack their signs")
    buffers = AppendBuffer.of(rows), AppendBuffer.of(entries)
    return Store(ROUNDED, dim, *buffers, NO_COLUMNS, file.mapped, codebook, shared)
