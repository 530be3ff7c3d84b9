"""How the data were recorded: rounded, or sorted by the response."""

import numpy as np

from pymc_acss._base import Array


def grid_step(values: Array) -> float:
    """The step that continuous values were rounded to, or 0 if too few of them tie to matter."""
    levels, counts = np.unique(values, return_counts=True)
    # Without the commonest, which may be a bound or a point mass.
    if len(levels) < 3 or (counts.sum() - counts.max()) < 1.15 * (len(levels) - 1):
        return 0.0
    gaps = np.diff(levels)
    step = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.1)])
    on_grid = np.abs(gaps / step - np.round(gaps / step)) < 0.02
    return float(f"{step:.4g}") if on_grid.mean() > 0.7 else 0.0


def _turns(values: Array) -> Array:
    steps = np.diff(values, axis=-1)
    return np.array([(steps > 0).sum(axis=-1), (steps < 0).sum(axis=-1)])


def sorted_share(values: Array, simulated: Array) -> float:
    """The share of steps that do not go back, if the rows seem sorted by the response; else 0.

    They may be sorted within groups. Serial dependence leaves about as many steps up as down.
    """
    seen, expected = _turns(values), _turns(simulated).mean(axis=1)
    back, usual = seen.min(), expected[seen.argmin()]
    lopsided = 2.5 * back < seen.max() and np.ptp(seen) > 3.5 * np.sqrt(seen.sum())
    found = back < 0.6 * usual and (lopsided or back < 0.05 * usual) and usual > 4
    return 1 - back / (len(values) - 1) if found else 0.0
