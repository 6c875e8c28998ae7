"""Rows of bits, packed eight to a byte, and their distances as ann-benchmarks defines them.

There a Hamming distance is a fraction of the bits, and two empty sets are at a Jaccard distance of 1.
"""

import numpy as np
from scipy import sparse

METRICS = ("hamming", "jaccard")
_BITS_AT_ONCE = 1 << 24  # unpacked


def from_sets(*parts: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
    """Each part has its sets' members end to end, and their sizes. Only the members that occur get a bit."""
    universe, packed = np.unique(np.concatenate([members for members, _ in parts])), []
    for members, sizes in parts:
        rows, columns = np.zeros((len(sizes), -(-len(universe) // 8)), np.uint8), universe.searchsorted(members)
        places = np.arange(len(sizes)).repeat(sizes), columns // 8
        np.bitwise_or.at(rows, places, (128 >> columns % 8).astype(np.uint8))
        packed.append(rows)
    return packed


def _blocks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, 1 + 8 * rows.size // _BITS_AT_ONCE)


def to_sparse(rows: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack([sparse.csr_array(np.unpackbits(block, axis=1)) for block in _blocks(rows)]))


def distances(rows: np.ndarray, queries: np.ndarray, metric: str) -> np.ndarray:
    """A line for each query. Hamming distances are counts here, which rank as the fractions do."""
    queries, parts = np.unpackbits(queries, axis=1).astype(np.float32), []
    for block in _blocks(rows):
        block = np.unpackbits(block, axis=1).astype(np.float32)
        shared = queries @ block.T
        either = queries.sum(axis=1)[:, None] + block.sum(axis=1) - shared
        parts.append(either - shared if metric == "hamming" else 1 - shared / np.maximum(either, 1, dtype=np.float64))
    return np.hstack(parts)


def exact_neighbours(train: np.ndarray, test: np.ndarray, metric: str, k: int) -> np.ndarray:
    found = []
    for queries in np.array_split(test, -(-len(test) // 200)):
        for line in distances(train, queries, metric):
            within = np.flatnonzero(line <= np.partition(line, k - 1)[k - 1])
            found.append(within[np.argsort(line[within], kind="stable")[:k]])
    return np.array(found, np.int64)
