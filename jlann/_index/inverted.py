"""The inverted lists of sparse indexes: where they are kept, and what a search of them costs.

Only a sparse index imports this. The lists are made from the rows, so no file holds them.
"""

from weakref import WeakKeyDictionary

from jlann._calibration.prices import Prices
from jlann._fitting.fit import Fitted
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._stages.common.predicate import UNLISTED
from jlann._stages.common.storage import Store
from jlann._stages.postings.plan import Postings, PostingsPlan
from jlann._stages.state.model import Model

# Typical nanoseconds, as in `Prices`. A posting's allows for the lists that are skipped.
_ROW, _POSTING = 0.4, 0.5
_RERANKS = 4  # for each neighbour

# Snapshots share a model from one fit or load to the next, and for that long their rows are only added to.
_postings: WeakKeyDictionary[Model, Postings] = WeakKeyDictionary()


def _postings_of(fitted: Fitted, vectors: Store) -> Postings:
    return _postings.get(fitted.model) or _postings.setdefault(fitted.model, Postings(vectors, fitted.rows))


def cost(fitted: Fitted, vectors: Store, prices: Prices, k: int) -> float:
    """For a query that is like the rows. A filter saves nothing, since the lists have the hidden rows too."""
    return len(vectors) * (_ROW + _POSTING * _postings_of(fitted, vectors).overlap) + _RERANKS * k * prices.rerank


def plan(snapshot: Snapshot, fitted: Fitted, view: View, k: int) -> PostingsPlan:
    segments = _postings_of(fitted, snapshot.vectors).covering(snapshot.vectors)
    return PostingsPlan(snapshot.vectors, snapshot.options.metric_code, UNLISTED, view.hidden, k, segments)
