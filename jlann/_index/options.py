"""An index's options, and its limits."""

from dataclasses import dataclass
from typing import Any

from jlann import _inputs
from jlann._stages.metric import CODES

MAX_ROWS = MAX_K = MAX_SPARSE_DIM = 2**31 - 1
MAX_DENSE_DIM = 65_536
MAX_REDUCE_TO = 4096  # the scan adds up 16-bit sums


@dataclass(frozen=True)
class Options:
    dim: int
    metric: str
    projection: str
    reduce_to: int | None
    buckets: str
    storage: str
    seed: int

    @staticmethod
    def checked(
        dim: Any, metric: Any, projection: Any, reduce_to: Any, buckets: Any, storage: Any, seed: Any
    ) -> "Options":
        if not (isinstance(projection, str) and projection == "auto"):
            from jlann.projections import NAMES

            projection = _inputs.choice("projection", projection, ["auto", *NAMES])
        return Options(
            _inputs.integer("the dimension", dim, 1, MAX_SPARSE_DIM),
            _inputs.metric_name(metric),
            projection,
            None if reduce_to is None else _inputs.integer("reduce_to", reduce_to, 1, MAX_REDUCE_TO),
            _inputs.choice("buckets", buckets, ["fitted", "simhash"]),
            _inputs.choice("storage", storage, ["auto", "float16", "int8"]),
            _inputs.integer("seed", seed, 0, 2**64 - 1),
        )

    @property
    def metric_code(self) -> int:
        return CODES[self.metric]
