"""Make a benchmark set of a user's own file of vectors."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

import h5py
import numpy as np

import jlann
from bench import bits
from bench.dataset import METRICS, data_dir, digest, exact_neighbours, stored
from bench.download import drafted
from bench.makers import morgan
from bench.report import say
from jlann._base.inputs import is_sparse
from jlann._cli.sources import add_read_options, read_options
from jlann._read import ReadOptions, Source, open_vectors
from jlann._read.options import Role
from jlann._read.packing import conform

FEWEST_ROWS = 1000  # faiss cannot train on many fewer, and exact search is then quick enough
_DISTANCES = METRICS | {"l2": "l2", "tanimoto": "jaccard"}


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("for a FILE of your own", "It is read as by `jlann build`.")
    group.add_argument("--query-file", metavar="FILE", help="the queries (up to a tenth of the rows, held out)")
    group.add_argument("--metric", choices=_DISTANCES, help="(the file's own, or else cosine)")
    group.add_argument("--packed", action="store_true", help="each number is a byte of eight bits")
    add_read_options(parser, "FILE")


def is_own(name: str, args: Namespace) -> bool:
    """Whether this is a file that is not, as it stands, a benchmark set."""
    if not Path(name).exists() or name.lower().endswith(morgan.SUFFIXES):
        return False
    if has_flags(args) or not h5py.is_hdf5(name):
        return True
    with h5py.File(name, "r") as file:
        return "train" not in file or "test" not in file


def has_flags(args: Namespace) -> bool:
    return bool(args.query_file or args.metric or args.packed) or read_options(args) != ReadOptions()


def make(name: str, args: Namespace) -> Path:
    """The set's HDF5 file. It is kept under a digest of its rows and queries, so the neighbours are found once."""
    source = _opened(name, args, "train")
    metric = _DISTANCES[args.metric or source.metric or ("hamming" if source.packed or args.packed else "cosine")]
    train = _rows(source, name, metric, args.packed)
    if len(train) < FEWEST_ROWS:
        raise ValueError(f"{name} has {len(train):,} rows, and a comparison needs {FEWEST_ROWS:,} or more")
    if args.query_file:
        test = _rows(_opened(args.query_file, args, "test"), args.query_file, metric, args.packed)[: args.queries]
        if test.shape[1] != train.shape[1]:
            raise ValueError(f"{args.query_file} has rows of {test.shape[1]:,}, but {name} of {train.shape[1]:,}")
    else:
        held = np.random.default_rng(0).permutation(len(train))[: min(args.queries, len(train) // 10)]
        train, test = np.delete(train, held, axis=0), train[held]
    title = re.sub(r"[^\w.-]+", "-", Path(name).resolve().stem).strip(".-") or "vectors"
    path = data_dir() / "own" / digest(train, digest(test, f"{metric} {test.shape}")) / f"{title}.hdf5"
    if not path.exists():
        say(f"{title}: finding the true neighbours of {len(test):,} queries among {len(train):,} rows, by {metric}")
        neighbours = exact_neighbours(stored(train, metric), stored(test, metric), metric)
        with drafted(path) as draft, h5py.File(draft, "w") as file:
            file.attrs["distance"] = next(distance for distance, ours in METRICS.items() if ours == metric)
            file.update(train=train, test=test, neighbors=neighbours)
    return path


def _opened(name: str, args: Namespace, role: Role) -> Source:
    source = open_vectors(name, read_options(args), role, keep="none", packed=args.packed, load=jlann.load)
    for note in source.notes:
        say(note)
    if source.counts is not None or is_sparse(source.vectors):
        kind = "sparse rows" if source.counts is None else "sets of vectors"
        raise ValueError(f"{name} holds {kind}, which faiss cannot search, so there is nothing to compare")
    return source


def _rows(source: Source, name: str, metric: str, packed: bool) -> np.ndarray:
    """As float32, or under the metrics for bits as bools."""
    if packed or source.packed:
        if metric not in bits.METRICS:
            raise ValueError(f"{name} holds packed bits, so --metric must be {' or '.join(bits.METRICS)}")
        conform(source, True)  # from whichever form of bytes
        conform(source, False)
    with np.errstate(over="ignore"):
        rows = np.asarray(source.vectors[:], np.float32)
    is_bad = (rows != 0) & (rows != 1) if metric in bits.METRICS else ~np.isfinite(rows)
    if is_bad.any():
        row, column = np.unravel_index(is_bad.argmax(), rows.shape)
        wanted = "0 or 1 (for bytes, give --packed)" if metric in bits.METRICS else "a finite float32"
        raise ValueError(f"{source.locate(int(row))}: {rows[row, column]} is not {wanted}")
    return rows.astype(bool) if metric in bits.METRICS else rows
