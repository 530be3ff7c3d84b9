"""The result of one test."""

import math
import os
from dataclasses import dataclass
from typing import Any

import xarray as xr

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._base import Array, warn
from pymc_acss._copies.diagnostics import Diagnostics, why_untested
from pymc_acss._report.labels import Groups
from pymc_acss._report.stored import fields_of, restored, save
from pymc_acss._report.tabled import Printed

# The fields that a file's summary holds just as they are.
_PLAIN_FIELDS = (
    "pvalue",
    "statistic",
    "effect",
    "alternative",
    "method",
    "name",
    "adjusted_statistic",
)


@dataclass(frozen=True, eq=False, repr=False)
class AcssResult(Printed):
    """The result of `test`, and of the functions that return the same type.

    Attributes
    ----------
    pvalue : float
        (1 + the number of copies at least as extreme as the data) / (copies + 1).
    statistic : float
        T on the data.
    null_distribution : ndarray
        T on each copy.
    copies : ndarray or dict of ndarray
        The copies in the form that T gets, with a leading axis. Past 4 GiB they are not held, and
        indexing makes them again from the seed.
    estimate : Estimate
        The estimate that they are conditioned on.
    effect : float
        T on the data, in standard deviations of the copies from their mean.
    pvalue_interval : tuple of float
        A 95% Monte Carlo interval for the p-value.
    diagnostics : Diagnostics
        The kernel, and how far the copies moved.
    alternative : str
        Which values of T count as extreme.
    method : str
        "aCSS", "Posterior aCSS", or the name of a baseline.
    null : str
        The null hypothesis, in words.
    name : str
        The statistic's name.
    warnings : tuple of str
        The text of each warning that the test raised.
    adjusted_statistic : float or None
        With `adjust`, T on the data less what the score explains. `pvalue`, `pvalue_interval` and
        `effect` are then those of the adjusted values.
    adjusted_null_distribution : ndarray or None
        The same on each copy.
    """

    pvalue: float
    statistic: float
    null_distribution: Array
    copies: Any
    estimate: Estimate
    effect: float
    pvalue_interval: tuple[float, float]
    diagnostics: Diagnostics
    alternative: str
    method: str
    null: str
    name: str
    warnings: tuple[str, ...]
    adjusted_statistic: float | None = None
    adjusted_null_distribution: Array | None = None
    _conflict: Conflict | None = None
    _notes: tuple[str, ...] = ()  # what is worth knowing, and no cause for a warning

    @property
    def idata(self) -> Any:
        """ArviZ's container, with chains of the kernel that the first use runs."""
        assert self.diagnostics._chains is not None
        return self.diagnostics._chains.idata

    @property
    def tested(self) -> bool:
        """Whether a test was run. If not, p is 1 and says nothing of the fit."""
        return why_untested(self.estimate, self.diagnostics) is None

    @property
    def prior_conflict(self) -> str | None:
        """With `idata`: the parameter whose prior conflicts with the data, if any."""
        return self._conflict.parameter if self._conflict else None

    def plot(self, ax: Any = None) -> Any:
        """Draw the statistic against its null distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from pymc_acss._report.plots import plot_null

        if self.adjusted_null_distribution is None or self.adjusted_statistic is None:
            ax = plot_null(self.null_distribution, self.statistic, self.name, self.pvalue, ax)
        else:
            null = self.adjusted_null_distribution
            ax = plot_null(null, self.adjusted_statistic, f"{self.name}, adjusted", self.pvalue, ax)
        if not self.tested:
            ax.set_title("not tested")
        return ax

    def to_netcdf(self, path: str | os.PathLike[str]) -> str:
        """Save the whole result for `load`. ArviZ can read the file too.

        Parameters
        ----------
        path : str or path-like
            The file to write, in a folder that exists.

        Returns
        -------
        str
            The path.
        """
        count = len(self.null_distribution)
        stored = self.idata.posterior_predictive.sizes["draw"]
        if stored < count:
            warn(
                f"The copies are too large to hold, so the file has only the first {stored} of "
                f"{count}. The same seed makes them again."
            )
        null = xr.Dataset({"null_distribution": ("draw", self.null_distribution)})
        if self.adjusted_null_distribution is not None:
            null["adjusted"] = ("draw", self.adjusted_null_distribution)
        summary = fields_of(self, _PLAIN_FIELDS)
        summary["kind"] = "test"
        summary["notes"] = self._notes
        summary["pvalue_interval"] = self.pvalue_interval
        summary["variables"] = list(self.copies) if isinstance(self.copies, dict) else None
        return save(self, os.fspath(path), summary, {"acss_null": null}, version=1)

    def __str__(self) -> str:
        lines = [
            f"{self.method} test: {self._outcome()}",
            f"  Null:      {self.null}",
            f"  Statistic: {self._statistic_in_words()}",
            f"  Copies:    {self.diagnostics._describe(len(self.null_distribution))}",
        ]
        lines += [f"  Note:      {note}" for note in self._notes]
        lines += [f"  Warning:   {message}" for message in self.warnings]
        return "\n".join(lines)

    def _outcome(self) -> str:
        reason = why_untested(self.estimate, self.diagnostics)
        if reason is not None:
            return f"not tested ({reason}, so no test was run)"
        low, high = self.pvalue_interval
        interval = f"Monte Carlo interval {low:.2g} to {high:.2g}"
        outcome = f"p = {self.pvalue:.3g} ({self.alternative}; {interval})"
        if self._conflict:
            outcome += f"; {self._conflict.in_words}"
        return outcome

    def _statistic_in_words(self) -> str:
        value = f"{self.name} = {self.statistic:.4g}"
        if not self.tested:
            return value
        if math.isnan(self.effect):
            return f"{value}, and infinite on every copy"
        words = f"{value}, {self.effect:+.1f} standard deviations from the copies' mean"
        if self.adjusted_statistic is not None:
            words += " after adjustment"
        return words


def restored_test(summary: dict[str, Any], groups: Groups) -> AcssResult:
    """The result that `to_netcdf` saved."""
    null = groups.pop("acss_null")
    drawn = groups["posterior_predictive"]
    copies = {name: drawn[stored].values[0] for name, stored in summary["group_names"].items()}
    return AcssResult(
        **{name: summary[name] for name in _PLAIN_FIELDS},
        null_distribution=null["null_distribution"].values,
        copies=copies if summary["variables"] else next(iter(copies.values())),
        pvalue_interval=tuple(summary["pvalue_interval"]),
        adjusted_null_distribution=null["adjusted"].values if "adjusted" in null else None,
        _notes=tuple(summary["notes"]),
        **restored(summary, groups),
    )
