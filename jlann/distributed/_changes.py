"""What a worker does for a call that changes shards. None of it counts until the client has written the manifest.

A worker writes only files with new names, and leaves the logs to the client. So another can do its work again, even if
it was only thought to be dead.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlann._base.inputs import RowError
from jlann._base.memory import scratch_folder
from jlann._collection import changes, policy, records
from jlann._collection.changes import ADD, NO_ROWS, REMOVE, REPLACE, UPDATE, Change
from jlann._collection.collection import Choice, refuse_taken
from jlann._collection.disk import Disk
from jlann._collection.snapshot import Snapshot
from jlann._file import atomic, container
from jlann._index import Index
from jlann._metadata.batch import Batch, Schema
from jlann._metadata.kinds import Kind
from jlann._search.searcher import SnapshotSearcher
from jlann._segment.protocol import Coded, Workers
from jlann.distributed import _mapped
from jlann.distributed._manifest import Manifest, Shard


class Call(NamedTuple):
    """The rows that have these ids go, and the items take their places, unless it is an update."""

    ids: np.ndarray = NO_ROWS
    homes: np.ndarray = NO_ROWS  # the number of each id's shard
    items: Any = None
    batch: Batch | None = None
    chosen: Choice | None = None  # further rows to remove
    is_update: bool = False
    compacts: bool = False


class Prepared(NamedTuple):
    entry: Shard  # for the next manifest
    record: bytes = b""  # for the end of its log


def check_new(ids: np.ndarray, in_place_of: Choice | None, shard: SnapshotSearcher, threads: int) -> None:
    refuse_taken(shard.snapshot, ids, in_place_of(shard.snapshot) if in_place_of else None)


def first_fresh(count: int, shard: SnapshotSearcher, threads: int) -> int:
    return int(shard.snapshot.ids.fresh(count)[0])


def prepare(
    folder: Path, manifest: Manifest, call: Call, fields: Schema, numbers: Sequence[int], threads: int
) -> dict[int, Prepared]:
    """For those of the shards that change. `fields` are the index's after the call."""
    # Other new kinds only rename a field's cells, which whoever reads a shard can do.
    retypes = any(kind is Kind.INT and fields[name] is Kind.FLOAT for name, kind in manifest.fields.items())
    prepared = {}
    for number in numbers:
        at = np.flatnonzero(call.homes == number)
        if len(at) or call.chosen or call.compacts or retypes:
            try:
                with scratch_folder(folder):
                    prepared[number] = _prepared(folder, manifest, number, call, at, fields, retypes, Workers(threads))
            except RowError as error:
                raise type(error)(error.what, int(at[error.row]), error.fault) from None
    return prepared


def _prepared(
    folder: Path,
    manifest: Manifest,
    number: int,
    call: Call,
    at: np.ndarray,
    fields: Schema,
    rewrites: bool,
    workers: Workers,
) -> Prepared:
    """The steps of `Collection._commit`, with any merge or checkpoint done at once."""
    _mapped.shard(folder, manifest, number)  # which checks it
    mapped = _mapped.mapped(folder, entry := manifest.shards[number])
    with mapped.lock:
        _, old, logged_rows = mapped.last(entry, manifest.fields)
        new = old = replace(old, fields=old.fields.widened(fields, old.ids.count))
        change = _change(old, call, at)
        if prepared := change and changes.stored_for_a_merge(old, change, workers):
            new = prepared
        elif change:
            new, coded = changes.stored(old, change, workers), Coded()
            if change.items is not None and not policy.needs_merge(new):
                new, coded = changes.indexed(new, None, workers.threads)
        merges = call.compacts or bool(prepared) or policy.needs_merge(new)
        if not (merges or rewrites or change):
            return Prepared(entry)
        if change and old.ids.count and mapped.contents.format == container.FORMAT and not (merges or rewrites):
            record = records.record_of(old, new, change, coded)
            entry, logged_rows = entry.after(record, new.live), logged_rows + change.size
            if policy.log_fullness(new, entry.position, logged_rows) < 1:
                mapped.states.append(_mapped.State(entry, new, logged_rows))
                return Prepared(entry, record)
    path = folder / f"shard-{number:05d}-{os.urandom(12).hex()}.jlann"
    with atomic.Replacement(path) as file:
        Disk(Index._TYPE).write(file, changes.merged(new, workers) if merges else new)
        entry.pass_mode_to(file.path)
        file.install()
    return Prepared(Shard.of(path, new.live))


def _change(old: Snapshot[Any], call: Call, at: np.ndarray) -> Change | None:
    ids, batch = call.ids[at], call.batch and call.batch.taken(at)
    rows = old.find(ids)
    if call.is_update and batch and len(ids):
        if call.items is None:
            return Change(UPDATE, ids, rows, batch=batch)
        batch = old.fields.as_batch(rows, batch)
    rows = np.union1d(rows[rows >= 0], call.chosen(old) if call.chosen else NO_ROWS)
    if call.items is not None and len(ids):
        return Change(REPLACE if len(rows) else ADD, ids, rows, old.rows.checked(call.items[at]), batch)
    return Change(REMOVE, old.ids.of_rows(rows), rows) if len(rows) else None
