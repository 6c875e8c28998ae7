"""Getting vectors into a store, in chunks, in the narrowest format that the `storage` option allows."""

import mmap
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jlann._base import bits, inputs, memory
from jlann._base.extras import require
from jlann._base.progress import progress_bar
from jlann._base.threads import Advance, map_chunks
from jlann._fitting import codebooks, rounding
from jlann._fitting.budget import SMALLEST
from jlann._fitting.options import MAX_DENSE_DIM, MAX_ROWS, Options
from jlann._fitting.passes import chunk_rows
from jlann._stages.common import storage
from jlann._stages.common.quantization import NO_COLUMNS, ROWS_FOR_SCALES, are_relative, fit_columns
from jlann._stages.common.rounded import rounded_bytes
from jlann._stages.common.storage import (
    BITS,
    FLOAT16,
    INT8,
    LOSSLESS,
    ROUNDED,
    SCALED,
    SPARSE,
    UINT8,
    AppendBuffer,
    Store,
)

_FORMATS = {"float16": (UINT8, INT8, FLOAT16), "int8": (UINT8, INT8, SCALED)}  # or else LOSSLESS
_SAMPLE_RUNS, _SAMPLE_NUMBERS = 16, 1 << 18  # for int8's columns: more runs follow sorted data better, and seek more
_KEPT_IN_MEMORY = 32 << 20  # bytes: more than this stays on disk if it came from there
_GLANCE = 256  # rows
_STRANGE = 1.5  # a distance from the nearest centre, against that of nine in ten stored rows
_TINY = 2.0**-17  # float16 keeps fewer than eight bits of a number below this, and none below 2⁻²⁵

Reader = Callable[[int, int], np.ndarray]  # of checked rows, from a start up to a stop


def as_source(vectors: Any, dim: int | None, packed: bool = False) -> Any:
    """Rows with a checked shape: CSR, or something that gives numbers when sliced, and may still be on disk."""
    if packed:
        source: Any = vectors if isinstance(vectors, bits.Unpacked) else bits.Unpacked(vectors, dim)
    elif inputs.is_sparse(vectors):
        source = inputs.as_rows(vectors, dim)[0]
    elif (
        isinstance(getattr(vectors, "dtype", None), np.dtype)
        and len(vectors.shape) == 2
        and inputs.is_real(vectors.dtype)
    ):
        source = vectors
    else:
        source = inputs.numbers(vectors, "vectors")
        source = source.reshape(0, dim) if source.shape == (0,) and dim else source
        inputs.check_shape(source.shape, dim, "vectors")
        source = np.atleast_2d(source)
    inputs.check_shape(source.shape, dim, "vectors")
    if source.shape[0] > MAX_ROWS:
        raise ValueError(f"there are {source.shape[0]:,} vectors, and an index holds up to {MAX_ROWS:,}: shard them")
    return source


def in_form_of(vectors: Store, rows: Any) -> Any:
    """Checked rows, dense or sparse as the store is."""
    if (vectors.format == SPARSE) == inputs.is_sparse(rows):
        return rows
    return (
        require("scipy.sparse", "sparse", "a sparse index").csr_array(rows)
        if vectors.format == SPARSE
        else rows.toarray()
    )


def read(source: Any, options: Options, threads: int | None, progress: bool) -> Store:
    """A store with a checked copy of a source."""
    if inputs.is_sparse(source):
        if options.storage != "auto":
            raise ValueError(f'storage="{options.storage}" is for dense vectors; sparse ones are kept as float32')
        if options.memory is not None:
            raise ValueError("memory= is for dense vectors; sparse ones are kept in memory")
        return Store.of(SPARSE, options.dim).appended(_checked_sets(source) if options.is_binary else source)
    if options.dim > MAX_DENSE_DIM:
        raise ValueError(f"dense vectors may have up to {MAX_DENSE_DIM:,} dimensions, not {options.dim:,}")
    if options.is_binary:
        return _read_bits(source, threads, progress, options.memory is not None)
    count, tiny, from_disk = source.shape[0], set[int](), stays_on_disk(source, options)
    checked = _reader(source)
    if options.is_small and count >= SMALLEST:
        return round_all(checked, count, options, from_disk, threads, progress)

    def rows(start: int, stop: int) -> np.ndarray:
        chunk = checked(start, stop)
        if options.storage == "float16":
            tiny.update(start + _too_small_for_float16(chunk)[:1])
        return chunk

    formats = _FORMATS.get(options.storage, LOSSLESS)
    if formats == LOSSLESS and getattr(source, "dtype", None) == np.float16:  # which spares a check
        formats = _FORMATS["float16"]
    with progress_bar(progress, "reading", count) as advance:
        store = _fill(rows, count, options.dim, formats, from_disk, threads, advance)
    _warn_of(tiny)
    return store


def _reader(source: Any) -> Reader:
    lock = threading.Lock()  # a source need not be thread-safe

    def rows(start: int, stop: int) -> np.ndarray:
        with lock:
            chunk = inputs.numbers(source[start:stop], "vectors")
        return inputs.finite_floats(chunk, "vectors", start)

    return rows


def reader_of(vectors: Store) -> Reader:
    return lambda start, stop: vectors.take(np.arange(start, stop))


def stays_on_disk(source: Any, options: Options) -> bool:
    return options.memory is not None or _is_on_disk(source)


def round_all(
    rows: Reader, count: int, options: Options, from_disk: bool, threads: int | None, progress: bool
) -> Store:
    """The first rows of small storage, which are read twice: to fit its centres, and to be rounded."""
    sample = _sample(rows, count, options, from_disk, threads, progress)
    with progress_bar(progress, "fitting centres", len(sample)):
        codebook = codebooks.first_codebook(sample, count, options, threads)
    del sample  # whose scratch file may be large
    sizes = rounded_bytes(options.dim, codebook.planes)
    out, mapped = _allocate(count, sizes[0], from_disk)
    entries = memory.byte_rows(count, sizes[1], mapped)

    def copy(start: int, stop: int) -> None:
        out[start:stop], entries[start:stop] = rounding.rounded(codebook, rows(start, stop), start, start)

    with progress_bar(progress, "rounding", count) as advance:
        map_chunks(copy, count, chunk_rows(options.dim), threads, advance)
    return Store(ROUNDED, options.dim, AppendBuffer.of(out), AppendBuffer.of(entries), NO_COLUMNS, mapped, codebook)


def with_centres_for(vectors: Store, source: Any, options: Options, threads: int | None) -> Store:
    """The same rounded rows, with centres for those of a source too."""
    sample = _sample(_reader(source), source.shape[0], options, stays_on_disk(source, options), threads)
    return codebooks.with_more_centres(vectors, sample, len(vectors) + source.shape[0], options.seed, threads)


def strangers_among(vectors: Store, source: Any) -> float:
    """About how many rows of a source lie far from all the centres of these rounded rows. A few are not looked at."""
    if (count := source.shape[0]) < _GLANCE // 8:
        return 0.0
    read, runs = _reader(source), range(0, count, max(count // _SAMPLE_RUNS, _GLANCE // _SAMPLE_RUNS))
    try:
        some = np.concatenate([read(start, min(start + _GLANCE // _SAMPLE_RUNS, count)) for start in runs])
        steps = rounding.steps_of(rounding.rounded(vectors.codebook, some, 0, 0)[0])
    except inputs.RowError:
        return 0.0  # the copy will name the first bad row, which this may not be
    usual = rounding.steps_of(vectors.rows.take(np.linspace(0, len(vectors) - 1, _GLANCE).astype(np.int64)))
    return count * float((steps > _STRANGE * np.quantile(usual, 0.9)).mean())


def _sample(
    rows: Reader, count: int, options: Options, from_disk: bool, threads: int | None, progress: bool = False
) -> Store:
    """The rows between those that are picked are read too, so that an error names the first bad one."""
    picks = codebooks.training_rows(count, options.dim, np.random.default_rng(options.seed))
    bounds = np.concatenate([[0], picks[1:], [count]])

    def picked(start: int, stop: int) -> np.ndarray:
        return rows(int(bounds[start]), int(bounds[stop]))[picks[start:stop] - bounds[start]]

    with progress_bar(progress, "sampling rows", len(picks)) as advance:
        return _fill(picked, len(picks), options.dim, LOSSLESS, from_disk, threads, advance)


def _read_bits(source: Any, threads: int | None, progress: bool, to_disk: bool = False) -> Store:
    (count, dim), lock, is_packed = source.shape, threading.Lock(), isinstance(source, bits.Unpacked)
    to_disk = to_disk or _is_on_disk(source.stored if is_packed else source)
    out, mapped = _allocate(count, storage.row_bytes(BITS, dim), to_disk)

    def copy(start: int, stop: int) -> None:
        with lock:
            chunk = source.packed(start, stop) if is_packed else inputs.numbers(source[start:stop], "vectors")
        out[start:stop, : (dim + 7) // 8] = chunk if is_packed else bits.pack(bits.check_bits(chunk, "vectors", start))

    with progress_bar(progress, "reading", count) as advance:
        map_chunks(copy, count, 8 * chunk_rows(dim), threads, advance)
    return Store.of(BITS, dim, out, mapped)


def _checked_sets(rows: Any) -> Any:
    return bits.check_bits(rows, "vectors")


def checked_bits(vectors: Store, source: Any) -> Any:
    """All of a source of 0 and 1 in the store's form: CSR, or rows of bytes."""
    if vectors.format == SPARSE:
        return _checked_sets(checked_rows(vectors, source))
    return _read_bits(source.toarray() if inputs.is_sparse(source) else source, 1, False).rows.base


def check_size(rows: Any, options: Options) -> None:
    """Warn of added rows as `read` does of the first ones."""
    if options.storage == "float16":
        _warn_of(set(_too_small_for_float16(rows)[:1]))


def _warn_of(tiny: set[int]) -> None:
    if tiny:
        warnings.warn(
            f'vectors, row {min(tiny)}: every number is below {_TINY:.1e}, where storage="float16" keeps few digits '
            'or none: scale the vectors up, or use storage="auto"',
            stacklevel=2,
        )


def _too_small_for_float16(rows: np.ndarray) -> np.ndarray:
    """The rows whose directions it would blur or lose."""
    small = np.flatnonzero(np.abs(rows).max(axis=1) < _TINY)
    return small[(rows[small].astype(np.float16) != rows[small]).any(axis=1)]


def checked_rows(vectors: Store, source: Any) -> Any:
    """All of a source, as float32 rows in the store's form."""
    return in_form_of(vectors, inputs.as_rows(source if inputs.is_sparse(source) else source[: source.shape[0]])[0])


def appended(vectors: Store, rows: Any, options: Options, threads: int | None) -> Store:
    """The store with these checked rows too, in a wider format if they need one."""
    if vectors.format == BITS:
        return replace(vectors, rows=vectors.rows.appended(rows))
    if vectors.format == ROUNDED:
        return rounding.with_rows(vectors, rows)
    formats = _FORMATS.get(options.storage, LOSSLESS)
    if vectors.format not in (SPARSE, formats[-1]) and not storage.holds(vectors.format, rows):
        wider = next(format for format in formats[2:] if format == formats[-1] or storage.holds(format, rows))
        old = vectors
        vectors = _fill(reader_of(old), len(old), old.dim, (wider,), old.mapped, threads)
        if wider == SCALED:
            # The old rows are whole numbers, and need no columns. One new row sets them, so that the stored values
            # do not depend on how the rows were divided into calls: a file's log is replayed in bulk.
            first = next(row for row in rows[:, None] if not storage.holds(old.format, row))
            vectors = replace(vectors, columns=fit_columns(first))
    return vectors.appended(rows)


def is_read_in_parts(vectors: Store, source: Any) -> bool:
    """Whether rows that are added to a store are too many to hold in memory, since they were not there before."""
    is_large = source.shape[0] * source.shape[1] * 4 > _KEPT_IN_MEMORY
    return is_large and vectors.format not in (SPARSE, BITS) and not inputs.is_sparse(source) and _is_on_disk(source)


def appended_in_parts(vectors: Store, source: Any, options: Options, threads: int | None, progress: bool) -> Store:
    """As `appended`, for unchecked rows, which go to a scratch file."""
    count, step, tiny = source.shape[0], 8 * chunk_rows(vectors.dim), set[int]()
    total, format = len(vectors) + count, None
    with progress_bar(progress, "reading", count) as advance:
        for start in range(0, count, step):
            if format != vectors.format:  # at first, and when it has had to be widened
                base, used = vectors.rows.parts()
                tail = memory.on_disk(total - len(base), base.shape[1])
                tail[: len(used)], format = used, vectors.format
                vectors = replace(vectors, rows=replace(vectors.rows, tail=tail), mapped=True)
            try:
                rows = inputs.as_rows(source[start : start + step])[0]
                vectors = appended(vectors, rows, options, threads)
            except inputs.RowError as error:
                raise inputs.RowError(error.what, start + error.row, error.fault) from None
            if options.storage == "float16":
                tiny.update(start + _too_small_for_float16(rows)[:1])
            advance(len(rows))
    _warn_of(tiny)
    return vectors


def copied(vectors: Store, rows: np.ndarray, threads: int | None) -> Store:
    """A store with just these rows, bit for bit."""
    if vectors.format == SPARSE:
        return Store.of(SPARSE, vectors.dim).appended(vectors.take(rows))
    out, mapped = _allocate(len(rows), vectors.rows.base.shape[1], vectors.mapped, 1)

    def copy(start: int, stop: int) -> None:
        out[start:stop] = vectors.rows.take(rows[start:stop])

    map_chunks(copy, len(rows), chunk_rows(vectors.dim), threads)
    return replace(vectors, rows=AppendBuffer.of(out), mapped=mapped)


def gathered(vectors: Store, rows: np.ndarray, threads: int | None) -> Store:
    """The same, but an int8 store whose first rows were too few to show its columns' scales gets them now."""
    store = copied(vectors, rows, threads)
    if not _lacks_scales(store):
        return store
    # Each rewriting rounds again, so a small index is spared it unless its centres would give away a removed row.
    is_worth_it = not 0 < len(rows) < ROWS_FOR_SCALES or _drops_its_centres(vectors, rows)
    return _with_own_columns(store, threads) if is_worth_it else store


def _lacks_scales(vectors: Store) -> bool:
    return vectors.format == SCALED and bool((vectors.columns[1:] == 1).all())


def _drops_its_centres(vectors: Store, kept: np.ndarray) -> bool:
    """Whether the centres are a copy of a row that is not kept, as they are of a first row that came alone."""
    dropped, step = np.setdiff1d(np.arange(len(vectors)), kept), chunk_rows(vectors.dim)
    chunks = (vectors.take(dropped[at : at + step]) for at in range(0, len(dropped), step))
    return bool(len(vectors.columns)) and any((chunk == vectors.columns[0]).all(axis=1).any() for chunk in chunks)


def _own_columns(vectors: Store) -> np.ndarray:
    return _columns_for(reader_of(vectors), len(vectors), vectors.dim)


def _with_own_columns(vectors: Store, threads: int | None) -> Store:
    """A new int8 store, rewritten in place to centres and scales that come from the rows that it has now."""
    out, columns = vectors.rows.base, _own_columns(vectors)

    def rewrite(start: int, stop: int) -> None:
        relative = start + np.flatnonzero(are_relative(out[start:stop]))
        out[relative] = storage.encode(vectors.take(relative), SCALED, columns)

    map_chunks(rewrite, len(vectors), chunk_rows(vectors.dim), threads)
    return replace(vectors, columns=columns)


def _is_on_disk(source: Any) -> bool:
    while isinstance(source, np.ndarray) and source.base is not None:
        source = source.base
    return isinstance(source, mmap.mmap) or (hasattr(source, "dtype") and not isinstance(source, np.ndarray))


def _allocate(count: int, width: int, from_disk: bool, copies: int = 2) -> tuple[np.ndarray, bool]:
    """New rows will be copied once more, into bucket order, and that is the last step of a build."""
    if mapped := from_disk and count * width > _KEPT_IN_MEMORY:
        memory.require_scratch(copies * count * width)
    return memory.byte_rows(count, width, mapped), mapped


def _columns_for(rows: Reader, count: int, dim: int) -> np.ndarray:
    """int8's centres and scales, from runs of rows that are spread through the data."""
    run, stride = max(4, _SAMPLE_NUMBERS // dim // _SAMPLE_RUNS), count // _SAMPLE_RUNS
    try:
        runs = [rows(start, min(start + run, count)) for start in range(0, count, max(run, stride))]
    except inputs.RowError:
        return NO_COLUMNS  # the copy will name the first bad row, which this may not be
    return fit_columns(np.concatenate(runs)) if runs else NO_COLUMNS


class _TooNarrow(Exception):
    pass


def _fill(
    rows: Reader,
    count: int,
    dim: int,
    formats: tuple[int, ...],
    from_disk: bool,
    threads: int | None,
    advance: Advance = None,
) -> Store:
    """Store rows in the first of `formats` that loses nothing, or else in the last."""
    format, last, first = formats[0], len(formats) == 1, rows(0, min(count, 16))
    if last or storage.holds(format, first):
        out, mapped = _allocate(count, storage.row_bytes(format, dim), from_disk)
        columns = _columns_for(rows, count, dim) if format == SCALED else NO_COLUMNS

        def copy(start: int, stop: int) -> None:
            chunk = rows(start, stop)
            if not (last or storage.holds(format, chunk)):
                raise _TooNarrow
            out[start:stop] = storage.encode(chunk, format, columns, start)

        try:
            map_chunks(copy, count, chunk_rows(dim), threads, advance)
            return Store.of(format, dim, out, mapped, columns)
        except _TooNarrow:
            out = out[:0].copy()
    return _fill(rows, count, dim, formats[1:], from_disk, threads, advance)
