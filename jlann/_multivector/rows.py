"""The documents of an index of sets, and building a segment from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.progress import progress_bar
from jlann._file.container import Contents, IndexFileError, Section
from jlann._fitting.options import MAX_DENSE_DIM, Options
from jlann._fitting.persist import Arrays, Facts
from jlann._multivector import design, persist
from jlann._multivector.calibrate import SAMPLE, measure
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.sample import SetSample, held_out
from jlann._multivector.search import Encoded
from jlann._multivector.segment import SetSegment
from jlann._multivector.sets import Sets
from jlann._segment.protocol import Workers
from jlann._segment.rows import narrowed


def checked_options(dim: Any, storage: Any, seed: Any, description: Any, keywords: Any, language: Any) -> Options:
    options = Options.checked(dim, "ip", "auto", None, "fitted", storage, seed, None, description, keywords, language)
    if options.is_small:
        raise ValueError(f'storage="{options.storage}" is for single vectors: sets take "auto", "float16" or "int8"')
    if options.dim > MAX_DENSE_DIM:
        raise ValueError(f"vectors in sets may have up to {MAX_DENSE_DIM:,} dimensions, not {options.dim:,}")
    return options


@dataclass(frozen=True, eq=False)
class SetRows:
    """See `jlann._segment.protocol.Rows`."""

    options: Options  # of these, the dimension, storage, seed, description, keywords and language apply
    encoder: FixedDimEncoder | None  # one fixed by `_encoder=`; else each build chooses one
    documents: Documents
    queries: list[np.ndarray] | None = None  # those given to `calibrate`
    fewest_indexed = 500

    def __len__(self) -> int:
        return len(self.documents)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return np.fromiter(self.documents.take(rows), object, len(rows))

    def checked(self, items: Sets) -> Sets:
        inputs.check_shape((items.dim,), self.options.dim, "vectors")  # the file may just have been replaced
        return items  # `Documents` checks their numbers as it stores them

    def prepared_for(self, items: Sets, workers: Workers) -> None:
        return None

    def appended(self, items: Sets, workers: Workers) -> "SetRows":
        return replace(self, documents=self.documents.appended(items, self.options, *workers))

    def with_queries(self, queries: list[np.ndarray]) -> "SetRows":
        inputs.check_shape(queries[0].shape, self.options.dim, "queries")
        return replace(self, queries=queries)

    def build(self, rows: np.ndarray | None, workers: Workers, is_followed: bool) -> tuple["SetRows", SetSegment, None]:
        documents = self.documents if rows is None else self.documents.gathered(rows, workers.threads)
        encoded = self._encoded(documents, workers) if len(documents) >= self.fewest_indexed else None
        return replace(self, documents=documents), SetSegment(documents, encoded), None

    def _encoded(self, documents: Documents, workers: Workers) -> Encoded:
        rng, (threads, progress) = np.random.default_rng(self.options.seed), workers
        with progress_bar(progress, "sampling neighbours", len(documents)):
            if self.queries:
                samples = [SetSample.given(self.queries, documents, np.arange(len(documents)), threads)]
            else:
                samples = held_out(documents, SAMPLE, rng, threads)
            encoder = self.encoder or design.choose(documents, samples[-1], rng)
        candidates = Candidates.of(encoder, documents, self.options.seed, workers)
        with progress_bar(progress, "calibrating", len(samples[-1].queries)):
            return Encoded(candidates, measure(candidates, samples, rng, threads), len(documents))

    # In the log and the file

    def to_log(self, items: Sets) -> tuple[np.ndarray, np.ndarray]:
        return np.diff(items.bounds) * items.dim, narrowed(self.documents.vectors, items.checked(0, len(items)))

    def from_log(self, count: int, sizes: np.ndarray, values: np.ndarray) -> Sets:
        dim = self.options.dim
        if len(sizes) != count or not 0 < sizes.min() <= sizes.max() <= len(values):
            raise ValueError("a record's sets have the wrong sizes")
        return Sets(values.reshape((sizes // dim).sum(), dim), sizes // dim)

    def info(self) -> dict[str, Any]:
        options, vectors = self.options, self.documents.vectors
        return {
            "dim": options.dim,
            "metric": "chamfer",
            "storage": options.storage,
            "seed": options.seed,
            "description": options.description,
            "keywords": list(options.keywords),
            "language": options.language,
            "encoder": self.encoder and self.encoder._described(),
            "stored_as": vectors.stored_as,
            "stored_vectors": len(vectors),
            "vector_bytes": vectors.nbytes,
            "calibrated": self.queries is not None,
        }

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        options = self.options
        facts.update(dim=options.dim, storage=options.storage, seed=options.seed, own_encoder=self.encoder is not None)
        facts.update(description=options.description, keywords=options.keywords, language=options.language)
        if self.encoder:
            persist.flatten_encoder(self.encoder, facts, arrays)
        persist.flatten_documents(self.documents, self.queries, facts, arrays)

    @staticmethod
    def restore(file: Contents, count: int) -> tuple["SetRows", SetSegment]:
        try:
            dim, storage, seed, keywords, language = map(
                file.facts.get, ("dim", "storage", "seed", "keywords", "language")
            )
            options = checked_options(dim, storage, seed, file.facts.get("description", ""), keywords, language)
        except (TypeError, ValueError) as error:
            raise IndexFileError(f"{file.name} is damaged: its options cannot be read") from error
        documents, queries = persist.restore_documents(file, options.dim, count)
        own, encoder, encoded = file.fact("own_encoder", bool), None, None
        if own or "encodings" in file.facts:
            encoder = persist.restore_encoder(Section(file, "encoder"), options.dim)
            if "encodings" in file.facts:
                encoded = persist.restore_encoded(file, encoder, count)
        return SetRows(options, encoder if own else None, documents, queries), SetSegment(documents, encoded)
