"""Sparse rows that are searched exactly, by inverted lists. Only a sparse index imports this."""

import math
from dataclasses import dataclass

import numpy as np

from jlann._calibration.prices import Prices
from jlann._fitting.design import FITTED_SCANNED, SKETCH_DIM
from jlann._fitting.options import Options
from jlann._fitting.persist import Arrays, Facts
from jlann._segment.flat import Flat
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common import bitmap
from jlann._stages.common.metric import COSINE
from jlann._stages.common.predicate import UNLISTED
from jlann._stages.common.storage import Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.postings.plan import Postings, PostingsPlan
from jlann._stages.scan.blocks import BLOCK

# Typical nanoseconds, as in `Prices`. A posting's allows for the lists that are skipped.
_ROW, _POSTING = 0.4, 0.5
_RERANKS = 4  # for each neighbour
_PILOT = 32  # rows that are tried as queries
_IN_DOUBT = 1 + 2.4 * 1.9 / math.sqrt(
    SKETCH_DIM
)  # times the tenth distance: within 2.4 standard errors of a code's estimate


@dataclass(frozen=True, eq=False)
class InvertedLists(Flat):
    """The lists are made from the rows when a search first needs them, so no file holds them."""

    postings: Postings
    rows: int  # that there were when it was chosen

    @staticmethod
    def of(options: Options, vectors: Store, rows: int) -> "InvertedLists":
        return InvertedLists(options, vectors, Postings(vectors, rows), rows)

    @property
    def built(self) -> int:
        return self.rows

    def cost(self, view: View, prices: Prices, k: int) -> float:
        return min(super().cost(view, prices, k), self.lists_cost(prices, k))

    def lists_cost(self, prices: Prices, k: int) -> float:
        """For a query that is like the rows. A filter saves nothing, since the lists have the hidden rows too."""
        return len(self.vectors) * (_ROW + _POSTING * self.postings.overlap) + _RERANKS * k * prices.rerank

    def beats_buckets(self) -> bool:
        """Whether the buckets' least scan, and the reranks that their estimates would call for, cost more."""
        options, count = self.options, len(self.vectors)
        if options.is_binary:  # the buckets have no estimates for sets
            return True
        if not options.has_default_codes:
            return False
        prices = Prices.of(SKETCH_DIM, SKETCH_DIM, self.vectors)
        scan = prices.cost(np.array([0, FITTED_SCANNED * math.sqrt(count) / BLOCK, 0]))
        affordable = (self.lists_cost(prices, 10) - scan) / prices.rerank
        if affordable <= 10:
            return True
        queries = self.vectors.take(np.linspace(0, count - 1, _PILOT, dtype=np.int64))
        k, lists = min(int(4 * affordable), count), self.postings.covering(self.vectors)
        distances = search_many(PostingsPlan(self.vectors, COSINE, UNLISTED, bitmap.EMPTY, k, lists), None, queries, 1)[
            1
        ]
        return bool((distances <= _IN_DOUBT * distances[:, 10:11]).sum() >= affordable * _PILOT)

    def choose(self, view: View, request: Request) -> ExactPlan:
        prices, k = Prices.of(0, 0, self.vectors), min(request.k, view.count)
        if self.lists_cost(prices, k) >= super().cost(view, prices, k):
            return self.row_by_row(view, k)
        lists = self.postings.covering(self.vectors)
        return PostingsPlan(self.vectors, self.options.metric_code, UNLISTED, view.hidden, k, lists)

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        facts.update(built_rows=self.rows)
