"""Links between near rows that lie in different buckets.

On hard data, a few of a query's neighbours are outliers of far buckets. They are near its other neighbours, though, so
the rerank follows those rows' links, where the scan would have needed several times the buckets.
"""

import numpy as np

from jlann._simd import Ints, Struct, inline

_MOST = 32  # for one row
_ROW_BITS, _BITS = 28, 7  # of a row, and of a rank


class Links(Struct):
    starts: Ints  # for each row that was there when they were made, and the end of the last
    targets: Ints

    @staticmethod
    def between(sources: np.ndarray, nearest: np.ndarray, buckets: np.ndarray, budget: int) -> "Links":
        """Link each source and its `nearest` rows both ways, unless they share a bucket: at most `budget` links."""
        a, b = np.broadcast_arrays(sources[:, None].astype(np.int64), nearest)
        apart = b >= 0
        for mine in buckets[sources].T:
            apart &= (buckets[nearest] != mine[:, None, None]).all(axis=2)
        a, b, ranks = a[apart], b[apart], np.nonzero(apart)[1]
        pairs = np.sort(np.concatenate([_pack(a, b, ranks), _pack(b, a, ranks)]))
        owners, targets, ranks = _unpack(pairs[np.diff(pairs >> _BITS, prepend=-1) > 0])  # each pair once
        owners, _, targets = _unpack(np.sort(_pack(owners, ranks, targets, _ROW_BITS)), _ROW_BITS)  # nearest first
        sizes = np.bincount(owners, minlength=len(buckets))
        most = next((most for most in range(_MOST, 0, -1) if np.minimum(sizes, most).sum() <= budget), 0)
        kept = np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners] < most
        starts = np.concatenate([[0], np.minimum(sizes, most).cumsum()])
        return Links(starts.astype(np.int32), targets[kept].astype(np.int32))

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.targets.nbytes


def _pack(first: np.ndarray, second: np.ndarray, third: np.ndarray, third_bits: int = _BITS) -> np.ndarray:
    """Two rows and a rank in one integer, which sorts far faster than three."""
    return (first << (_ROW_BITS + _BITS)) | (second << third_bits) | third


def _unpack(packed: np.ndarray, third_bits: int = _BITS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first, rest = np.divmod(packed, 1 << (_ROW_BITS + _BITS))
    return first, rest >> third_bits, rest & ((1 << third_bits) - 1)


NO_LINKS = Links(np.zeros(0, np.int32), np.zeros(0, np.int32))


@inline
def links_of(links: Links, row: int) -> Ints:
    return (
        links.targets[links.starts[row] : links.starts[row + 1]] if row + 1 < len(links.starts) else links.targets[:0]
    )
