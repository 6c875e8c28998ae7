"""One call's change to an index of any type: applying it, writing it as a record, and replaying many records at once.

A record is a header, then five parts: the ids, the number of values in each item unless all have the same, the values,
the fields and the origin. Each part can be joined to that of the next record, so a run of records is read as one.
"""

import json
import struct
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jlann._index.ids import decode_names, encode_names
from jlann._index.snapshot import Origin
from jlann._metadata import Batch

ADD, UPSERT, REMOVE, UPDATE = range(4)  # an upsert that replaces nothing is logged as an add
NO_ROWS = np.zeros(0, np.int64)

_HEADER = struct.Struct("<QBBBxI5Q")  # its length, kind, type of values, whether it is alone, count, the parts' lengths
_HEADERS = np.dtype(
    [
        ("length", "<u8"),
        ("kind", "u1"),
        ("type", "u1"),
        ("alone", "<u2"),
        ("count", "<u4"),
        ("parts", "<i8", 5),
    ]
)
_IDS, _SIZES, _VALUES, _FIELDS, _ORIGIN = range(5)
_TYPES = ("float32", "float16", "uint8", "int8")


class Change(NamedTuple):
    kind: int
    ids: np.ndarray
    rows: np.ndarray  # those that the ids have now
    items: Any = None  # vectors or sets
    batch: Batch | None = None
    origin: Origin | None = None

    @property
    def dead(self) -> np.ndarray:
        return NO_ROWS if self.kind == UPDATE else self.rows


def stored(writer: Any, old: Any, change: Change) -> Any:
    """The snapshot after a change, but for its fitted stages: `writer.filed` or `writer.refitted` sees to those."""
    if change.kind == UPDATE:
        assert change.batch is not None
        return replace(old, fields=old.fields.updated(change.rows, change.batch))
    ids = old.ids.without(change.rows) if len(change.rows) else old.ids
    if change.kind == REMOVE:
        return replace(old, ids=ids)
    fields = old.fields.appended(change.batch, ids.count, len(change.ids))
    items = writer.stored(old, change.items)
    return replace(old, **items, ids=ids.appended(change.ids), fields=fields, origin=old.origin or change.origin)


def prepared(snapshot: Any) -> Any:
    """The same snapshot, having made the directory of its ids, which would otherwise hold up the next write."""
    if snapshot.ids.count:
        snapshot.ids.find(snapshot.ids.of_rows(np.zeros(1, np.int64)))
    return snapshot


def record_of(writer: Any, old: Any, new: Any, change: Change) -> bytes:
    ids = encode_names(change.ids) if change.ids.dtype == object else change.ids
    sizes, values = (NO_ROWS, NO_ROWS) if change.items is None else writer.packed(new, change.items)
    parts = [
        ids.tobytes(),
        sizes.astype(np.int64).tobytes(),
        values.tobytes(),
        b"" if change.batch is None else change.batch.to_bytes(),
        b"" if new.origin is old.origin else json.dumps(new.origin).encode(),
    ]
    # A run's updates are replayed after its adds, so a record that decides a field's kind must not be in a run.
    alone = new.fields.schema != old.fields.schema or new.origin is not old.origin
    value_type = next((code for code, name in enumerate(_TYPES) if values.dtype == name), 0)
    lengths = list(map(len, parts))
    header = _HEADER.pack(_HEADER.size + sum(lengths), change.kind, value_type, alone, len(change.ids), *lengths)
    return b"".join([header, *parts])


def replayed(writer: Any, snapshot: Any, records: bytes, quick: bool) -> tuple[Any, int]:
    """The snapshot after these records, and the number of rows that they name. Nonsense is a ValueError.

    `quick` leaves for later whatever searches can do without.
    """
    if not records:
        return snapshot, 0
    headers, starts = _headers(records)
    adds = np.flatnonzero(headers["kind"] <= UPSERT)
    other_type, alone = adds[1:][np.diff(headers["type"][adds]) != 0], np.flatnonzero(headers["alone"])
    for first, stop in pairwise(sorted({0, *other_type, *alone, *alone + 1, len(headers)})):
        snapshot = _Run(records, headers[first:stop], starts[first:stop]).applied(writer, snapshot, quick)
    return snapshot, int(headers["count"].sum())


def _headers(records: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Each record's header, and where each of its parts starts."""
    starts, at, last, length_at = [], 0, len(records) - _HEADER.size, struct.Struct("<Q").unpack_from
    while at <= last:
        starts.append(at)
        at += length_at(records, at)[0] or _HEADER.size
    if at != len(records):
        raise ValueError("a record is cut short")
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(records, np.uint8), _HEADER.size)
    headers = windows[starts].view(_HEADERS).ravel()
    parts = headers["parts"]
    if (
        not 0 <= parts.min() <= parts.max() <= len(records)
        or (_HEADER.size + parts.sum(axis=1) != headers["length"]).any()
        or headers["kind"].max() > UPDATE
        or headers["type"].max() >= len(_TYPES)
    ):
        raise ValueError("a record's header makes no sense")
    return headers, np.array(starts, np.int64)[:, None] + _HEADER.size + parts.cumsum(axis=1) - parts


class _Run(NamedTuple):
    """Consecutive records that can be applied together."""

    records: bytes
    headers: np.ndarray
    starts: np.ndarray

    def applied(self, writer: Any, old: Any, quick: bool) -> Any:
        raw = b"".join(self._parts(_IDS))
        text = old.ids.kind == "str"
        ids = np.fromiter(decode_names(np.frombuffer(raw, np.uint8)), object) if text else np.frombuffer(raw, np.int64)
        if len(ids) != self.headers["count"].sum():
            raise ValueError("a record has the wrong number of ids")
        kinds = self.headers["kind"].repeat(self.headers["count"])
        added, updated = kinds <= UPSERT, kinds == UPDATE
        final = _is_final(ids, ~updated) if (kinds != ADD).any() else added

        dead = NO_ROWS
        if (ending := (kinds == UPSERT) | (kinds == REMOVE)).any():
            dead = np.unique(old.ids.find(ids[ending]))
            dead = dead[dead >= 0]
        new, items = replace(old, ids=old.ids.without(dead)) if len(dead) else old, None
        if added.any():
            adding = self._adding(writer, old, ids[added])
            new, items = stored(writer, new, adding), adding.items
            if len(passing := old.ids.count + np.flatnonzero(~final[added])):
                new, dead = replace(new, ids=new.ids.without(passing)), np.concatenate([dead, passing])
        if len(lasting := np.flatnonzero(final[updated])):
            batch = self._batch(self.headers["kind"] == UPDATE, old).taken(lasting)
            rows, batch = _last_values(new.ids.rows_of(ids[updated][lasting]), batch)
            new = replace(new, fields=new.fields.updated(rows, batch))
        return writer.filed(old, new, items, dead, quick)

    def _adding(self, writer: Any, old: Any, ids: np.ndarray) -> Change:
        adds = self.headers["kind"] <= UPSERT
        sizes = np.frombuffer(b"".join(self._parts(_SIZES)), np.int64)
        values = np.frombuffer(b"".join(self._parts(_VALUES)), _TYPES[self.headers["type"][adds][0]])
        items = writer.unpacked(old, len(ids), sizes, values.astype(np.float32, copy=False))
        batch = self._batch(adds, old) if self.headers["parts"][adds, _FIELDS].any() else None
        origin = json.loads(b"".join(self._parts(_ORIGIN)) or b"null")
        if not (origin is None or isinstance(origin, dict)):
            raise ValueError("a record's origin cannot be read")
        return Change(ADD, ids, NO_ROWS, items, batch, origin)

    def _batch(self, which: np.ndarray, old: Any) -> Batch:
        return Batch.joined(self._parts(_FIELDS, which), self.headers["count"][which].tolist(), old.fields.schema)

    def _parts(self, part: int, which: np.ndarray | None = None) -> list[Any]:
        """This part of some records, or else of all that have it."""
        lengths = self.headers["parts"][:, part]
        which = lengths > 0 if which is None else which
        starts, records = self.starts[which, part], self.records
        return [records[a:b] for a, b in zip(starts.tolist(), (starts + lengths[which]).tolist(), strict=True)]


def _is_final(ids: np.ndarray, replacing: np.ndarray) -> np.ndarray:
    """For each place, whether no later one that is `replacing` has the same id."""
    last = dict(zip(ids[replacing].tolist(), np.flatnonzero(replacing).tolist(), strict=True))
    return np.array([last.get(name, -1) for name in ids.tolist()]) <= np.arange(len(ids))


def _last_values(rows: np.ndarray, batch: Batch) -> tuple[np.ndarray, Batch]:
    """One update of distinct rows that does what these updates do in turn."""
    distinct, which = np.unique(rows, return_inverse=True)
    last = np.full((len(batch.schema), len(distinct)), -1)
    for line, given in zip(last, batch.given, strict=True):
        np.maximum.at(line, which[given], np.flatnonzero(given))
    merged = batch._replace(table=np.take_along_axis(batch.table, last, axis=1), given=last >= 0)
    return distinct, merged.taken(np.arange(len(distinct)))
