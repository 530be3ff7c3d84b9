"""Data as users hold it, turned into float64 arrays with NaN for what is missing."""

import numbers
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._base import Array

NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, integers and floats
_TEXT_KINDS = "US"
_LARGEST_EXACT_COUNT = 2.0**53  # past this, float64 skips whole numbers


def position(index: Iterable[Any]) -> str:
    """An index in words: "position 7" or "position (4, 1)"."""
    entries = [int(i) for i in index]
    return f"position {entries[0] if len(entries) == 1 else tuple(entries)}"


def refuse_values(name: str, values: Array, bad: Array, problem: str) -> None:
    """Raise for the first value that the mask `bad` marks. `problem` ends the sentence."""
    if not bad.any():
        return
    index = tuple(np.argwhere(bad)[0])
    value = values[index] if values.dtype == object else values[index].tolist()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    raise ValueError(f"{name!r} has the value {value!r} at {position(index)}, {problem}")


def as_floats(name: str, data: Any) -> Array:
    """A new array; the user's own is never written to."""
    if isinstance(data, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(data)
        return np.where(hidden, np.nan, as_floats(name, data.filled(0)))
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name!r} is ragged: give every row the same length.") from error
    if values.dtype.kind in _TEXT_KINDS and not isinstance(data, np.ndarray):
        # One string in a list turns its numbers to text too, which hides the one at fault.
        values = np.asarray(data, dtype=object)
    if values.dtype.kind not in NUMERIC_KINDS:
        values = _numbers_or_nan(name, values.astype(object))
    return np.array(values, dtype=float)


def _numbers_or_nan(name: str, objects: Array) -> Array:
    """The objects with NaN for each kind of missing value. Raises if any other is no number."""
    missing = np.asarray(pd.isna(objects))
    numeric = np.vectorize(_is_number, otypes=[bool])(objects)
    problem = "which is not a number. Convert it, or mark it as missing with NaN."
    refuse_values(name, np.atleast_1d(objects), np.atleast_1d(~numeric & ~missing), problem)
    return np.where(missing, np.nan, objects)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_ | Decimal)


def check_values(name: str, values: Array, discrete: bool) -> None:
    """Raise for a value that no law of this kind could give. NaN passes, as a missing value."""
    values = np.atleast_1d(values)
    problem = "which is not finite. Remove it, or mark it as missing with NaN."
    refuse_values(name, values, np.isinf(values), problem)
    if discrete:
        problem = "but its law is discrete. Pass whole numbers, or use a continuous likelihood."
        refuse_values(name, values, np.abs(values - np.round(values)) > 0, problem)
        problem = "which is too large to count exactly (above 2**53). Rescale the data."
        refuse_values(name, values, np.abs(values) > _LARGEST_EXACT_COUNT, problem)


def fitted_to(values: Array, shape: tuple[int, ...]) -> Array | None:
    """The values in this shape, if they differ from it only by axes of length one."""
    same = [n for n in values.shape if n != 1] == [n for n in shape if n != 1]
    return values.reshape(shape) if same else None
