"""A snapshot as the facts and arrays of a file, and back. Restoring checks all that a kernel will trust."""

from typing import Any

import numpy as np

from jlann import projections
from jlann._file.container import Contents, IndexFileError
from jlann._fitting.options import MAX_DENSE_DIM, MAX_ROWS, Options
from jlann._fitting.stores import flatten_store, restore_store
from jlann._index import Index
from jlann._index import persist as core
from jlann._multivector.calibrate import DEPTH, flatten_table, restore_table
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import MAX_BITS, FixedDimEncoder
from jlann._multivector.snapshot import Fitted, Snapshot
from jlann._stages.common.storage import FORMATS, SPARSE

TYPE = "MultiVectorIndex"
Flat = tuple[dict[str, Any], dict[str, Any]]  # facts and arrays


def checked_options(dim: Any, storage: Any, seed: Any) -> Options:
    options = Options.checked(dim, "ip", "auto", None, "fitted", storage, seed)
    if options.dim > MAX_DENSE_DIM:
        raise ValueError(f"vectors in sets may have up to {MAX_DENSE_DIM:,} dimensions, not {options.dim:,}")
    return options


def flatten(snapshot: Snapshot) -> Flat:
    options, fitted, documents = snapshot.options, snapshot.fitted, snapshot.documents
    facts, arrays = core.flatten_common(snapshot)
    facts |= {
        "type": TYPE,
        "dim": options.dim,
        "storage": options.storage,
        "seed": options.seed,
        "own_encoder": snapshot.encoder is not None,
    }
    arrays["bounds"] = np.vstack(documents.bounds.parts()).view(np.int64).ravel()
    if snapshot.queries:
        arrays.update(
            queries=snapshot.queries, query_bounds=np.cumsum([0, *map(len, snapshot.queries)], dtype=np.int64)
        )
    sections = {}
    encoder = fitted.candidates.encoder if fitted else snapshot.encoder
    if encoder:
        sections["encoder"] = _flatten_encoder(encoder)
    if fitted:
        facts["fitted_rows"] = fitted.rows
        arrays.update(flatten_table(fitted.table))
        sections["encodings"] = core.flatten(fitted.candidates.encodings._snapshot)
    for section, (its_facts, its_arrays) in sections.items():
        facts[section] = its_facts
        arrays.update({f"{section}.{name}": array for name, array in its_arrays.items()})
    flatten_store("vectors", documents.vectors, facts, arrays)
    return facts, arrays


def _flatten_encoder(encoder: FixedDimEncoder) -> Flat:
    arrays = {} if encoder._centre is None else {"centre": encoder._centre}
    if encoder._simhash:
        arrays["planes"] = encoder._simhash._planes._arrays()["panels"]
    if encoder._projection:
        arrays["projection"] = encoder._projection._arrays()["panels"]
    return encoder._settings(), arrays


class _Section(Contents):
    """The facts under one key of a file's header, and the arrays whose names start with that key and a dot."""

    def __init__(self, file: Contents, key: str) -> None:
        file.require(isinstance(file.facts.get(key), dict), f"its {key} cannot be read")
        self.name, self.mapped, self.facts = file.name, file.mapped, file.facts[key]
        self._file, self._prefix = file, f"{key}."

    def names(self, prefix: str = "") -> list[str]:
        return [name.removeprefix(self._prefix) for name in self._file.names(self._prefix + prefix)]

    def array(self, name: str, *args: Any, **options: Any) -> np.ndarray:
        return self._file.array(self._prefix + name, *args, **options)


def restore(file: Contents) -> Snapshot:
    try:
        options = checked_options(*map(file.facts.get, ("dim", "storage", "seed")))
    except (TypeError, ValueError) as error:
        raise IndexFileError(f"{file.name} is damaged: its options cannot be read") from error
    count = file.fact("rows", int, 0, MAX_ROWS)
    file.require(file.fact("vectors_format", str) != FORMATS[SPARSE], "its vectors are sparse")
    vectors = restore_store(file, "vectors", options.dim, None)
    documents = Documents.of(vectors, _bounds(file, "bounds", count + 1, len(vectors)))
    ids, fields, origin = core.restore_common(file, count)
    own = file.fact("own_encoder", bool)
    queries = _queries(file, options.dim) if "queries" in file.names() else None
    encoder = fitted = None
    if own or "encodings" in file.facts:
        encoder = _encoder(_Section(file, "encoder"), options.dim)
        if "encodings" in file.facts:
            fitted = _fitted(file, encoder, ids.live_rows(), count)
    return Snapshot(options, encoder if own else None, documents, ids, fitted, queries, fields, origin)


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


def _encoder(file: Contents, dim: int) -> FixedDimEncoder:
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


def _fitted(file: Contents, encoder: FixedDimEncoder, live: np.ndarray, count: int) -> Fitted:
    encodings = Index(encoder.size, "ip")
    encodings._snapshot = core.restore(_Section(file, "encodings"))
    matches = encodings.dim == encoder.size and np.array_equal(encodings.ids, live)
    file.require(matches and len(live) > DEPTH, "its encodings are not those of its documents")
    return Fitted(Candidates(encoder, encodings), restore_table(file), file.fact("fitted_rows", int, 1, count))
