"""A snapshot as the facts and arrays of a file, and back. Restoring checks all that a kernel will trust."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jlann._calibration.sample import NEIGHBOURS
from jlann._file.container import Contents, IndexFileError
from jlann._fitting.options import MAX_ROWS, Options
from jlann._fitting.persist import Facts, flatten_fitted, restore_fitted
from jlann._fitting.stores import flatten_store, restore_store
from jlann._index.ids import IdMap, decode_names, encode_names
from jlann._index.snapshot import Origin, Snapshot
from jlann._metadata import Fields
from jlann._stages.common import bitmap

TYPE = "Index"


def flatten(snapshot: Snapshot) -> tuple[Facts, dict[str, Any]]:
    facts, arrays = flatten_common(snapshot)
    facts.update(type=TYPE, options=asdict(snapshot.options))
    if snapshot.fitted:
        flatten_fitted(snapshot.fitted, snapshot.ids.count, facts, arrays)
    for name, store in (("queries", snapshot.queries), ("vectors", snapshot.vectors)):
        if store is not None:
            flatten_store(name, store, facts, arrays)
    return facts, arrays


def flatten_common(snapshot: Any) -> tuple[Facts, dict[str, Any]]:
    """The ids, fields and origin, which every type of index has."""
    ids = snapshot.ids
    facts, arrays = map(dict, snapshot.fields.flatten(ids.count))
    facts.update(rows=ids.count, next_id=ids.next_id, origin=snapshot.origin)
    arrays.update(dead=ids.dead)
    if ids.names is not None:
        names = ids.names[: ids.count]
        arrays.update({"text_ids": encode_names(names)} if ids.kind == "str" else {"ids": names})
    return facts, arrays


def restore_common(file: Contents, count: int) -> tuple[IdMap, Fields, Origin | None]:
    origin = file.facts.get("origin")
    file.require(origin is None or isinstance(origin, dict), "its origin cannot be read")
    return _ids(file, count), Fields.restore(file, count), origin


def restore(file: Contents) -> Snapshot:
    try:
        options = Options.checked(**file.facts.get("options"))
    except (TypeError, ValueError) as error:
        raise IndexFileError(f"{file.name} is damaged: its options cannot be read") from error
    count = file.fact("rows", int, 0, MAX_ROWS)
    vectors = restore_store(file, "vectors", options.dim, count)
    queries = restore_store(file, "queries", options.dim, None) if "queries" in file.names() else None
    fitted = restore_fitted(file, options, vectors) if "blocks" in file.names() else None
    ids, fields, origin = restore_common(file, count)
    file.require(fitted is None or ids.live > NEIGHBOURS, "it has buckets, but too few rows")
    return Snapshot(options, vectors, ids, fitted, queries, fields, origin)


def _ids(file: Contents, count: int) -> IdMap:
    names = None
    if "ids" in file.names():
        names = file.array("ids", np.int64, (count,))
    elif "text_ids" in file.names():
        try:
            names = np.fromiter(decode_names(file.array("text_ids", np.uint8, (None,))), object)
        except UnicodeDecodeError as error:
            raise IndexFileError(f"{file.name} is damaged: its ids are not UTF-8") from error
        file.require(len(names) == count, "it has the wrong number of ids")
    dead = file.array("dead", np.uint8, (None,))
    removed = int(np.count_nonzero(bitmap.unpack(dead, count))) if len(dead) else 0
    file.require(
        len(dead) <= (count + 7) // 8 and removed == np.unpackbits(dead).sum(), "it removes rows that it lacks"
    )
    return IdMap(names, count, dead, count - removed, file.fact("next_id", int, count if names is None else 0, 2**63))
