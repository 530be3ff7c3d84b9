"""Statistics as named functions of a `Sample`, and their evaluation on data sets."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss.stats._sample import Sample

if TYPE_CHECKING:
    from pymc_acss.stats._kind import About

ALTERNATIVES = ("greater", "less", "two-sided")

_VALUES_A_BATCH = 2**18  # so that a batch's arrays stay in the processor's cache
_LOOP_BATCHING = 16  # a loop in the model costs much the same for any batch, so it gets large ones

Watcher = Callable[[Batch], None]


@dataclass(frozen=True, eq=False)
class Statistic:
    """A statistic that may use the fitted model. Large values count against the model.

    Attributes
    ----------
    function : callable
        Takes a `Sample` and returns one number for each of its data sets.
    name : str
        The name in tables and plots.
    """

    function: Callable[[Sample], Any]
    name: str
    _about: "About | None" = None  # for a built-in one: its kind, and what it is applied to

    def __repr__(self) -> str:
        return f"Statistic({self.name!r})"


def statistic(function: Callable[[Sample], Any]) -> Statistic:
    """Mark a function of a `Sample` as a statistic that depends on θ̂.

    Parameters
    ----------
    function : callable
        Takes a `Sample` and returns one number for each of its data sets.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import pymc_acss as pm_acss
    >>> @pm_acss.stats.statistic
    ... def largest_ratio(sample):
    ...     return (sample.values / sample.fitted).max(axis=1)
    >>> largest_ratio
    Statistic('largest_ratio')
    """
    return Statistic(function, name_of(function))


def of_batches(function: Callable[[Batch], Any], name: str, about: Any = None) -> Statistic:
    """A statistic of our own, which reads more than a `Sample` shows."""
    return Statistic(lambda sample: function(sample._batch), name, about)


def name_of(function: Any) -> str:
    name = str(getattr(function, "__name__", "T"))
    return "T" if name == "<lambda>" else name


def _numbers(name: str, result: Any, shape: tuple[int, ...]) -> Array:
    """What a statistic returned, as floats of this shape."""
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

    def on_sample(sample: Sample) -> Any:
        values = sample.values
        if vectorized:
            return function(values)
        if isinstance(values, dict):
            rows = zip(*values.values(), strict=True)
            values = [dict(zip(values, row, strict=True)) for row in rows]
        return np.array([_numbers(name, function(one), ()) for one in values])

    return Statistic(on_sample, name)


def _batch_size(fit: Fit, values: int) -> int:
    has_loop = any(tape.has_loop for tape in fit.likelihood.tapes)
    return max(1, _VALUES_A_BATCH * (_LOOP_BATCHING if has_loop else 1) // values)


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
    rng = stream(seed, "statistics")
    order = np.insert(np.arange(1, len(copies) + 1), rng.integers(len(copies) + 1), 0)
    values = np.empty((len(statistics), len(order)))
    size = _batch_size(fit, len(x))
    read = 0
    for start in range(0, len(order), size):
        which = order[start : start + size]
        count = int(np.count_nonzero(which))
        data_sets = copies[read : read + count]
        read += count
        if count < len(which):
            data_sets = np.insert(data_sets, which.argmin(), x, axis=0)
        batch = fit.batch(data_sets, which, rng)
        for row, one in zip(values, statistics, strict=True):
            row[which] = _numbers(one.name, one.function(Sample(batch)), (len(which),))
        if watch is not None:
            watch(batch)
    _refuse_nan(statistics, values)
    return values


def _refuse_nan(statistics: Sequence[Statistic], values: Array) -> None:
    for one, row in zip(statistics, values, strict=True):
        if np.isnan(row).any():
            raise ValueError(
                f"The statistic {one.name} returned NaN on "
                f"{'the data' if np.isnan(row[0]) else 'a copy'}. It must give a number for "
                "every data set that the model can produce."
            )
