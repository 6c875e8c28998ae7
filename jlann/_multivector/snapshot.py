"""One state of an index of sets, which never changes: searches read it without a lock, and writes make the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jlann._fitting.options import Options
from jlann._index import snapshot as core
from jlann._index.ids import IdMap
from jlann._index.subset import View, view_of
from jlann._metadata import Fields
from jlann._multivector.calibrate import RecallTable
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder


class Fitted(NamedTuple):
    candidates: Candidates
    table: RecallTable
    rows: int  # how many it was fitted to


@dataclass(slots=True)
class Snapshot:
    options: Options  # of these, the dimension, storage and seed apply
    encoder: FixedDimEncoder | None  # one fixed by `_encoder=`; else each refit chooses one
    documents: Documents
    ids: IdMap
    fitted: Fitted | None = None
    queries: list[np.ndarray] | None = None  # those given to `calibrate`, kept for later refits
    fields: Fields = field(default_factory=Fields.empty)
    origin: core.Origin | None = None
    _filters: core.Snapshot = field(init=False)  # of these ids: it keeps the views through filters

    def __post_init__(self) -> None:
        self._filters = core.Snapshot(self.options, self.documents.vectors, self.ids, fields=self.fields)

    @property
    def views(self) -> dict[int, Any]:
        return self._filters.views

    def view(self, allow: Any = None, exclude: Any = None) -> View:
        return view_of(self._filters, allow, exclude)
