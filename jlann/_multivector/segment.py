"""Sets of vectors as a segment: found by their encodings if there are enough of them, and else searched exactly."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jlann._fitting.persist import Arrays, Facts
from jlann._metadata.filters import Filter
from jlann._multivector import persist
from jlann._multivector.documents import Documents
from jlann._multivector.search import Encoded, explained, nearest
from jlann._segment.matches import Matches
from jlann._segment.protocol import Coded, Found, View
from jlann._segment.request import Request


class HasDocuments(Protocol):
    @property
    def documents(self) -> Documents: ...


@dataclass(frozen=True, eq=False)
class SetSegment:
    documents: Documents
    encoded: Encoded | None = None

    @property
    def built(self) -> int:
        return self.encoded.rows if self.encoded else 0

    @property
    def has_drifted(self) -> bool:
        return bool(self.encoded and self.encoded.candidates.segment.has_drifted)

    def extended(self, rows: HasDocuments, logged: Coded | None, threads: int | None) -> tuple["SetSegment", Coded]:
        if not self.encoded:
            return SetSegment(rows.documents), Coded()
        added = np.arange(len(self.documents), len(rows.documents), dtype=np.int32)
        candidates, coded = self.encoded.candidates.extended(rows.documents, added, logged, threads)
        return SetSegment(rows.documents, self.encoded._replace(candidates=candidates)), coded

    def search(self, view: View, where: Filter | None, request: Request, queries: Any, threads: int | None) -> Found:
        if where is not None:  # a pass over the fields is short beside a search of sets
            view = Matches.of(view, where).own_view(view)
        return nearest(self.documents, self.encoded, view, list(queries), request.k, request.recall, threads)

    def explain(self, view: View, where: Filter | None, request: Request, query: Any) -> dict[str, Any]:
        view = view if where is None else Matches.of(view, where).own_view(view)
        return explained(self.documents, self.encoded, view, query[0], request.k, request.recall)

    def info(self) -> dict[str, Any]:
        if not self.encoded:
            return {"index_bytes": 0}
        return {"encoder": self.encoded.candidates.encoder._described(), "index_bytes": self.encoded.candidates.nbytes}

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        if self.encoded:
            persist.flatten_encoded(self.encoded, facts, arrays)
