"""Ids to exclude for each query of a batch, as rows for the kernels to skip."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jlann._collection.snapshot import Snapshot
from jlann._search.subset import Ids, written_out

_LONGEST = 1024  # a longer list is slow to pad all the others to, and repays a search of its own
_QUERIES_AT_ONCE = 1 << 14
_NO_IDS = np.zeros(0, np.int64)


def rows_to_skip(snapshot: Snapshot[Any], excluded: list[Ids]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers of some of the queries, and a line of rows for each, padded with −1. Long lists are left out."""
    lists = [_NO_IDS if ids is None else written_out(ids, _LONGEST + 1) for ids in excluded]
    lengths = np.fromiter(map(len, lists), np.int64, len(lists))
    short = np.flatnonzero(lengths <= _LONGEST)
    for numbers in (short[at : at + _QUERIES_AT_ONCE] for at in range(0, len(short), _QUERIES_AT_ONCE)):
        some = [lists[number] for number in numbers[lengths[numbers] > 0].tolist()] or [_NO_IDS]
        for ids in {ids.dtype: ids for ids in some}.values():
            snapshot.ids.check_kind(ids)
        skip = np.full((len(numbers), lengths[numbers].max()), -1, np.int32)
        skip[np.arange(skip.shape[1]) < lengths[numbers, None]] = snapshot.ids.find(np.concatenate(some))
        yield numbers, skip
