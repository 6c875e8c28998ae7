"""scikit-learn estimators: a graph of nearest neighbours, and the random projections. Needs the sklearn extra."""

# ruff: noqa: E402 (scikit-learn is imported after the check that says how to install it)

import warnings as _warnings
from numbers import Integral as _Integral
from typing import Any as _Any
from typing import Self as _Self

import numpy as _np

import jlann as _jlann
from jlann._base import extras, inputs

_sklearn = extras.require("sklearn", "sklearn", "jlann.sklearn")

from joblib import effective_n_jobs as _effective_n_jobs
from scipy import sparse as _sparse
from sklearn import base as _base
from sklearn.exceptions import DataDimensionalityWarning as _DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim as _min_dim
from sklearn.utils import validation as _validation

__all__ = ["NeighborsTransformer", "RandomProjection"]

_METRICS = {"euclidean": "l2", "l2": "l2", "minkowski": "l2", "sqeuclidean": "l2", "cosine": "cosine"}
_MODES = ("distance", "connectivity")


class _Transformer(_base.ClassNamePrefixFeaturesOutMixin, _base.TransformerMixin, _base.BaseEstimator):
    """What both estimators share: dense or sparse rows, and a seed."""

    random_state: _Any

    def _rows(self, X: _Any, *, fitting: bool) -> _Any:
        if not fitting:
            _validation.check_is_fitted(self)
        return _validation.validate_data(self, X, accept_sparse="csr", reset=fitting)

    def _seed(self) -> int:
        if isinstance(self.random_state, _Integral):
            return inputs.integer("random_state", self.random_state, 0)
        return int(_validation.check_random_state(self.random_state).randint(2**31 - 1))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_n_features_out")

    def __sklearn_tags__(self) -> _Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class NeighborsTransformer(_Transformer):
    """Turn rows into a sparse graph of their approximate nearest neighbours, as `KNeighborsTransformer` does.

    >>> NeighborsTransformer(n_neighbors=1).fit_transform([[0], [3], [4]]).toarray()
    array([[0., 3., 0.],
           [0., 0., 1.],
           [0., 1., 0.]])

    mode: "distance" stores the distances to n_neighbors + 1 rows, since a fitted row is its own first neighbour.
        "connectivity" stores a 1 for each of n_neighbors rows.
    metric: "euclidean" (also "l2" or "minkowski"), "sqeuclidean" or "cosine".
    recall: the mean share of the true neighbours to find; 1.0 is exact.
    n_jobs: threads. None is one, unless joblib is configured otherwise; -1 is all cores.
    random_state: an integer, a RandomState or None.

    After `fit`, `index_` is the `jlann.Index`, whose ids are row numbers, and `n_samples_fit_` is its length.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "euclidean",
        recall: float = 0.95,
        n_jobs: int | None = None,
        random_state: _Any = 0,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: _Any, y: _Any = None) -> _Self:
        """Index the rows of X."""
        self._fit(X)
        return self

    def transform(self, X: _Any) -> _Any:
        """A CSR matrix with a row for each row of X and a column for each fitted row. Rows are sorted by distance."""
        return self._graph(*self._search(self._rows(X, fitting=False), self._row_length()), self.mode)

    def fit_transform(self, X: _Any, y: _Any = None) -> _Any:
        """The graph of X on itself. Each row's first entry is the row itself."""
        self._fit(X)
        distances, ids = self._search(None, self._row_length() - 1)
        own = _np.arange(len(ids))
        return self._graph(_np.insert(distances, 0, 0, axis=1), _np.insert(ids, 0, own, axis=1), self.mode)

    def kneighbors(self, X: _Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> _Any:
        """Distances and row numbers of the neighbours of X; without X, of the fitted rows, each leaving itself out."""
        _validation.check_is_fitted(self)
        k = inputs.integer("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors, 1)
        distances, ids = self._search(None if X is None else self._rows(X, fitting=False), k)
        return (distances, ids) if return_distance else ids

    def kneighbors_graph(self, X: _Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> _Any:
        """What `kneighbors` finds, as a CSR matrix."""
        distances, ids = self.kneighbors(X, n_neighbors)
        return self._graph(distances, ids, mode)

    def _fit(self, X: _Any) -> None:
        """Check every parameter before the slow part, then build the index."""
        self._row_length()
        if not 0 < inputs.real("recall", self.recall) <= 1:
            raise ValueError(f"recall must be above 0 and at most 1, not {self.recall}")
        metric, rows = inputs.choice("metric", self.metric, _METRICS), self._rows(X, fitting=True)
        # Links take longer to make than the one search for each row that they would speed up.
        self.index_ = _jlann.Index.build(
            rows, _METRICS[metric], links=False, seed=self._seed(), threads=self._threads()
        )
        self._squared = metric == "sqeuclidean"
        self.n_samples_fit_ = self._n_features_out = len(self.index_)

    def _row_length(self) -> int:
        return inputs.integer("n_neighbors", self.n_neighbors, 1) + _holds_distances(self.mode)

    def _threads(self) -> int:
        return _effective_n_jobs(self.n_jobs)

    def _search(self, rows: _Any, k: int) -> tuple[_np.ndarray, _np.ndarray]:
        """The neighbours of some rows, or for None those of each fitted row among the others."""
        if (needed := k + (rows is None)) > self.n_samples_fit_:
            raise ValueError(
                f"each row needs {needed} neighbours, counting itself, "
                f"but only n_samples={self.n_samples_fit_} were fitted: lower n_neighbors"
            )
        if rows is not None:
            ids, distances = self.index_.search(rows, k, recall=self.recall, threads=self._threads())
        elif k:
            ids, distances = self.index_._graph(k, self.recall, self._threads())
        else:
            ids = distances = _np.empty((self.n_samples_fit_, 0), _np.int64)
        distances = distances.astype(_np.float64)
        return distances**2 if self._squared else distances, ids

    def _graph(self, distances: _np.ndarray, ids: _np.ndarray, mode: str) -> _Any:
        values = distances.ravel() if _holds_distances(mode) else _np.ones(ids.size)
        starts = _np.arange(len(ids) + 1, dtype=_np.int64) * ids.shape[1]
        graph = _sparse.csr_matrix((values, ids.ravel(), starts), shape=(len(ids), self.n_samples_fit_))
        return _sparse.csr_array(graph) if _sklearn.get_config().get("sparse_interface") == "sparray" else graph


class RandomProjection(_Transformer):
    """Reduce the dimension by any of jlann's Johnson-Lindenstrauss constructions. The result is dense float32.

    >>> import numpy as np
    >>> RandomProjection(64, projection="fjlt", random_state=0).fit_transform(np.eye(1000)).shape
    (1000, 64)

    n_components: the dimension of the result. "auto" takes scikit-learn's `johnson_lindenstrauss_min_dim` for the
        number of rows and `eps`, but no more than the number of features.
    projection: a name from `jlann.projections.NAMES`.
    eps: for "auto", the error allowed in squared distances.
    random_state: an integer, a RandomState or None.

    After `fit`, `projection_` is the `jlann.projections.Projection`, and `n_components_` is its `reduce_to`.
    """

    def __init__(
        self, n_components: int | str = "auto", *, projection: str = "srht", eps: float = 0.1, random_state: _Any = None
    ) -> None:
        self.n_components = n_components
        self.projection = projection
        self.eps = eps
        self.random_state = random_state

    def fit(self, X: _Any, y: _Any = None) -> _Self:
        """Draw the projection. Only the shape of X matters."""
        count, dim = self._rows(X, fitting=True).shape
        size = self._size(count, dim)
        self.projection_ = _jlann.projections.make(self.projection, dim, reduce_to=size, seed=self._seed())
        self.n_components_ = self._n_features_out = size
        return self

    def transform(self, X: _Any) -> _np.ndarray:
        """Project the rows of X."""
        rows = self._rows(X, fitting=False)
        return self.projection_.transform(rows)

    def _size(self, count: int, dim: int) -> int:
        if self.n_components != "auto":
            return inputs.integer("n_components", self.n_components, 1)
        if not 0 < inputs.real("eps", self.eps) < 1:
            raise ValueError(f"eps must be between 0 and 1, not {self.eps}")
        needed = max(1, int(_min_dim(count, eps=self.eps)))
        if needed > dim:
            _warnings.warn(
                f"eps={self.eps} needs {needed:,} components for {count:,} rows, but there are only {dim:,} features."
                f" Keeping {dim:,}, which does not promise that eps: raise eps, or set n_components.",
                _DataDimensionalityWarning,
                stacklevel=3,
            )
        return min(needed, dim)

    def __sklearn_tags__(self) -> _Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _holds_distances(mode: str) -> bool:
    return inputs.choice("mode", mode, _MODES) == "distance"
