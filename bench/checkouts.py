"""Two versions of jlann in one run: each lives in a process of its own, and they take turns."""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Call = Callable[..., Any]  # runs a function, with these arguments, where `import jlann` gives one version


@contextmanager
def version_in(checkout: Path) -> Iterator[Call]:
    if not (checkout / "jlann").is_dir():
        raise ValueError(f"{checkout} is not a checkout of jlann: `git worktree add FOLDER COMMIT` makes one")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jlann").symlink_to(checkout.resolve() / "jlann")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            sys.path.insert(0, folder)  # which the new process inherits
            try:
                process.submit(int).result()
            finally:
                sys.path.remove(folder)
            yield lambda function, *arguments: process.submit(function, *arguments).result()
