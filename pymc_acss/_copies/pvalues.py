"""P-values from the ranks of a statistic among the data and the copies.

`values` always holds the statistic on the data, and then on each copy.
"""

import numpy as np
import scipy

from pymc_acss._base import Array

# Values that differ by less than this share of their usual size differ by rounding, and must tie.
_ROUNDING = 1e-12
# The same for a value far above the usual size, as a share of its own.
_OWN_ROUNDING = 1e-13
# A statistic is fixed if the pinned gradient explains this share of its variance.
_EXPLAINED = 0.9
# Data sets to spare beyond the terms of that regression, so that a close fit is not chance.
_SPARE_SETS = 15
# Squares double the terms, so they are fitted only with this many data sets for each gradient.
_SETS_FOR_SQUARES = 10


def all_pvalues(values: Array, alternative: str) -> Array:
    """The p-value that each entry would get if it were the data. Ties count against rejection."""
    finite = np.isfinite(values)
    sizes = np.abs(values)
    usual = np.median(sizes[finite]) if finite.any() else 0.0
    tolerance = np.where(finite, np.maximum(_ROUNDING * usual, _OWN_ROUNDING * sizes), 0.0)

    ordered = np.sort(values)
    count = len(values)
    greater = (count - np.searchsorted(ordered, values - tolerance, "left")) / count
    less = np.searchsorted(ordered, values + tolerance, "right") / count
    if alternative == "two-sided":
        return np.minimum(1.0, 2 * np.minimum(greater, less))
    return greater if alternative == "greater" else less


def pvalue(values: Array, alternative: str) -> float:
    """The data's p-value."""
    return float(all_pvalues(values, alternative)[0])


def effect(observed: float, null: Array) -> float:
    """The observed value in standard deviations of the copies, or NaN if none is finite."""
    null = null[np.isfinite(null)]
    if not null.size:
        return np.nan
    gap = observed - null.mean()
    rounding = _ROUNDING * np.abs(null).max()
    if null.std() > rounding:
        return float(gap / null.std())
    return 0.0 if abs(gap) <= rounding else float(np.copysign(np.inf, gap))


def binomial_interval(count: int, total: int, level: float = 0.95) -> tuple[float, float]:
    """The Clopper-Pearson interval."""
    tail = (1 - level) / 2
    low = scipy.stats.beta.ppf(tail, count, total - count + 1) if count else 0.0
    high = scipy.stats.beta.isf(tail, count + 1, total - count) if count < total else 1.0
    return float(low), float(high)


def pvalue_interval(values: Array, alternative: str) -> tuple[float, float]:
    """A 95% interval for the p-value that endless copies from the same hub would give."""
    sides = ("greater", "less") if alternative == "two-sided" else (alternative,)
    one_sided = min(pvalue(values, side) for side in sides)
    copies_as_extreme = round(one_sided * len(values)) - 1
    low, high = binomial_interval(copies_as_extreme, len(values) - 1)
    return min(1.0, len(sides) * low), min(1.0, len(sides) * high)


def is_constant(values: Array) -> bool:
    """Whether finite values differ by rounding alone."""
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def is_fixed(values: Array, gradients: Array | None) -> bool:
    """Whether a statistic is constant, or a function of the gradient that conditioning pins.

    `gradients` has shape (data sets, parameters). The data and the copies enter alike, so
    dropping a fixed statistic keeps a test valid.
    """
    if not np.isfinite(values).all():
        return bool((values == values[0]).all())
    if is_constant(values):
        return True
    if gradients is None or not gradients.size:
        return False
    count, width = gradients.shape
    if count < 2 * width + _SPARE_SETS:
        return False

    terms = [np.ones(count), gradients]
    if count > _SETS_FOR_SQUARES * width + _SPARE_SETS:
        terms.append(gradients**2)
    design = np.column_stack(terms)
    centred = (values - values.mean()) / np.ptp(values)
    left = centred - design @ np.linalg.lstsq(design, centred)[0]
    unexplained = (left @ left) / (count - design.shape[1])
    # Without the farthest value, so that one extreme data set cannot pass for explained variance.
    bulk = np.sort(np.square(centred - np.median(centred)))[:-1].mean()
    return bool(unexplained < (1 - _EXPLAINED) * bulk)
