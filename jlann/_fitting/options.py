"""An index's options, and its limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._stages.common.metric import CODES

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
    links: bool | None = None
    description: str = ""

    @staticmethod
    def checked(
        dim: Any,
        metric: Any,
        projection: Any,
        reduce_to: Any,
        buckets: Any,
        storage: Any,
        seed: Any,
        links: Any = None,
        description: Any = "",
    ) -> "Options":
        if not (isinstance(projection, str) and projection == "auto"):
            from jlann.projections import NAMES

            projection = inputs.choice("projection", projection, ["auto", *NAMES])
        if not (links is None or isinstance(links, bool | np.bool_)):
            raise TypeError(f"links must be True, False or None, not {links!r}")
        if not isinstance(description, str):
            raise TypeError(f"description must be a string, not {inputs.brief(description)}")
        return Options(
            inputs.integer("the dimension", dim, 1, MAX_SPARSE_DIM),
            inputs.metric_name(metric),
            projection,
            None if reduce_to is None else inputs.integer("reduce_to", reduce_to, 1, MAX_REDUCE_TO),
            inputs.choice("buckets", buckets, ["fitted", "simhash"]),
            inputs.choice("storage", storage, ["auto", "float16", "int8"]),
            inputs.integer("seed", seed, 0, 2**64 - 1),
            None if links is None else bool(links),
            str(description),
        )

    @property
    def metric_code(self) -> int:
        return CODES[self.metric]
