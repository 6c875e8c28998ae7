"""Johnson-Lindenstrauss projections: sixteen constructions behind one call.

>>> import numpy as np
>>> p = make("srht", dim=784, reduce_to=128, seed=0)
>>> p.transform(np.ones((10, 784))).shape
(10, 128)
"""

from collections.abc import Mapping as _Mapping

import numpy as _np

from jlann._base import forks as _forks
from jlann._base import inputs
from jlann.projections._base import Projection

__all__ = ["NAMES", "Projection", "make"]

# A construction's module is imported when it is first asked for.
_CLASSES = {
    "orthogonal": "_dense.Orthogonal",
    "gaussian": "_dense.Gaussian",
    "rademacher": "_dense.Rademacher",
    "achlioptas": "_sparse.Achlioptas",
    "very-sparse": "_sparse.VerySparse",
    "dks": "_hashed.DKS",
    "sparse-graph": "_hashed.SparseGraph",
    "sparse-block": "_hashed.SparseBlock",
    "feature-hashing": "_hashed.FeatureHashing",
    "fjlt": "_fjlt.FJLT",
    "bch": "_bch.BCH",
    "srht": "_srht.SRHT",
    "toeplitz": "_toeplitz.Toeplitz",
    "grhd": "_grhd.GRHD",
    "lean-walsh": "_lean_walsh.LeanWalsh",
    "kac": "_kac.Kac",
}

NAMES = tuple(_CLASSES)


def make(name: str, dim: int, *, reduce_to: int, seed: int = 0, angles: str | None = None) -> Projection:
    """Draw the construction `name`, one of `NAMES`, from `dim` to `reduce_to` dimensions.

    `reduce_to` may exceed `dim`. `angles` is for "kac" alone: "uniform" (the default) or "pi/4".
    """
    construction = _construction(name)
    dim, reduce_to = _checked_sizes(dim, reduce_to)
    rng = _np.random.default_rng(inputs.integer("seed", seed, 0))
    if angles is not None and construction.name != "kac":
        raise ValueError(f"angles is an option of the 'kac' projection, not of {name!r}")
    options = {} if angles is None else {"angles": angles}
    return construction(dim, reduce_to, construction._draw(dim, reduce_to, rng, **options))


def _restore(name: str, dim: int, reduce_to: int, arrays: _Mapping[str, _np.ndarray]) -> Projection:
    """Rebuild a projection from its `_arrays()`, raising ValueError for anything that a kernel could not trust."""
    try:
        construction = _construction(name)
        dim, reduce_to = _checked_sizes(dim, reduce_to)
        return construction(dim, reduce_to, arrays)
    except (TypeError, OverflowError) as error:
        raise ValueError(str(error)) from error


def _checked_sizes(dim: int, reduce_to: int) -> tuple[int, int]:
    return inputs.integer("dim", dim, 1), inputs.integer("reduce_to", reduce_to, 1, 2**30)


def _construction(name: str) -> type[Projection]:
    module, _, construction = _CLASSES[inputs.choice("projection", name, NAMES)].partition(".")
    return getattr(_forks.imported(f"{__name__}.{module}"), construction)
