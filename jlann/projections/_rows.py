"""One view of dense and CSR rows, for the kernels whose cost follows the non-zeros."""

from typing import Any

import numpy as np

from jlann._simd import Longs, inline

_NO_COLUMNS = np.empty(0, np.int64)


def entries(rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(values, columns, starts) as in CSR. Dense rows list no columns: they have them all."""
    if isinstance(rows, np.ndarray):
        return rows.reshape(-1), _NO_COLUMNS, np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int64)
    return rows.data, np.ascontiguousarray(rows.indices, np.int64), np.ascontiguousarray(rows.indptr, np.int64)


@inline
def column_of(columns: Longs, at: int, row_start: int) -> int:
    """The column of `values[at]`."""
    return columns[at] if len(columns) else at - row_start
