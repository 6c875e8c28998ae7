"""Building a folder of shards: a task for each shard, a check of their ids, and last the manifest."""

import contextlib
import hashlib
import json
import logging
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs
from jlann._base.memory import scratch_folder
from jlann._base.progress import progress_bar
from jlann._collection.id_column import encode_texts
from jlann._file import container, locks
from jlann._fitting.options import Options
from jlann._index import Index
from jlann._metadata import Batch
from jlann._read import ParquetRows
from jlann._read.ids import refuse_repeats
from jlann._read.rows import rows_per_chunk
from jlann._saved import load
from jlann.distributed import _layout, _repeats, _sources
from jlann.distributed._cluster import Cluster
from jlann.distributed._manifest import LOCK, Manifest, Shard

ROWS_PER_SHARD = 10_000_000  # at most, unless the user says how many shards

_log = logging.getLogger("jlann")


class Built(NamedTuple):
    shard: Shard
    ids: str | None
    kept: bool


@dataclass(frozen=True)
class Job:
    """One shard to build."""

    folder: Path
    options: Options
    number: int
    runs: _layout.Runs
    ids: np.ndarray | None
    batch: Batch | None
    threads: int
    text_ids: bool = False


def build(
    source: _sources.Input,
    batch: Batch | None,
    folder: Path,
    options: Options,
    shards: int | None,
    cluster: Cluster,
    threads: int | None,
    progress: bool,
) -> None:
    count = source.vectors.shape[0]
    with _claimed(folder):
        workers = list(cluster.workers().values())
        shards = max(1, min(count, shards or max(len(workers), -(-count // ROWS_PER_SHARD))))
        threads = min(threads or min(workers), min(workers), -(-sum(workers) // shards))
        layout = _layout.deal(count, shards, options.metric)
        jobs = []
        for number, runs in enumerate(layout):
            rows = _layout.rows(runs)
            ids = None if source.ids is None else source.ids[rows]
            jobs.append(Job(folder, options, number, runs, ids, None if batch is None else batch.taken(rows), threads))
        try:
            with _sources.parts(source.vectors, layout, folder) as parts:
                built = _run(cluster, jobs, parts, count, progress)
                if len({one.ids for one in built}) > 1:  # as in one index, any text id makes them all text
                    built = _run(cluster, [replace(job, text_ids=True) for job in jobs], parts, count, progress)
        except inputs.RowError as error:
            raise ValueError(f"{source.locate(error.row)}: {error.fault}") from None

        fields = batch.schema if batch and count else {}
        manifest = Manifest(options, built[0].ids, tuple(one.shard for one in built), fields, source.origin)
        if isinstance(source.vectors, ParquetRows) and source.ids is None and source.vectors.read(0, 1)[1] is not None:
            _repeats.refuse(cluster, folder, manifest, layout, source.locate)  # the client has not seen these ids
        manifest.check_shards(folder)
        manifest.write(folder)
        manifest.remove_leftovers(folder)
    if kept := sum(one.kept for one in built):
        _log.info("kept %d of %d shards from an earlier build", kept, shards)


def _claimed(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Builds and changes of one folder take turns, since each removes the shards that are not its own."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but a sharded index is a folder")
    folder.mkdir(parents=True, exist_ok=True)
    return locks.holding(folder / LOCK)


def _run(cluster: Cluster, jobs: list[Job], parts: list[Any], count: int, progress: bool) -> list[Built]:
    calls = [(partial(build_shard, job), part) for job, part in zip(jobs, parts, strict=True)]
    with progress_bar(progress, "building shards", count) as advance:
        return cluster.run(calls, lambda built: advance(built.shard.count))


def build_shard(job: Job, part: Any) -> Built:
    """On a worker: write a shard, unless a sound one with the same rows, ids and options is there."""
    if not (job.folder / LOCK).exists():
        raise FileNotFoundError(f"a worker cannot see {job.folder}: every machine must have that folder, at that path")
    rows = _layout.rows(job.runs)
    try:
        with scratch_folder(job.folder):
            vectors, ids = _sources.read_part(part)
            if job.ids is not None or ids is None:
                ids = rows if job.ids is None else job.ids
            else:
                refuse_repeats(ids, lambda at: part[0].whole.locate(int(rows[at])))
            if job.text_ids:
                ids = np.array([str(id) for id in ids.tolist()], object)
            path = job.folder / f"shard-{job.number:05d}-{_digest(job.options, vectors, ids, job.batch)}.jlann"
            kept = _is_sound(path)
            if not kept:
                options = {name: value for name, value in asdict(job.options).items() if name != "dim"}
                Index.build(vectors, ids=ids, metadata=job.batch, threads=job.threads, **options).save(path)
    except inputs.RowError as error:
        raise inputs.RowError(error.what, int(rows[error.row]), error.fault) from None
    kind = "str" if ids.dtype == object else "int"
    return Built(Shard.of(path, len(ids)), kind if len(ids) else None, kept)


def _digest(options: Options, vectors: Any, ids: np.ndarray, batch: Batch | None) -> str:
    """Names a shard by what goes into it. A file's date or a Dask array's name can stay the same as its rows change."""
    digest = hashlib.sha256(json.dumps([asdict(options), len(ids), ids.dtype.kind], sort_keys=True).encode())
    digest.update(encode_texts(ids).data if ids.dtype == object else np.ascontiguousarray(ids).data)
    digest.update(b"" if batch is None else batch.to_bytes())
    step = rows_per_chunk(options.dim)
    for start in range(0, len(vectors), step):
        digest.update(inputs.finite_floats(np.asarray(vectors[start : start + step]), "vectors", start).data)
    return digest.hexdigest()[:24]


def _is_sound(path: Path) -> bool:
    try:
        load.verify(path)
    except (FileNotFoundError, container.IndexFileError):
        return False
    return True
