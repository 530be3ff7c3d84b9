"""Statistics as named functions of a `Sample`, and their evaluation on data sets."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss.stats._fit import Fit, Sample

ALTERNATIVES = ("greater", "less", "two-sided")

_VALUES_A_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Statistic:
    """A statistic that may use the fitted model. Large values count against the model.

    Attributes:
        function: Takes a `Sample` and returns one number for each of its data sets.
        name: The name in tables and plots.
    """

    function: Callable[[Sample], Any]
    name: str

    def __repr__(self) -> str:
        return f"Statistic({self.name!r})"


def statistic(function: Callable[[Sample], Any]) -> Statistic:
    """Mark a function of a `Sample` as a statistic that depends on θ̂."""
    return Statistic(function, name_of(function))


def name_of(function: Any) -> str:
    name = str(getattr(function, "__name__", "T"))
    return "T" if name == "<lambda>" else name


def _numbers(name: str, result: Any, shape: tuple[int, ...]) -> Array:
    values = np.asarray(result)
    if values.dtype.kind not in "biuf" and not isinstance(result, numbers.Real):
        raise TypeError(f"The statistic {name} must return a real number, not {result!r}.")
    if values.size != np.prod(shape) or (shape and values.shape[:1] != shape):
        wanted = f"one number for each of {shape[0]} data sets" if shape else "one number"
        raise ValueError(
            f"The statistic {name} must return {wanted}, and returned an array of shape "
            f"{values.shape}. Reduce it to a scalar, as with max or sum"
            + (", along every axis but the first." if shape else ".")
        )
    return values.astype(float).reshape(shape)


def from_function(function: Callable[[Any], Any], vectorized: bool, name: str) -> Statistic:
    """A user's function of the data. It gets arrays of its own, so it may write to them."""

    def evaluate(sample: Sample) -> Any:
        values = sample.values
        if vectorized:
            return function(values)
        if isinstance(values, dict):
            values = [
                dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)
            ]
        return np.array([_numbers(name, function(one), ()) for one in values])

    return Statistic(evaluate, name)


def evaluate(statistics: Sequence[Statistic], fit: Fit, x: Array, seed: int, what: str) -> Array:
    """Each statistic on each row of `x`, which are "the data" or "a copy"."""
    size, columns = max(1, _VALUES_A_BATCH // x.shape[1]), []
    for start in range(0, len(x), size):
        batch = x[start : start + size]
        sample = Sample(fit, batch, stream(seed, what, start))
        columns.append([_numbers(s.name, s.function(sample), (len(batch),)) for s in statistics])
    values = np.concatenate(columns, axis=1)
    for one, row in zip(statistics, values, strict=True):
        if np.isnan(row).any():
            raise ValueError(
                f"The statistic {one.name} returned NaN on {what}. It must give a number for "
                "every data set that the model can produce."
            )
    return values
