"""What every construction shares."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


class Projection:
    """A random linear map P from `dim` to `reduce_to` dimensions, scaled so that E‖Px‖² = ‖x‖².

    Get one from `jlann.projections.make`.
    """

    name: ClassVar[str]

    def __init__(self, dim: int, reduce_to: int, arrays: Mapping[str, np.ndarray]) -> None:
        self.dim = dim
        self.reduce_to = reduce_to
        self._state = dict(arrays)

    def transform(self, x: Any) -> np.ndarray:
        """Project one row (1-D) or many (2-D, dense or scipy.sparse) to dense float32."""
        from jlann import _inputs

        rows, single = _inputs.queries(x, self.dim)
        projected = self._apply(rows)
        return projected[0] if single else projected

    def _apply(self, rows: Any) -> np.ndarray:
        """Project trusted rows: C-contiguous 2-D float32, or canonical CSR. Thread-safe."""
        raise NotImplementedError

    def _arrays(self) -> dict[str, np.ndarray]:
        """The whole state, as plain numeric arrays."""
        return dict(self._state)

    def __repr__(self) -> str:
        return f"<{self.name} projection, {self.dim} -> {self.reduce_to}>"
