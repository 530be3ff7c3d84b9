"""One p-value for many statistics on the same copies."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._copies.pvalues import all_pvalues
from pymc_acss._linalg import TINY

_DIGITS = 9  # so that equal data sets tie, whatever the order of the sums
_MOST_LEAD = 50  # in sds; its exponential stays a float


def _sizes(values: Array, alternative: str) -> Array:
    """Each value in standard deviations of its row, with large ones counting as extreme."""
    finite = np.ma.masked_invalid(values)
    centre = np.asarray(finite.mean(axis=1, keepdims=True))
    spread = np.asarray(finite.std(axis=1, keepdims=True))
    # A count that is 1 in a single data set would else stand out as far as any statistic can.
    is_count = (values == np.round(values)).all(axis=1, keepdims=True)
    sizes = ((values - centre) / np.maximum(spread, np.where(is_count, 1, TINY))).round(_DIGITS)
    return {"greater": sizes, "less": -sizes, "two-sided": np.abs(sizes)}[alternative]


def combine(values: Array, alternative: str, weights: Array | None = None) -> tuple[Array, Array]:
    """Each statistic's p-value, and the same adjusted by the smallest p-value of each data set.

    `values` has a row for each statistic, and the data in column 0. Many data sets share the least
    possible p-value, so ties go to the larger standardised value, which treats the data and the
    copies alike. With `weights`, each p-value counts as divided by its own.
    """
    pvalues = np.array([all_pvalues(row, alternative) for row in values])
    sizes = _sizes(values, alternative)
    keys = pvalues
    if weights is not None and np.ptp(weights):
        # A lead over all other data sets counts too, or a light statistic could never decide.
        runner_up = np.sort(sizes, axis=1)[:, -2, None]
        lead = np.nan_to_num(sizes - runner_up).clip(0, _MOST_LEAD)
        keys = pvalues * np.exp(-lead) / weights[:, None]
    least = keys.min(axis=0)
    largest = np.where(keys == least, sizes, -np.inf).max(axis=0)
    as_extreme = (least < keys[:, :1]) | ((least == keys[:, :1]) & (largest >= sizes[:, :1]))
    return pvalues[:, 0], np.maximum(as_extreme.mean(axis=1), pvalues[:, 0])
