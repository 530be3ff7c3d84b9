"""How the copies were made."""

from dataclasses import dataclass, field
from typing import Any

from pymc_acss._anchors.estimate import NO_REGULAR_ESTIMATE, Estimate


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How the copies were made, and how far they moved.

    Attributes
    ----------
    step : str
        The kernel's name.
    sampler : str
        "hub-and-spoke", "permuted-serial" or "iid"; "none" if there was no SSOSP.
    steps : int
        L, in calls of the step.
    acceptance : float
        The share of proposals that were accepted.
    likeness : float
        The mean correlation of a copy's residuals with the data's.
    """

    step: str
    sampler: str
    steps: int
    acceptance: float
    likeness: float
    _chains: Any = field(default=None, repr=False)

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
            source = " from the model" if self.step == "forward" else ""
            return f"{copies}, drawn independently{source}"
        return (
            f"{copies} by {self.sampler}, {self.step} with L = {self.steps}; "
            f"acceptance {self.acceptance:.2f}, likeness to the data {self.likeness:.2f}"
        )


def why_untested(estimate: Estimate, diagnostics: Diagnostics) -> str | None:
    """Why no test was run, in a few words, or None if one was."""
    if diagnostics.sampler == "none":
        return NO_REGULAR_ESTIMATE if estimate._failure is None else estimate._failure.reason
    if not diagnostics.acceptance:
        return "every copy is the data"
    return None
