"""The result of a study, and its plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_acss._arguments import check_between
from pymc_acss._copies.pvalues import binomial_interval
from pymc_acss._report.tabled import Printed

# A p-value that equals the level must count, though either may have been rounded.
_LEVEL_SLACK = 1e-12
# Inches: one panel, with room for a legend.
_FIGURE_SIZE = (4.6, 3.8)
# A little above 1, so that the frame does not hide a line along the top.
_TOP_OF_ECDF = 1.01
# The same, with room for markers.
_TOP_OF_POWER = 1.02
# Faint, since the methods' bands overlap.
_BAND_OPACITY = 0.12
# The usual level for a band, and the one that its label states.
_BAND_LEVEL = 0.95
# Steps of 0.01, at which the corners of the band look sharp.
_BAND_GRID = np.linspace(0, 1, 101)
# More would be lost in the error of simulation.
_PRINTED_DECIMALS = 3


def _axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt

    return ax or plt.subplots(figsize=_FIGURE_SIZE, layout="constrained")[1]


def _legend(ax: Any) -> None:
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)  # a method's name may hold a dollar sign


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Printed):
    """The result of `calibrate`.

    Attributes
    ----------
    pvalues : pandas.DataFrame
        A row for each run and a column for each method.
    no_ssosp : float
        The share of runs in which aCSS had no SSOSP, and so gave p = 1. NaN if the study did not
        run aCSS.
    """

    pvalues: pd.DataFrame
    no_ssosp: float

    def rejection_rate(self, alpha: float = 0.05) -> pd.Series:
        """For each method, the share of runs with p ≤ alpha.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests.

        Returns
        -------
        pandas.Series
        """
        return self.summary(alpha)["rate"]

    def summary(self, alpha: float = 0.05, level: float = 0.95) -> pd.DataFrame:
        """For each method, the rejection rate and its binomial interval.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests.
        level : float, default 0.95
            The confidence level of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each method, with the columns `rate`, `low` and `high`.
        """
        check_between("alpha", alpha, 0, 1)
        check_between("level", level, 0, 1)
        runs = len(self.pvalues)
        counts = (self.pvalues <= alpha * (1 + _LEVEL_SLACK)).sum()
        rows = [(count / runs, *binomial_interval(count, runs, level)) for count in counts]
        return pd.DataFrame(rows, index=counts.index, columns=["rate", "low", "high"])

    def plot(self, ax: Any = None) -> Any:
        """Draw each method's ECDF of p-values, with a 95% band for a uniform law.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = _axes(ax)
        runs = len(self.pvalues)
        half_width = scipy.stats.kstwo.ppf(_BAND_LEVEL, runs)
        low = np.maximum(_BAND_GRID - half_width, 0)
        high = np.minimum(_BAND_GRID + half_width, 1)
        ax.fill_between(_BAND_GRID, low, high, color="0.88", label="uniform, 95% band")
        heights = np.append(np.arange(runs + 1) / runs, 1)
        for name, values in self.pvalues.items():
            ax.step([0, *np.sort(values), 1], heights, where="post", label=name)
        ax.set(
            xlabel="p-value",
            ylabel="share of runs at or below",
            xlim=(0, 1),
            ylim=(0, _TOP_OF_ECDF),
        )
        _legend(ax)
        return ax

    def __str__(self) -> str:
        lines = [f"Rejection rates at 0.05 in {len(self.pvalues)} runs, with 95% intervals"]
        lines.append(self.summary().round(_PRINTED_DECIMALS).to_string())
        if not np.isnan(self.no_ssosp):
            lines.append(f"No SSOSP in {self.no_ssosp:.1%} of the runs")
        return "\n".join(lines)


def plot_power(studies: Mapping[float, Calibration], alpha: float = 0.05, ax: Any = None) -> Any:
    """Draw each method's rejection rate against the signal.

    Parameters
    ----------
    studies : mapping of float to Calibration
        A result of `calibrate` for each strength of the signal.
    alpha : float, default 0.05
        The level of the tests.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_acss as pm_acss
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 4, 1, 3, 5, 2])
    >>> options = {"runs": 4, "copies": 39, "random_seed": 1, "cores": 1, "progressbar": False}
    >>> def study(spike):
    ...     rates = [3 + spike, 3, 3, 3, 3, 3]
    ...     return pm_acss.calibrate(
    ...         model, np.max, generate=lambda rng: rng.poisson(rates), **options
    ...     )
    >>> ax = pm_acss.plot_power({spike: study(spike) for spike in (0, 30)})
    >>> ax.get_ylabel()
    'rejection rate at 0.05'
    """
    if not isinstance(studies, Mapping) or not studies:
        raise TypeError("studies must map each signal to a result of calibrate().")
    table = pd.concat({signal: study.summary(alpha) for signal, study in studies.items()})
    ax = _axes(ax)
    by_signal = table.sort_index(level=0, sort_remaining=False)
    for name, rows in by_signal.groupby(level=1, sort=False):
        signals = rows.index.get_level_values(0)
        (line,) = ax.plot(signals, rows["rate"], ".-", label=name)
        ax.fill_between(
            signals, rows["low"], rows["high"], color=line.get_color(), alpha=_BAND_OPACITY, lw=0
        )
    ax.axhline(alpha, color="0.5", linestyle=":")
    ax.set(xlabel="signal", ylabel=f"rejection rate at {alpha:g}", ylim=(0, _TOP_OF_POWER))
    _legend(ax)
    return ax
