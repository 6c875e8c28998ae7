"""Download a file so that it is either whole or absent."""

import http.client
import os
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` if the block succeeds, and is removed if it does not."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def download(url: str, path: Path, *, check: Callable[[Path], object] | None = None) -> None:
    """Fetch `url` with a progress bar. `check` sees the finished draft, and refuses it by raising OSError."""
    request = urllib.request.Request(url, headers={"User-Agent": "jlann-bench"})
    try:
        with drafted(path) as draft:
            with urllib.request.urlopen(request, timeout=60) as response, draft.open("wb") as file:
                promised = int(response.headers.get("Content-Length") or 0) or None
                with tqdm(desc=path.name, total=promised, unit="B", unit_scale=True, disable=None) as bar:
                    while chunk := response.read(1 << 20):
                        bar.update(file.write(chunk))
                if promised not in (None, file.tell()):
                    raise OSError(f"it ended after {file.tell():,} of {promised:,} bytes")
            if check:
                check(draft)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"could not download {url}: {error}") from error
