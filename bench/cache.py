"""The peers' built indexes, kept on disk because they take minutes to build."""

import hashlib
import json
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bench.contenders.base import Contender
from bench.dataset import data_dir


class Entry:
    """One build's folder, named by the rows, the build options and the peer's version.

    Sets that have the same rows and metric therefore share it. It holds `index/`, `build.json` and notes such as the
    settings already swept.
    """

    def __init__(self, contender: Contender) -> None:
        self.contender = contender
        saved = {name: value for name, value in contender.options.items() if name not in contender.load_options}
        key = json.dumps([contender.data.fingerprint, contender.version(), saved], sort_keys=True)
        self.folder = data_dir() / "peers" / f"{contender.name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"

    def exists(self) -> bool:
        return self.folder.exists()

    def build(self, threads: int) -> None:
        """Build and save. The folder appears only when it is whole."""
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder.parent, suffix=".part") as scratch:
            draft = Path(scratch, "entry")
            (draft / "index").mkdir(parents=True)
            facts = timed_build(self.contender, threads, draft / "index")
            (draft / "build.json").write_text(json.dumps({"set": self.contender.data.name, **facts}, indent=1))
            shutil.rmtree(self.folder, ignore_errors=True)
            draft.rename(self.folder)

    def load(self) -> None:
        if self.contender.index is None:
            self.contender.load(self.folder / "index")

    def ready(self, threads: int) -> Contender:
        """The contender with its index loaded, which is first built if need be."""
        if not self.exists():
            self.build(threads)
        self.load()
        return self.contender

    def facts(self) -> dict[str, Any]:
        """What the build took, and the size of the index as this contender loads it."""
        size = self.contender.size(self.folder / "index")
        return {**self.read("build"), "options": self.contender.options, "bytes": size}

    def read(self, note: str) -> Any:
        path = self.folder / f"{note}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def write(self, note: str, value: Any) -> None:
        draft = self.folder / f"{note}.{os.getpid()}.part"
        draft.write_text(json.dumps(value))
        draft.replace(self.folder / f"{note}.json")


def timed_build(contender: Contender, threads: int, folder: Path) -> dict[str, Any]:
    """Build, save into `folder`, and say what that took."""
    if contender.takes_peer_rows:
        _ = contender.data.peer_rows  # normalising is not charged to a peer
    with threadpool_limits(threads):
        start, cpu_start = time.perf_counter(), time.process_time()
        contender.build(threads)
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        contender.tune()
        tuning_seconds = time.perf_counter() - start - seconds
    contender.save(folder)
    return {
        "options": contender.options,
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "tuning_seconds": tuning_seconds,
        "threads": threads,
        "bytes": contender.size(folder),
    }
