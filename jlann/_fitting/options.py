"""An index's options, and its limits."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jlann._base import bits, inputs
from jlann._stages.common.metric import CODES
from jlann._stages.common.rounded import PLANES

MAX_ROWS = MAX_K = MAX_SPARSE_DIM = 2**31 - 1
MAX_DENSE_DIM = 65_536
MAX_REDUCE_TO = 4096  # the scan adds up 16-bit sums
MAX_KEYWORD_FIELDS = 16  # a posting has a bit for each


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
    keywords: tuple[str, ...] = ()
    language: str | None = None
    packed: bool = False
    memory: int | None = None  # bytes

    def __post_init__(self) -> None:
        if self.packed and not self.is_binary:
            raise ValueError(f'packed=True is for bits, under metric="hamming" or metric="jaccard", not {self.metric}')
        if self.is_binary and self.storage != "auto":
            raise ValueError(f'storage="{self.storage}" is for numbers: under {self.metric} a row is kept as its bits')
        if self.is_small and self.dim > MAX_REDUCE_TO:
            raise ValueError(f'storage="{self.storage}" takes up to {MAX_REDUCE_TO:,} dimensions, not {self.dim:,}')
        if self.is_binary and self.links:
            raise ValueError(
                f"links are for numbers: under {self.metric} it is quicker to scan the rows of more buckets"
            )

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
        keywords: Any = None,
        language: Any = None,
        packed: Any = False,
        memory: Any = None,
    ) -> "Options":
        if not (isinstance(projection, str) and projection == "auto"):
            from jlann.projections import NAMES

            projection = inputs.choice("projection", projection, ["auto", *NAMES])
        if not (links is None or isinstance(links, bool | np.bool_)):
            raise TypeError(f"links must be True, False or None, not {links!r}")
        if not isinstance(packed, bool | np.bool_):
            raise TypeError(f"packed must be True or False, not {inputs.brief(packed)}")
        if not isinstance(description, str):
            raise TypeError(f"description must be a string, not {inputs.brief(description)}")
        return Options(
            inputs.integer("the dimension", dim, 1, MAX_SPARSE_DIM),
            inputs.metric_name(metric),
            projection,
            None if reduce_to is None else inputs.integer("reduce_to", reduce_to, 1, MAX_REDUCE_TO),
            inputs.choice("buckets", buckets, ["fitted", "simhash"]),
            inputs.choice("storage", storage, inputs.STORAGES),
            inputs.integer("seed", seed, 0, 2**64 - 1),
            None if links is None else bool(links),
            str(description),
            *_checked_keywords(keywords, language),
            bool(packed),
            None if memory is None else inputs.size("memory", memory),
        )

    def info(self) -> dict[str, Any]:
        return {**asdict(self), "keywords": list(self.keywords)}

    @property
    def width(self) -> int:
        """The numbers in a row as it comes and goes."""
        return (self.dim + 7) // 8 if self.packed else self.dim

    def checked_queries(self, queries: Any) -> tuple[Any, bool]:
        """As `inputs.as_rows` gives them. Under a binary metric each number is 0 or 1."""
        if self.is_binary:
            return bits.as_bit_rows(queries, self.dim, self.packed, "queries")
        return inputs.as_rows(queries, self.dim, "queries")

    @property
    def is_binary(self) -> bool:
        return self.metric in inputs.BINARY_METRICS

    @property
    def is_small(self) -> bool:
        return self.storage in PLANES

    @property
    def has_default_codes(self) -> bool:
        return (self.buckets, self.projection, self.reduce_to) == ("fitted", "auto", None)

    @property
    def metric_code(self) -> int:
        return CODES[self.metric]


def _checked_keywords(keywords: Any, language: Any) -> tuple[tuple[str, ...], str | None]:
    given = [] if keywords is None else [keywords] if isinstance(keywords, str) else keywords
    given = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(name, str) for name in given):
        raise TypeError(f"keywords must be the names of text fields, not {inputs.brief(keywords)}")
    if len(names := tuple(dict.fromkeys(map(str, given)))) > MAX_KEYWORD_FIELDS:
        raise ValueError(f"keywords may name up to {MAX_KEYWORD_FIELDS} fields, not {len(names):,}")
    if not isinstance(language, str | None):
        raise TypeError(f"language must be a name such as 'english', or None, not {inputs.brief(language)}")
    if language is not None and not names:
        raise ValueError("language is for stemming keywords, so it needs keywords to name the text fields")
    return names, language and language.strip().lower()
