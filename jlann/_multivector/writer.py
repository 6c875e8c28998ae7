"""Making the next snapshot of an index of sets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._base.progress import progress_bar
from jlann._multivector import design
from jlann._multivector.calibrate import Sample, ladder
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.sets import Sets
from jlann._multivector.snapshot import Fitted, Snapshot

SMALLEST = 500  # fewer documents are searched exactly
_GROWTH = 2.0  # a refit is due at this many rows, against those that were fitted,
_DEAD = 0.2  # or at this share of dead ones


class Writer(NamedTuple):
    """Makes an index's next snapshot from its current one. One thread at a time may write to an index."""

    threads: int | None
    progress: bool

    def added(self, old: Snapshot, sets: Sets, ids: np.ndarray, replaced: np.ndarray) -> Snapshot:
        """With these sets under new ids, and with the `replaced` rows dead."""
        documents = old.documents.appended(sets, old.options, self.threads, self.progress)
        names = old.ids.without(replaced) if len(replaced) else old.ids
        return self._updated(replace(old, documents=documents, ids=names.appended(ids)), len(old.documents), replaced)

    def removed(self, old: Snapshot, rows: np.ndarray) -> Snapshot:
        return self._updated(replace(old, ids=old.ids.without(rows)), len(old.documents), rows)

    def calibrated(self, old: Snapshot, queries: list[np.ndarray]) -> Snapshot:
        fitted = old.fitted
        if fitted:
            sample = Sample.given(queries, old.documents, old.ids.live_rows(), self.threads)
            fitted = fitted._replace(rungs=ladder(fitted.candidates, sample, self.threads))
        return replace(old, fitted=fitted, queries=queries)

    def refitted(self, old: Snapshot) -> Snapshot:
        documents = old.documents
        if old.ids.live < len(documents):
            documents = documents.gathered(old.ids.live_rows(), self.threads)
        fitted = self._fit(old, documents) if len(documents) >= SMALLEST else None
        fields = old.fields.gathered(old.ids.live_rows())
        return replace(old, documents=documents, ids=old.ids.compacted(), fitted=fitted, fields=fields)

    def _updated(self, new: Snapshot, first_added: int, removed: np.ndarray) -> Snapshot:
        """Bring the candidate stage up to date, by a refit if one is due."""
        rows, live, fitted = new.ids.count, new.ids.live, new.fitted
        outgrown = rows >= _GROWTH * fitted.rows if fitted else live >= SMALLEST
        if outgrown or rows - live > _DEAD * rows:
            return self.refitted(new)
        if fitted is None:
            return new
        candidates = fitted.candidates
        if len(removed):
            candidates = candidates.without(removed, self.threads)
        if first_added < rows:
            candidates = candidates.added(new.documents, np.arange(first_added, rows), self.threads)
        return replace(new, fitted=fitted._replace(candidates=candidates))

    def _fit(self, old: Snapshot, documents: Documents) -> Fitted:
        rng = np.random.default_rng(old.options.seed)
        with progress_bar(self.progress, "sampling neighbours", len(documents)):
            if old.queries:
                sample = Sample.given(old.queries, documents, np.arange(len(documents)), self.threads)
            else:
                sample = Sample.held_out(documents, rng, self.threads)
            encoder = old.encoder or design.choose(documents, sample, rng)
        candidates = Candidates.of(encoder, documents, old.options.seed, self.threads, self.progress)
        with progress_bar(self.progress, "calibrating", len(sample.queries)):
            return Fitted(candidates, ladder(candidates, sample, self.threads), len(documents))
