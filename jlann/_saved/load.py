"""Opening a saved index of any type."""

from typing import Any

from jlann._file import container
from jlann._index import Index


def load(path: container.PathLike, mmap: bool = True) -> Any:
    """Open a saved index.

    It is memory-mapped, and all but its vectors and codes is checked. `mmap=False` reads it in and checks every byte.
    Raises `IndexFileError` for a file that is damaged, foreign or too new.
    """
    return _open(container.read(path, mapped=mmap, check_all=not mmap))


def verify(path: container.PathLike) -> Any:
    """Check every byte of a saved index without holding it in memory, and open it."""
    return _open(container.read(path, mapped=True, check_all=True))


def _open(contents: container.Contents) -> Any:
    kind = contents.fact("type", str)
    if kind == "MultiVectorIndex":
        from jlann._multivector import MultiVectorIndex

        return MultiVectorIndex._loaded(contents)
    contents.require(kind == "Index", "its type of index is unknown")
    return Index._loaded(contents)
