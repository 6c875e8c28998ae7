"""Approximate nearest neighbours: project, bucket, scan codes, rerank.

Names are imported on first use, so that ``import jlann`` and ``jlann --help`` do not wait for numba.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from jlann import bounds, projections, sketches
    from jlann._file.container import IndexFileError
    from jlann._index import Hits, Index
    from jlann._kmeans import kmeans
    from jlann._multivector import FixedDimEncoder, MultiVectorIndex
    from jlann._read import read_vectors
    from jlann._saved.load import load
    from jlann._saved.open import open as open
    from jlann._search.query import Row
    from jlann._simhash import SimHash

__version__ = "1.1.0"

__all__ = [
    "FixedDimEncoder",
    "Hits",
    "Index",
    "IndexFileError",
    "MultiVectorIndex",
    "Row",
    "SimHash",
    "bounds",
    "kmeans",
    "load",
    "projections",
    "read_vectors",
    "sketches",
]

_HOMES = {
    "FixedDimEncoder": "_multivector",
    "Hits": "_index",
    "Index": "_index",
    "IndexFileError": "_file.container",
    "MultiVectorIndex": "_multivector",
    "Row": "_search.query",
    "SimHash": "_simhash",
    "kmeans": "_kmeans",
    "load": "_saved.load",
    "open": "_saved.open",  # not in __all__, where it would hide the builtin
    "read_vectors": "_read",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__ and name not in _HOMES:
            raise AttributeError(f"module 'jlann' has no attribute {name!r}")
        module = _import_module(f"jlann.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "open", "__version__"]
