"""Stored vectors as the facts and arrays of a file, and back."""

from typing import Any

import numpy as np

from jlann._base.extras import require
from jlann._file.container import Contents
from jlann._fitting.options import MAX_DENSE_DIM
from jlann._fitting.persist import Facts
from jlann._stages.common.quantization import NO_COLUMNS
from jlann._stages.common.storage import FORMATS, SCALED, SPARSE, AppendBuffer, Store, row_bytes


def flatten_store(name: str, store: Store, facts: Facts, arrays: dict[str, Any]) -> None:
    facts[f"{name}_format"] = FORMATS[store.format]
    arrays[name] = store.rows.parts()
    if store.format == SPARSE:
        arrays[f"{name}_entries"] = store.entries.parts()
    if len(store.columns):
        arrays[f"{name}_columns"] = store.columns


def restore_store(file: Contents, name: str, dim: int, count: int | None) -> Store:
    format_name = file.fact(f"{name}_format", str)
    file.require(format_name in FORMATS, f"the format of its {name} is unknown")
    format = FORMATS.index(format_name)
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
