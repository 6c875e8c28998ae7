"""A change as a record of the log, and replaying many records at once.

A record is a header, then five parts: the ids, the number of values in each item unless all have the same, the values,
the fields and the origin. What its segment has `Coded` for the new rows may follow. Each part can be joined to that of
the next record, so a run of records is read as one.

The record of a `replace` is an envelope around two others, a removal and an addition. The log commits it whole, and a
replay sees only those two.
"""

import json
import struct
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jlann._collection.changes import ADD, NO_ROWS, REMOVE, REPLACE, UPDATE, UPSERT, Change, indexed, stored
from jlann._collection.id_column import decode_texts, encode_texts
from jlann._collection.snapshot import R, Snapshot
from jlann._metadata import Batch
from jlann._segment.protocol import Coded, Workers
from jlann._simd import Bytes, LongRows, Longs, kernel, view

_HEADER = struct.Struct("<QBBBxI5Q")  # its length, kind, type of values, whether it is alone, count, the parts' lengths
_HEADER_SIZE = _HEADER.size
_HEADERS = np.dtype(
    [("length", "<i8"), ("kind", "u1"), ("type", "u1"), ("alone", "<u2"), ("count", "<u4"), ("parts", "<i8", 5)]
)
_ENVELOPE = struct.Struct("<QB7x")  # its length and kind, where a header has them
_ENVELOPE_SIZE = _ENVELOPE.size
_LENGTH = struct.Struct("<Q")
_IDS, _SIZES, _VALUES, _FIELDS, _ORIGIN, _CODES, _LINKS = range(7)
_TYPES = ("float32", "float16", "uint8", "int8")


def record_of(old: Snapshot[R], new: Snapshot[R], change: Change, coded: Coded) -> bytes:
    if change.kind == REPLACE:
        removal = record_of(old, old, Change(REMOVE, old.ids.of_rows(change.rows), change.rows), Coded())
        addition = record_of(old, new, change._replace(kind=ADD), coded)
        return b"".join([_ENVELOPE.pack(_ENVELOPE.size + len(removal) + len(addition), REPLACE), removal, addition])
    ids = encode_texts(change.ids) if change.ids.dtype == object else change.ids
    sizes, values = (NO_ROWS, NO_ROWS) if change.items is None else new.rows.to_log(change.items)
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
    lengths, ending = list(map(len, parts)), _ending(coded)
    size = _HEADER.size + sum(lengths) + len(ending)
    return b"".join([_HEADER.pack(size, change.kind, value_type, alone, len(change.ids), *lengths), *parts, ending])


def _ending(coded: Coded) -> bytes:
    if not len(coded.codes) + len(coded.links):
        return b""
    return b"".join([_LENGTH.pack(len(coded.codes)), coded.codes.data, coded.links.data])


def replayed(snapshot: Snapshot[R], records: bytes, workers: Workers) -> tuple[Snapshot[R], int]:
    """The snapshot after records that were made for its segment, and the rows that they name.

    Nonsense is a ValueError.
    """
    if not records:
        return snapshot, 0
    log = _Run.of(records)
    logged = Coded(log.joined(_CODES), log.joined(_LINKS))
    return indexed(log.stored(snapshot, workers), logged, workers.threads)[0], int(log.headers["count"].sum())


def carried_over(snapshot: Snapshot[R], records: bytes, workers: Workers) -> tuple[Snapshot[R], bytes]:
    """The snapshot after records that were made for another segment, and records that say the same for its own."""
    log = _Run.of(records)
    new, coded = indexed(log.stored(snapshot, workers), None, workers.threads)
    starts = (log.starts[:, _IDS] - _HEADER.size).tolist()
    bodies = [
        records[a + _LENGTH.size : b] for a, b in zip(starts, (log.starts + log.lengths)[:, _ORIGIN], strict=True)
    ]
    bodies[-1] += _ending(coded)
    return new, b"".join(_LENGTH.pack(_LENGTH.size + len(body)) + body for body in bodies)


class _Run(NamedTuple):
    """Consecutive records, and where each of their parts lies."""

    records: bytes
    headers: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @staticmethod
    def of(records: bytes) -> "_Run":
        raw, nowhere = np.frombuffer(records, np.uint8), np.zeros((0, _LINKS + 1), np.int64)
        if (count := _locate(raw, nowhere, nowhere)) < 0:
            raise ValueError("a record's lengths make no sense")
        starts, lengths = np.empty((2, count, _LINKS + 1), np.int64)
        _locate(raw, starts, lengths)
        headers = _joined(raw, starts[:, _IDS] - _HEADER.size, np.full(count, _HEADER.size, np.int64)).view(_HEADERS)
        if headers["kind"].max() > UPDATE or headers["type"].max() >= len(_TYPES):
            raise ValueError("a record's header makes no sense")
        return _Run(records, headers, starts, lengths)

    def joined(self, part: int) -> np.ndarray:
        return _joined(np.frombuffer(self.records, np.uint8), self.starts[:, part], self.lengths[:, part])

    def stored(self, snapshot: Snapshot[R], workers: Workers) -> Snapshot[R]:
        adds, alone = np.flatnonzero(self.headers["kind"] <= UPSERT), np.flatnonzero(self.headers["alone"])
        other_type = adds[1:][np.diff(self.headers["type"][adds]) != 0]
        for first, stop in pairwise(sorted({0, *other_type, *alone, *alone + 1, len(self.headers)})):
            alike = _Run(self.records, *(array[first:stop] for array in self[1:]))
            snapshot = alike._stored_together(snapshot, workers)
        return snapshot

    def _stored_together(self, old: Snapshot[R], workers: Workers) -> Snapshot[R]:
        raw = self.joined(_IDS)
        ids = decode_texts(raw.tobytes()) if old.ids.kind == "str" else raw.view(np.int64)
        if len(ids) != self.headers["count"].sum():
            raise ValueError("a record has the wrong number of ids")
        kinds = self.headers["kind"].repeat(self.headers["count"])
        added, updated = kinds <= UPSERT, kinds == UPDATE
        final = _is_final(ids, ~updated) if (kinds != ADD).any() else added

        new = stored(old, self._adding(old, ids[added]), workers) if added.any() else old
        if (ending := (kinds == UPSERT) | (kinds == REMOVE)).any():
            gone = np.concatenate([np.unique(old.find(ids[ending])), old.ids.count + np.flatnonzero(~final[added])])
            new = stored(new, Change(REMOVE, ids[ending], gone[gone >= 0]), workers)
        if len(lasting := np.flatnonzero(final[updated])):
            batch = self._batch(self.headers["kind"] == UPDATE, old).taken(lasting)
            rows, batch = _last_values(new.rows_of(ids[updated][lasting]), batch)
            new = replace(new, fields=new.fields.updated(rows, batch))
        return new

    def _adding(self, old: Snapshot[Any], ids: np.ndarray) -> Change:
        adds = self.headers["kind"] <= UPSERT
        values = self.joined(_VALUES).view(_TYPES[self.headers["type"][adds][0]])
        items = old.rows.from_log(len(ids), self.joined(_SIZES).view(np.int64), values.astype(np.float32, copy=False))
        batch = self._batch(adds, old) if self.lengths[adds, _FIELDS].any() else None
        origin = json.loads(self.joined(_ORIGIN).tobytes() or b"null")
        if not (origin is None or isinstance(origin, dict)):
            raise ValueError("a record's origin cannot be read")
        return Change(ADD, ids, NO_ROWS, items, batch, origin)

    def _batch(self, which: np.ndarray, old: Snapshot[Any]) -> Batch:
        starts, lengths = self.starts[which, _FIELDS].tolist(), self.lengths[which, _FIELDS].tolist()
        parts = [self.records[start : start + length] for start, length in zip(starts, lengths, strict=True)]
        return Batch.joined(parts, self.headers["count"][which].tolist(), old.fields.schema)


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


def _joined(raw: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    joined = np.empty(lengths.sum(), np.uint8)
    _join(raw, np.ascontiguousarray(starts), np.ascontiguousarray(lengths), joined)
    return joined


@kernel
def _join(raw: Bytes, starts: Longs, lengths: Longs, joined: Bytes) -> None:
    at = 0
    for i in range(len(starts)):
        joined[at : at + lengths[i]] = raw[starts[i] : starts[i] + lengths[i]]
        at += lengths[i]


@kernel
def _locate(raw: Bytes, starts: LongRows, lengths: LongRows) -> int:
    """Count the records, and note their parts if there is room. Returns −1 if any reaches past its record."""
    count = end = 0
    while end < len(raw):
        if len(raw) - end < _HEADER_SIZE:
            return -1
        header = view(raw[end : end + _HEADER_SIZE], np.int64)
        if not _HEADER_SIZE <= header[0] <= len(raw) - end:
            return -1
        if raw[end + 8] == REPLACE:
            end += _ENVELOPE_SIZE
            continue
        at, end = end + _HEADER_SIZE, end + header[0]
        for part in range(_LINKS + 1):
            length = header[2 + part] if part < _CODES else end - at
            if part == _CODES and length >= 8:
                at, length = at + 8, view(raw[at : at + 8], np.int64)[0]
            if not 0 <= length <= end - at:
                return -1
            if count < len(starts):
                starts[count, part], lengths[count, part] = at, length
            at += length
        count += 1
    return count
