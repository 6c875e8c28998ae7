"""The INDEX of a command: opening it, changing it, and what kind it is."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jlann
from jlann._cli import console, files


def open_index(args: Namespace) -> Any:
    path, scheduler = args.index, getattr(args, "scheduler", None)
    _check_order(args)
    if os.path.isdir(path):
        from jlann.distributed import ShardedIndex

        return ShardedIndex._open_here(path) if scheduler is None else ShardedIndex.open(path, scheduler)
    if scheduler is not None:
        raise ValueError(f"--scheduler is for a folder of shards, which {path} is not")
    return jlann.load(path)


def open_verified(args: Namespace) -> Any:
    from jlann._saved.load import verify

    with console.waiting(f"checking {args.index}", args.progress):
        if not os.path.isdir(args.index):
            return verify(args.index)
        index = open_index(args)
        index._verify_here()
        return index


def open_changeable(args: Namespace) -> Any:
    """The index as it is now, so that a wrong name is refused before a long read. `changing` changes it."""
    index = open_index(args)
    if os.path.isdir(args.index):
        raise ValueError(f"{args.index} is a folder, and a sharded index is read-only: build it again to change it")
    return index


@contextmanager
def changing(args: Namespace) -> Iterator[Any]:
    """The index, which is saved unless the block fails. Other commands that write to it wait their turn."""
    from jlann._file.atomic import locked

    with locked(args.index), files.scratch_beside(args.index):
        index = open_verified(args)
        yield index
        with console.waiting(f"saving {args.index}", args.progress):
            index.save(args.index)


def holds_sets(index: Any) -> bool:
    return bool(index.metric == "chamfer")


def counted(count: int, index: Any) -> str:
    """So many of what an id of `index` names."""
    return console.counted(count, "set" if holds_sets(index) else "vector")


def require(index: Any, method: str, feature: str, args: Namespace) -> None:
    """Refuse a flag or command that needs a method which this kind of index lacks."""
    if not hasattr(index, method):
        kind = "holds sets of vectors" if holds_sets(index) else "is a folder of shards"
        raise ValueError(f"{args.index} {kind}, to which {feature} does not apply")


def _check_order(args: Namespace) -> None:
    misplaced = next(filter(files.is_index, getattr(args, "inputs", ())), None)
    if misplaced and not files.is_index(args.index):
        raise ValueError(f"{args.index} is not a jlann index, but {misplaced} is: name the index first")
