"""What randomised residuals give on average, so that a statistic of them owes nothing to the seed.

A discrete or censored value stands for a stretch of the normal law, and its randomised residual is
a draw from that stretch. Here each function of that draw is replaced by its mean.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array

NARROW = 1e-7  # a stretch with less mass is taken as a point, as its two ends differ by rounding
LEAST_TAIL = 1e-15  # 1 less this is still below 1 as a float
_PEAK = (2 * np.pi) ** -0.5  # of the normal density

# The distribution function is read at these normal scores. Values past them are for `outliers`.
_GRID_STEP = 0.125
_GRID = np.arange(-4, 4 + _GRID_STEP, _GRID_STEP)


class _End(NamedTuple):
    """One end of each stretch."""

    level: Array  # the normal distribution function there
    score: Array
    height: Array  # the normal density there, over the stretch's mass


class Distribution(NamedTuple):
    """The mean empirical distribution function of each data set, on a grid of quantiles."""

    levels: Array
    widths: Array  # the mass of the normal law about each level
    gaps: Array  # of shape (data sets, levels): the function, less the level


class Averaged:
    """Stretches that end at `upper` and hold `mass`, both of shape (data sets, values).

    `points` has a normal score for each value whose mass is under `NARROW`, in their order.
    """

    def __init__(self, upper: Array, mass: Array, points: Array) -> None:
        self._point_places = np.nonzero(mass < NARROW)
        self._points = points
        mass = np.maximum(mass, NARROW)
        self._per_mass = 1 / mass
        self._low = self._end(upper - mass)
        self._high = self._end(upper)

    def _end(self, level: Array) -> _End:
        score = scipy.special.ndtri(level.clip(LEAST_TAIL, 1 - LEAST_TAIL))
        height = np.exp(-0.5 * score * score)
        height *= _PEAK * self._per_mass
        score[self._point_places] = self._points
        height[self._point_places] = 0
        return _End(level, score, height)

    @cached_property
    def means(self) -> Array:
        means = self._low.height - self._high.height
        means[self._point_places] = self._points
        return means

    @cached_property
    def sizes(self) -> Array:
        """The mean of each absolute residual."""
        low = self._low
        high = self._high
        holds_zero = (low.score < 0) & (high.score > 0)
        about_zero = 2 * _PEAK * self._per_mass - low.height - high.height
        return np.where(holds_zero, about_zero, np.abs(self.means))

    @cached_property
    def moments(self) -> Array:
        """The mean of each data set's first four powers, with shape (4, data sets)."""
        count = self._per_mass.shape[1]
        sets = self._point_places[0]
        stretches = count - np.bincount(sets, minlength=len(self._per_mass))
        # By parts: E Zᵏ is (k - 1) E Zᵏ⁻², plus the fall in zᵏ⁻¹ times the height.
        first, second, third, fourth = _power_sums(self._low) - _power_sums(self._high)
        second = second + stretches
        sums = np.array([first, second, third + 2 * first, fourth + 3 * second])
        for power, row in enumerate(sums, 1):
            row += np.bincount(sets, self._points**power, len(row))
        return sums / count

    @cached_property
    def distribution(self) -> Distribution:
        """Each stretch adds a ramp from 0 to 1, as in Czado, Gneiting and Held (2009)."""
        levels = scipy.special.ndtr(_GRID)
        ramps = self._rises_from(self._low, levels) - self._rises_from(self._high, levels)
        widths = _GRID_STEP * _PEAK * np.exp(-0.5 * _GRID**2)
        return Distribution(levels, widths, ramps / self._per_mass.shape[1] - levels)

    def _rises_from(self, end: _End, levels: Array) -> Array:
        """At each level, the sum of the lines from this end that rise by 1 over the mass."""
        sets = len(end.score)
        bins = len(_GRID) + 1
        first_above = ((end.score - _GRID[0]) / _GRID_STEP + 1).clip(0, bins - 1).astype(np.intp)
        first_above += bins * np.arange(sets)[:, None]

        def up_to_each_level(weights: Array) -> Array:
            sums = np.bincount(first_above.ravel(), weights.ravel(), sets * bins)
            return sums.reshape(sets, bins).cumsum(axis=1)[:, :-1]

        slopes = up_to_each_level(self._per_mass)
        return slopes * levels - up_to_each_level(self._per_mass * end.level)


def _power_sums(end: _End) -> Array:
    """For each data set, the sums of the height times the powers 0 to 3 of the score."""
    linear = end.height * end.score
    square = linear * end.score
    sums = [part.sum(axis=1) for part in (end.height, linear, square)]
    return np.array([*sums, np.vecdot(square, end.score)])
