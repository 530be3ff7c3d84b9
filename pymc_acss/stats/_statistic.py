"""Statistics as named functions of a `Sample`, and their evaluation on data sets."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._design.frame import Column
from pymc_acss.stats._fit import Fit, Sample

ALTERNATIVES = ("greater", "less", "two-sided")

_VALUES_A_BATCH = 2**18
Watcher = Callable[[Sample], None]


@dataclass(frozen=True, eq=False)
class Statistic:
    """A statistic that may use the fitted model. Large values count against the model.

    Attributes:
        function: Takes a `Sample` and returns one number for each of its data sets.
        name: The name in tables and plots.
    """

    function: Callable[[Sample], Any]
    name: str
    _variable: str = ""  # the one that it is about, if not all of the observed ones
    _where: Callable[[Sample], Any] | None = None  # for each data set, a label for what stands out
    _family: str = "rows"  # or "effects" or "covariates": each has a share of the level
    _kind: str = ""  # which of the built-in statistics it is, whatever its name
    _column: Column | None = None  # the covariate that it looks along

    def __repr__(self) -> str:
        return f"Statistic({self.name!r})"


def statistic(function: Callable[[Sample], Any]) -> Statistic:
    """Mark a function of a `Sample` as a statistic that depends on θ̂."""
    return Statistic(function, name_of(function))


def built_in(function: Callable[[Sample], Any]) -> Statistic:
    return Statistic(function, function.__name__, _kind=function.__name__)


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


def evaluate(
    statistics: Sequence[Statistic],
    fit: Fit,
    x: Array,
    copies: Any,
    seed: int,
    watch: Watcher | None = None,
) -> Array:
    """A row for each statistic: its value on the data `x`, and then on each copy.

    The data take a random place among the copies. So p stays valid even if a vectorized statistic
    lets the data sets of a batch affect each other.
    """
    size, rng = max(1, _VALUES_A_BATCH * fit.batching // len(x)), stream(seed, "statistics")
    order = np.insert(np.arange(1, len(copies) + 1), rng.integers(len(copies) + 1), 0)
    values, done = np.empty((len(statistics), len(order))), 0
    for start in range(0, len(order), size):
        which = order[start : start + size]
        batch = copies[done : (done := max(done, int(which.max())))]
        for place in np.flatnonzero(which == 0):
            batch = np.insert(batch, place, x, axis=0)
        sample = fit.sample(batch, which, rng)
        values[:, which] = [_numbers(s.name, s.function(sample), (len(batch),)) for s in statistics]
        if watch is not None:
            watch(sample)
    for one, row in zip(statistics, values, strict=True):
        if np.isnan(row).any():
            raise ValueError(
                f"The statistic {one.name} returned NaN on "
                f"{'the data' if np.isnan(row[0]) else 'a copy'}. It must give a number for "
                "every data set that the model can produce."
            )
    return values
