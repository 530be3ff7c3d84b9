"""Continuous values that were recorded to a few digits.

Data from a continuous model never lie on a grid. So a rule that acts only on those that do leaves
a p-value as it was under that model, and keeps a few lost digits from rejecting it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_acss._base import Array, Rng

_LEAST_TIES = 0.03  # the share of values that repeat another; fewer change no statistic
_MOST_VALUES = 100_000  # are enough to find a step
_SMALL_GAPS = 0.1  # the quantile of the gaps between levels that is taken to be about one step
_UNDER_TWO_STEPS = 1.5
_TOLERANCE = 0.02  # in steps: how far a stored value may lie from its point of the grid
_MOSTLY = 0.7  # the share of gaps, or of values, that must be whole steps
_LEAST_LEVELS = 3
_DIGITS = 4
_SETS_FOR_SD = 100


def _some(values: Array) -> Array:
    return values[:: len(values) // _MOST_VALUES + 1]


def has_ties(values: Array) -> bool:
    some = _some(values)
    return len(some) - len(np.unique(some)) > _LEAST_TIES * len(some)


def noise_in(simulated: Array) -> float:
    """The usual sd of a value in (data sets, values), or in a series that of a step, if less."""
    few = simulated[:_SETS_FOR_SD, :_MOST_VALUES]
    steps = np.diff(few, axis=1) / np.sqrt(2) if few.shape[1] > 1 else few
    return float(min(np.median(one.std(axis=0)) for one in (few, steps)))


def grid_step(values: Array) -> float:
    """The step that values were rounded to, or 0 if too few of them tie to matter."""
    levels = np.unique(_some(values))
    if len(levels) < _LEAST_LEVELS or not has_ties(values):
        return 0.0
    gaps = np.diff(levels)
    step = np.median(gaps[gaps < _UNDER_TWO_STEPS * np.quantile(gaps, _SMALL_GAPS)])
    are_whole = np.abs(gaps / step - np.round(gaps / step)) < _TOLERANCE
    # The step itself is one of the gaps, and proves nothing.
    is_grid = are_whole.sum() - 1 >= _MOSTLY * (len(gaps) - 1)
    return float(f"{step:.{_DIGITS}g}") if is_grid else 0.0


@dataclass(frozen=True, eq=False)
class Grid:
    """One variable's rounded values.

    Attributes
    ----------
    entries, values
        Where they are in a data set, and what was recorded.
    offsets
        A draw of what rounding took from each.
    """

    step: float
    entries: Array
    values: Array
    offsets: Array

    def holds(self, x: Array) -> Array:
        """For each data set: whether most of its values are those that were recorded."""
        return (x[:, self.entries] == self.values).mean(axis=1) > _MOSTLY

    def spread(self, x: Array) -> None:
        """Move each recorded value to its draw, in place. A copy may have kept a few of them."""
        own = x[:, self.entries]
        x[:, self.entries] = own + self.offsets * (own == self.values)


def grid_of(x: Array, entries: Array, simulated: Array, rng: Rng) -> Grid | None:
    """`entries` are those of one variable that were recorded, and are at no point mass.

    No value is moved past all the `simulated` ones, where the law's range may end.
    """
    values = x[entries]
    step = grid_step(values)
    if not step:
        return None
    offsets = step * (rng.random(len(values)) - 0.5)
    offsets = np.where(values + offsets < simulated.min(), np.abs(offsets), offsets)
    offsets = np.where(values + offsets > simulated.max(), -np.abs(offsets), offsets)
    return Grid(step, entries, values, offsets)
