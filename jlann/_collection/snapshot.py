"""One state of a collection, which never changes: searches read it without a lock, and writes make the next one."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from jlann._base.lazy import lazy
from jlann._collection.id_map import IdMap
from jlann._fitting.options import Options
from jlann._metadata import Fields
from jlann._segment.protocol import Rows, Segment, View
from jlann._simd import TARGET
from jlann._stages.common import bitmap

Origin = dict[str, Any]  # how the first rows were read from a file: column names and reading options
R = TypeVar("R", bound=Rows)


@dataclass(eq=False)
class Snapshot(Generic[R]):
    rows: R
    segment: Segment[R]
    ids: IdMap = field(default_factory=lambda: IdMap.of(np.zeros(0, np.int64)))
    removed: np.ndarray = field(default_factory=lambda: bitmap.EMPTY)  # a bitmap, of replaced rows too
    live: int = 0  # the number of other rows
    fields: Fields = field(default_factory=Fields.empty)
    origin: Origin | None = None
    # What searches keep for each prepared subset. Later snapshots share this until the next merge renumbers the rows.
    subsets: WeakKeyDictionary[Any, Any] = field(default_factory=WeakKeyDictionary)

    @property
    def options(self) -> Options:
        return self.rows.options

    @lazy
    def view(self) -> View:
        """Of all the live rows."""
        return View.of_live_rows(self.segment, self.fields, self.ids.count, self.live, self.removed)

    @property
    def was_searched(self) -> bool:
        return "view" in vars(self)

    def live_rows(self) -> np.ndarray:
        """In the order in which they came."""
        return self.ids.in_order(np.flatnonzero(~bitmap.unpack(self.removed, self.ids.count)))

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or −1."""
        rows = self.ids.find(ids)
        return np.where(bitmap.contains(self.removed, rows), -1, rows) if len(self.removed) else rows

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        rows = self.find(ids)
        if (rows < 0).any():
            raise KeyError(f"the id {ids.item(rows.argmin())!r} is not in the index")
        return rows

    def info(self) -> dict[str, Any]:
        info = {"count": self.live, **self.rows.info(), "ids": self.ids.kind, "fitted": self.segment.built}
        info |= {"added": self.ids.count - self.segment.built, "removed": self.ids.count - self.live}
        return {**info, **self.segment.info(), "simd": TARGET.level, "fields": self.fields.described()}
