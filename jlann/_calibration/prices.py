"""What a search's counted work costs."""

from typing import NamedTuple

import numpy as np

from jlann._stages.bucket.cluster import MOST_ORPHANS
from jlann._stages.common.storage import BITS, ROUNDED, SPARSE, Store
from jlann._stages.rerank.codes4 import code4_width
from jlann._stages.scan.blocks import block_bytes
from jlann._stages.state.model import Model

WORTH_ITS_BYTES = 1 / 1.2  # the share of its cost that a query must come down to, for more bytes a row to be kept
LAST_RERANKS = 14  # exact distances at the end of a search over 4-bit codes
_PAGED_RERANK = 5000  # what reading a row from a fast disk adds, when many are read at once


class Prices(NamedTuple):
    """Typical nanoseconds for each piece of work. They are fixed, so that an index does not depend on the clock."""

    query: float
    bucket: float
    block: float
    rerank: float
    codes4: float  # measuring a 4-bit code
    exact: float  # one row of an exact search

    @staticmethod
    def of(width: int, bits: int, vectors: Store) -> "Prices":
        row = vectors.nbytes / max(len(vectors), 1)
        if vectors.format == BITS:
            return Prices(3000 + 6 * bits, 100 + 0.15 * width, 0.07 * block_bytes(bits), 60 + 0.3 * row, 0, 0.07 * row)
        exact = 10 + (0.3 * row if vectors.format == SPARSE else 0.05 * row + 0.03 * vectors.dim)
        exact += 0.2 * vectors.dim * (vectors.format == ROUNDED)
        codes4 = 15 + 0.11 * code4_width(vectors.dim)
        return Prices(3000 + 6 * bits, 250 + 0.15 * width, 0.07 * block_bytes(bits), 60 + 2 * exact, codes4, exact)

    @staticmethod
    def of_model(model: Model, vectors: Store) -> "Prices":
        prices = Prices.of(0 if model.router.key_bits else len(model.space.frame.mean), model.space.code_bits, vectors)
        return prices.with_centres(model.router.count, model.router.centres.dims)

    def with_centres(self, count: int, dims: int) -> "Prices":
        return self._replace(query=self.query + min(count, MOST_ORPHANS) * dims / 80)

    def when_paged(self, is_paged: bool) -> "Prices":
        return self._replace(rerank=self.rerank + is_paged * _PAGED_RERANK)

    def with_codes4(self, has_codes4: bool) -> "Prices":
        """Rows are measured by those, if there are any, and only the last few exactly."""
        return self._replace(query=self.query + LAST_RERANKS * self.rerank, rerank=self.codes4) if has_codes4 else self

    def cost(self, work: np.ndarray) -> np.ndarray:
        """The last axis of `work` is buckets, blocks and rows measured."""
        return self.query + work @ np.array([self.bucket, self.block, self.rerank])
