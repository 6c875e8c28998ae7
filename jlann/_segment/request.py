"""What a caller asks of a search."""

from typing import Any, NamedTuple

from jlann._base import inputs
from jlann._fitting.options import MAX_K, Options

DEFAULT_RECALL = 0.95


class Request(NamedTuple):
    k: int
    recall: float
    probes: int | None = None
    delta: float | None = None

    @staticmethod
    def checked(options: Options, k: Any, recall: Any, probes: Any = None, delta: Any = None) -> "Request":
        k, recall = inputs.integer("k", k, 1, MAX_K), inputs.real("recall", recall)
        if not 0 < recall <= 1:
            raise ValueError(f"recall must be above 0 and at most 1, not {recall}")
        if (recall != DEFAULT_RECALL) + (probes is not None) + (delta is not None) > 1:
            raise ValueError("give only one of recall, probes and delta")
        if delta is not None:
            delta = inputs.real("delta", delta)
            if not 0 < delta < 1:
                raise ValueError(f"delta must be between 0 and 1, not {delta}")
            if options.buckets != "simhash":
                raise ValueError(
                    "delta needs random hyperplanes, which fitted buckets do not have: "
                    'build the index with buckets="simhash" and, for the proof to apply, projection="gaussian"'
                )
        return Request(k, recall, None if probes is None else inputs.integer("probes", probes, 1, 2**63), delta)
