"""What a comparison asks of an index."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bench.dataset import Dataset, unit

Search = Callable[[np.ndarray], np.ndarray]
Setting = dict[str, Any]


class Knob(NamedTuple):
    """Every value that a search setting may take, cheapest first, and where a sweep starts."""

    values: Sequence[float]
    start: float


def geometric(low: int, high: int, start: int, ratio: float = 1.45) -> Knob:
    """Whole numbers from low to high, each about `ratio` times the last."""
    values = [min(low, high)]
    while values[-1] < high:
        values.append(min(high, max(values[-1] + 1, round(values[-1] * ratio))))
    return Knob(values, min(values, key=lambda value: abs(value - start)))


class Contender(ABC):
    """One build of one index. Several builds may share a name, and then share one curve."""

    name: ClassVar[str]
    package: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]] = ("cosine", "l2", "ip")
    min_dim: ClassVar[int] = 1
    cached: ClassVar[bool] = True  # whether the built index is kept between runs
    takes_peer_rows: ClassVar[bool] = True
    scans_all: ClassVar[bool] = False  # slow, so recall comes from batch calls and few queries are timed
    load_options: ClassVar[tuple[str, ...]] = ()  # builds that differ only in these options share one saved index
    plain: ClassVar[Setting | None] = None  # the setting of one who wants a recall of 0.95 and tunes nothing

    def __init__(self, data: Dataset, **options: Any) -> None:
        self.data, self.options = data, options
        self.rows, self.dim = data.train.shape
        self.index: Any = None

    @classmethod
    @abstractmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """The build options worth trying on this set."""

    @abstractmethod
    def build(self, threads: int) -> None: ...

    @abstractmethod
    def save(self, folder: Path) -> None: ...

    @abstractmethod
    def load(self, folder: Path) -> None: ...

    @abstractmethod
    def knobs(self, k: int) -> dict[str, Knob]: ...

    @abstractmethod
    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        """A function from prepared queries to their ids. It holds until the next `batch` or `single`."""

    def warm_up(self) -> None:  # noqa: B027
        """Pay any cost that only a process's first build has."""

    def tune(self) -> None:  # noqa: B027
        """Fit a built index to the set's `learn` queries, if it has any and the index has a way to."""

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        """The leanest function from one item of `split` to its ids."""
        return self.batch(k, threads, **setting)

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        """Queries as the index takes them. This is not timed, which favours the peers."""
        return unit(queries) if self.data.metric == "cosine" else queries

    def split(self, queries: np.ndarray) -> list[np.ndarray]:
        return list(self.prepare(queries))

    def size(self, folder: Path) -> int:
        """Bytes that a search needs, vectors included, given the saved index."""
        return sum(path.stat().st_size for path in folder.iterdir())

    def vector_bytes(self) -> int:
        """How much of `size` is the stored vectors."""
        return self.data.train.nbytes

    @classmethod
    def version(cls) -> str | None:
        try:
            return version(cls.package)
        except PackageNotFoundError:
            return None

    @classmethod
    def obstacle(cls, data: Dataset) -> str | None:
        """Why this index cannot run here, if it cannot."""
        if data.metric not in cls.metrics:
            return f"has no {data.metric} distance"
        if cls.version() is None:
            return f"not installed (pip install {cls.package})"
        if data.train.shape[1] < cls.min_dim:
            return f"needs {cls.min_dim} dimensions or more"
        return None


def list_count(data: Dataset) -> int:
    """Lists of an inverted file: the power of two nearest to 2√n."""
    return 2 ** round(math.log2(2 * math.sqrt(len(data.train))))


def sample(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if count >= len(rows) else rows[np.sort(np.random.default_rng(0).choice(len(rows), count, False))]
