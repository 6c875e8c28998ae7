"""Checks and conversions of what callers pass in."""

import re
import reprlib
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

BINARY_METRICS = ("hamming", "jaccard")
METRICS = ("cosine", "l2", "ip", *BINARY_METRICS)
STORAGES = ("auto", "float16", "int8", "4bit", "2bit", "1bit")
_METRIC_ALIASES = {"angular": "cosine", "euclidean": "l2", "dot": "ip", "tanimoto": "jaccard"}
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxstring, _BRIEF.maxother = 4, 60, 60


class RowError(ValueError):
    """A fault in one row. Whoever knows where the rows came from can name the file instead."""

    def __init__(self, what: str, row: int, fault: str) -> None:
        super().__init__(what, row, fault)
        self.what, self.row, self.fault = what, row, fault

    def __str__(self) -> str:
        return f"{self.what}, row {self.row}: {self.fault}"


class FieldError(RowError):
    """A value that a field cannot take."""

    @classmethod
    def of(cls, name: str, row: Any, fault: str) -> "FieldError":
        return cls(f"the field {name!r}", int(row), fault)


class FieldTypeError(FieldError, TypeError):
    pass


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def brief(value: Any) -> str:
    """A value as a message shows it, however long or deeply nested it is."""
    return _BRIEF.repr(value)[:60]


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = int(value)
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be {allowed}, not {number}")
    return number


def real(name: str, value: Any) -> float:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if value != value:
        raise ValueError(f"{name} must be a number, not NaN")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None


def size(name: str, value: Any) -> int:
    """Bytes, from a number of them or a text such as "2GB" or "1.5 GiB"."""
    fault = f'{name} must be a number of bytes, or a size such as "500MB" or "2GiB", not {brief(value)}'
    if isinstance(value, str):
        if not (found := re.fullmatch(r"(\d{1,20}\.?\d*)\s*(?:([kmgt])(i?))?b?", value.strip().lower(), re.ASCII)):
            raise ValueError(fault)
        value = Decimal(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    elif isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(fault)
    if not 1 <= value < 2**63:
        raise ValueError(fault)
    return int(value)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """One of `known`, given in any letter case and with any spaces around it."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {value!r}")
    if value.strip().lower() not in (known := list(known)):
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(known)}")
    return value.strip().lower()


def metric_name(metric: Any) -> str:
    name = choice("metric", metric, [*METRICS, *_METRIC_ALIASES])
    return _METRIC_ALIASES.get(name, name)


def is_a(value: Any, module: str, name: str) -> bool:
    """Whether it is of a class of some optional library, which nobody has an instance of without having imported it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(x: Any) -> bool:
    scipy_sparse = sys.modules.get("scipy.sparse")  # nobody has a sparse matrix without having imported it
    return scipy_sparse is not None and scipy_sparse.issparse(x)


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "fiub" or _is_narrow_float(dtype)


def _is_narrow_float(dtype: Any) -> bool:
    """bfloat16 and the 8-bit floats, of ml_dtypes (which JAX and TensorFlow use) or of PyTorch."""
    return str(dtype).removeprefix("torch.").startswith(("bfloat16", "float8"))


def _widened(x: Any) -> Any:
    """numpy cannot take a tensor of a type that it lacks."""
    return x.float() if hasattr(type(x), "float") and _is_narrow_float(getattr(x, "dtype", None)) else x


def numbers(x: Any, what: str) -> np.ndarray:
    """Any array-like as a numeric array of its own type and shape, not copied if it need not be."""
    if hasattr(x, "mask") and isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(np.float64), np.nan)
    try:
        array = np.asarray(_widened(x))
    except (ValueError, TypeError):
        if not isinstance(x, Sequence):
            raise
        array = np.fromiter((np.asarray(_widened(row)) if hasattr(row, "dtype") else row for row in x), object, len(x))
    if array.dtype == object and array.ndim == 1 and len(array) and not isinstance(array[0], Real | str | None):
        shapes = [np.shape(row) for row in array]  # rows one by one: ragged, or a data frame's column of lists
        for row, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise RowError(what, row, f"shape {shape}, but row 0 has shape {shapes[0]}")
        array = np.array(array.tolist())
    if array.dtype == object and array.ndim and all(isinstance(item, Real | None) for item in array.flat):
        array = array.astype(np.float64)  # None becomes NaN, which is refused with its row
    if array.dtype.isbuiltin != 1 and _is_narrow_float(array.dtype):
        array = array.astype(np.float32)
    if array.dtype.kind not in "fiub":
        found = "strings" if array.dtype.kind in "US" else f"{array.dtype} values"
        raise TypeError(f"{what} must be real numbers of shape (rows, dimension), not {found} of shape {array.shape}")
    return array


def check_shape(shape: tuple[int, ...], dim: int | None, what: str) -> None:
    """Refuse all but one row or rows, of dimension `dim` if that is given."""
    if len(shape) not in (1, 2) or shape[-1] == 0 or dim not in (None, shape[-1]):
        width = dim or "dimension"
        raise ValueError(f"{what} have shape {tuple(shape)}, but must have shape (rows, {width}) or ({width},)")


def finite_floats(array: np.ndarray, what: str, first_row: int = 0) -> np.ndarray:
    """Numeric rows as C-contiguous float32, refusing NaN, infinity and what float32 cannot hold."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.ascontiguousarray(array, np.float32)
    if array.dtype.kind == "f" and not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise RowError(what, first_row + int(row), _not_finite(array[row, column], column))
    return rows


def _not_finite(value: Any, column: Any) -> str:
    return f"{value} in column {column} is {'too large for float32' if np.isfinite(value) else 'not a finite number'}"


def as_rows(x: Any, dim: int | None = None, what: str = "vectors") -> tuple[Any, bool]:
    """Checked float32 rows, as a C-contiguous array or a canonical CSR array, and whether `x` was one 1-D row.

    The result may share memory with `x`, and must not be written to.
    """
    if type(x) is np.ndarray and x.shape == (dim,) and x.dtype == np.float32 and np.isfinite(x).all():
        return np.ascontiguousarray(x)[
            None
        ], True  # the usual query, whose search is little longer than the steps below
    array = x if is_sparse(x) else numbers(x, what)
    if array.shape == (0,) and dim:
        array = array.reshape(0, dim)
    check_shape(array.shape, dim, what)
    rows = array.reshape(1, -1) if array.ndim == 1 else array
    return _canonical_csr(rows, what) if is_sparse(x) else finite_floats(rows, what), array.ndim == 1


def _canonical_csr(x: Any, what: str) -> Any:
    if x.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be real numbers, not {x.dtype} values")
    rows = sys.modules["scipy.sparse"].csr_array(x)
    rows.check_format(full_check=True)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(rows.data, np.float32)
    if not np.isfinite(values).all():
        at = np.flatnonzero(~np.isfinite(values))[0]
        row = int(np.searchsorted(rows.indptr, at, "right")) - 1
        raise RowError(what, row, _not_finite(rows.data[at], rows.indices[at]))
    rows.data = values
    return rows


def is_whole(number: Decimal) -> bool:
    """One with more digits than Arrow's decimals have does not count: 1E+999999 is slow to make an int of."""
    return number.is_finite() and number.adjusted() < 76 and number == number.to_integral_value()
