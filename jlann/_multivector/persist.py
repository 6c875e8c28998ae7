"""The parts of an index of sets as the facts and arrays of a file, and back."""

from typing import Any

import numpy as np

from jlann import projections
from jlann._file.container import Contents, IndexFileError, Section
from jlann._fitting.options import MAX_DENSE_DIM, MAX_ROWS
from jlann._fitting.persist import Arrays, Facts
from jlann._fitting.stores import flatten_store, restore_store
from jlann._multivector.calibrate import Calibration
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import MAX_BITS, FixedDimEncoder
from jlann._multivector.search import Encoded
from jlann._segment.rows import VectorRows
from jlann._stages.common import bitmap
from jlann._stages.common.storage import FORMATS, SPARSE


def flatten_documents(documents: Documents, queries: list[np.ndarray] | None, facts: Facts, arrays: Arrays) -> None:
    arrays["bounds"] = np.vstack(documents.bounds.parts()).view(np.int64).ravel()
    if queries:
        arrays.update(queries=queries, query_bounds=np.cumsum([0, *map(len, queries)], dtype=np.int64))
    flatten_store("vectors", documents.vectors, facts, arrays)


def flatten_encoder(encoder: FixedDimEncoder, facts: Facts, arrays: Arrays) -> None:
    facts["encoder"] = encoder._settings()
    if encoder._centre is not None:
        arrays["encoder.centre"] = encoder._centre
    if encoder._simhash:
        arrays["encoder.planes"] = encoder._simhash._planes._arrays()["panels"]
    if encoder._projection:
        arrays["encoder.projection"] = encoder._projection._arrays()["panels"]


def flatten_encoded(encoded: Encoded, facts: Facts, arrays: Arrays) -> None:
    candidates, its_facts, its_arrays = encoded.candidates, Facts(), Arrays()
    flatten_encoder(candidates.encoder, facts, arrays)
    candidates.segment.flatten(its_facts, its_arrays)
    candidates.encodings.flatten(its_facts, its_arrays)
    facts.update(built_rows=encoded.rows, encodings=its_facts)
    encoded.table.flatten(facts, arrays)
    arrays.update(encoded_rows=candidates.rows)
    arrays.update({f"encodings.{name}": array for name, array in its_arrays.items()})


def restore_documents(file: Contents, dim: int, count: int) -> tuple[Documents, list[np.ndarray] | None]:
    """And the queries that were given to `calibrate`."""
    file.require(file.fact("vectors_format", str) != FORMATS[SPARSE], "its vectors are sparse")
    vectors = restore_store(file, "vectors", dim, None)
    queries = _queries(file, dim) if "queries" in file.names() else None
    return Documents.of(vectors, _bounds(file, "bounds", count + 1, len(vectors))), queries


def _queries(file: Contents, dim: int) -> list[np.ndarray] | None:
    stacked = file.array("queries", np.float32, (None, dim))
    if not len(stacked):
        return None
    return np.split(stacked, _bounds(file, "query_bounds", None, len(stacked))[1:-1])


def _bounds(file: Contents, name: str, length: int | None, vectors: int) -> np.ndarray:
    bounds = file.array(name, np.int64, (length,))
    ordered = len(bounds) and bounds[0] == 0 and bounds[-1] == vectors and (bounds[1:] > bounds[:-1]).all()
    file.require(ordered and vectors <= MAX_ROWS, f"its {name} are out of order")
    return bounds


def restore_encoder(file: Contents, dim: int) -> FixedDimEncoder:
    repetitions = file.fact("repetitions", int, 1, MAX_DENSE_DIM)
    bits = file.fact("bits", int, 0, MAX_BITS)
    reduce_to = None if file.facts.get("reduce_to") is None else file.fact("reduce_to", int, 1, MAX_DENSE_DIM)
    file.require((repetitions << bits) * (reduce_to or dim) <= MAX_DENSE_DIM, "its encodings are too large")
    centre = file.array("centre") if "centre" in file.names() else None
    rescale = file.fact("rescale", bool)
    planes = file.array("planes") if bits else None
    signs = file.array("projection") if reduce_to else None

    def matrix(name: str, width: int | None, panels: Any) -> Any:
        return projections._restore(name, dim, repetitions * width, {"panels": panels}) if width else None

    try:  # the matrices first: their shapes vouch for the sizes that the constructor will allocate
        hyperplanes = matrix("gaussian", bits, planes)
        projection = matrix("rademacher", reduce_to, signs)
        encoder = FixedDimEncoder(
            dim, repetitions=repetitions, bits=bits, reduce_to=reduce_to, centre=centre, rescale=rescale
        )
    except ValueError as error:
        raise IndexFileError(f"{file.name} is damaged: {error}") from error
    encoder._projection = projection
    if encoder._simhash:
        encoder._simhash._planes = hyperplanes
    return encoder


def restore_encoded(file: Contents, encoder: FixedDimEncoder, count: int) -> Encoded:
    rows, removed = file.array("encoded_rows", np.int32, (None,)), file.array("removed", np.uint8, (None,))
    encodings, segment = VectorRows.restore(Section(file, "encodings"), len(rows))
    fits = encodings.options.dim == encoder.size and len(rows) and 0 <= rows.min() <= rows.max() < count
    file.require(fits, "its encodings are not those of its documents")
    each = np.bincount(rows, minlength=count)[~bitmap.unpack(removed[: (count + 7) // 8], count)]
    file.require((each == 1).all(), "its encodings are not those of its documents")
    candidates = Candidates(encoder, encodings, segment, rows)
    return Encoded(candidates, Calibration.restore(file), file.fact("built_rows", int, 1, count))
