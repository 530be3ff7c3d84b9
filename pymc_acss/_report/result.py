"""The result of one test."""

import math
import os
from dataclasses import dataclass, field
from html import escape
from typing import Any

from pymc_acss._base import Array
from pymc_acss._estimate.perturb import Estimate
from pymc_acss._report.chains import Chains


class Printed:
    """One summary for `print`, the prompt and a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How the copies were made, and how far they moved.

    Attributes:
        step: The kernel's name.
        sampler: "hub-and-spoke", "permuted-serial" or "iid"; "none" if there was no SSOSP.
        steps: L, in calls of the step.
        acceptance: The share of proposals that were accepted.
        likeness: The mean correlation of a copy's residuals with the data's.
    """

    step: str
    sampler: str
    steps: int
    acceptance: float
    likeness: float
    _chains: Chains | None = field(default=None, repr=False)

    @property
    def rhat(self) -> float:
        """R-hat of the statistic along the chains in `idata`, which the first use runs."""
        return self._chains.summary("rhat") if self._chains else float("nan")

    @property
    def ess(self) -> float:
        """The bulk effective sample size of the statistic along the same chains."""
        return self._chains.summary("ess") if self._chains else float("nan")

    def _describe(self, copies: int) -> str:
        if self.sampler == "none":
            return "none drawn"
        if self.sampler == "iid":
            return f"{copies}, drawn independently"
        return (
            f"{copies} by {self.sampler}, {self.step} with L = {self.steps}; "
            f"acceptance {self.acceptance:.2f}, likeness to the data {self.likeness:.2f}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class AcssResult(Printed):
    """The result of `test`, and of the functions that return the same type.

    Attributes:
        pvalue: (1 + the number of copies at least as extreme as the data) / (copies + 1).
        statistic: T on the data.
        null_distribution: T on each copy.
        copies: The copies in the form that T gets, with a leading axis.
        estimate: The estimate that they are conditioned on.
        effect: T on the data, in standard deviations of the copies from their mean.
        pvalue_interval: A 95% Monte Carlo interval for the p-value.
        diagnostics: The kernel, and how far the copies moved.
        alternative: Which values of T count as extreme.
        method: "aCSS", or the name of a baseline.
        null: The null hypothesis, in words.
        name: The statistic's name.
        warnings: The text of each warning that the test raised.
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

    @property
    def idata(self) -> Any:
        """ArviZ's container, with chains of the kernel that the first use runs."""
        assert self.diagnostics._chains is not None
        return self.diagnostics._chains.idata

    def plot(self, ax: Any = None) -> Any:
        """Draw the statistic against its null distribution, and return the matplotlib axes."""
        from pymc_acss._report.plots import plot_null

        return plot_null(self.null_distribution, self.statistic, self.name, self.pvalue, ax)

    def to_netcdf(self, path: str | os.PathLike[str]) -> str:
        """Save the whole result for `load`, and return the path. ArviZ can read the file too."""
        from pymc_acss._report.files import save

        return save(self, os.fspath(path))

    def __str__(self) -> str:
        low, high = self.pvalue_interval
        effect = f"{self.effect:+.1f} standard deviations from the copies' mean"
        lines = [
            f"{self.method} test: p = {self.pvalue:.3g} "
            f"({self.alternative}; Monte Carlo interval {low:.2g} to {high:.2g})",
            f"  Null:      {self.null}",
            f"  Statistic: {self.name} = {self.statistic:.4g}, "
            + ("and infinite on every copy" if math.isnan(self.effect) else effect),
            f"  Copies:    {self.diagnostics._describe(len(self.null_distribution))}",
        ]
        return "\n".join(lines + [f"  Warning:   {message}" for message in self.warnings])
