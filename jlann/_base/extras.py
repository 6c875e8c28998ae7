"""Optional dependencies, imported when first used."""

from typing import Any

from jlann._base import forks

_PACKAGES = {
    "sklearn": "scikit-learn",
    "stem": "PyStemmer",
    "faiss": "faiss-cpu",
    "dask": '"dask[array,distributed]"',
    "langchain": "langchain-core",
    "llama-index": "llama-index-core",
}


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that gives the command to install it."""
    try:
        return forks.imported(module)
    except ImportError as error:
        package = _PACKAGES.get(extra, module.split(".")[0])
        raise ImportError(
            f'{purpose} needs the {extra} extra: pip install {package} (or, in a checkout, pip install ".[{extra}]")'
        ) from error
