"""Optional dependencies, imported when first used."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that gives the command to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn", "dask": '"dask[array,distributed]"'}.get(extra, module.split(".")[0])
        raise ImportError(
            f'{purpose} needs the {extra} extra: pip install {package} (or, in a checkout, pip install ".[{extra}]")'
        ) from error
