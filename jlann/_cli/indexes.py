"""The INDEX of a command: opening it, changing it, and what kind it is."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jlann
from jlann._base import inputs
from jlann._cli import console, files


def open_index(args: Namespace) -> Any:
    _check_order(args)
    index = load(args.index, getattr(args, "scheduler", None))
    index._use_threads(getattr(args, "threads", None))
    return index


def load(path: str, scheduler: str | None = None) -> Any:
    if os.path.isdir(path):
        from jlann.distributed import ShardedIndex

        return ShardedIndex._open_here(path) if scheduler is None else ShardedIndex.open(path, scheduler)
    if scheduler is not None:
        raise ValueError(f"--scheduler is for a folder of shards, which {path} is not")
    return jlann.load(path)


@contextmanager
def changing(args: Namespace, label: str, before: Any) -> Iterator[Any]:
    """The index, each of whose changes is on disk when it returns. Leaving the block finishes a merge that is due.

    `before` is from `open_index`, which refuses a wrong name before a long read.
    """
    with (
        console.waiting(label, args.progress),
        before if os.path.isdir(args.index) else jlann.open(args.index) as index,
    ):
        yield index


def holds_sets(index: Any) -> bool:
    return bool(index.metric == "chamfer")


def counted(count: int, index: Any) -> str:
    """So many of what an id of `index` names."""
    return inputs.counted(count, "set" if holds_sets(index) else "vector")


def _check_order(args: Namespace) -> None:
    misplaced = next(filter(files.is_index, getattr(args, "inputs", ())), None)
    if misplaced and not files.is_index(args.index):
        raise ValueError(f"{args.index} is not a jlann index, but {misplaced} is: name the index first")
