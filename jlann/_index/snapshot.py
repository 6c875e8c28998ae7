"""One state of an index, which never changes: searches read it without a lock, and writes make the next one."""

from dataclasses import dataclass, field
from typing import Any

from jlann._fitting.fit import Fitted
from jlann._fitting.options import Options
from jlann._index.ids import IdMap
from jlann._metadata import Fields
from jlann._stages.common.storage import UINT8, Store

Origin = dict[str, Any]  # how the first rows were read from a file: column names and reading options


@dataclass(slots=True, weakref_slot=True)
class Snapshot:
    options: Options
    vectors: Store
    ids: IdMap
    fitted: Fitted | None = None  # a small index has no stages but the last
    queries: Store | None = None  # those given to `calibrate`, kept for later refits
    fields: Fields = field(default_factory=Fields.empty)
    origin: Origin | None = None
    views: dict[int, Any] = field(default_factory=dict, init=False)  # kept by `view_of`

    @staticmethod
    def empty(options: Options) -> "Snapshot":
        return Snapshot(options, Store.of(UINT8, options.dim), IdMap.empty())
