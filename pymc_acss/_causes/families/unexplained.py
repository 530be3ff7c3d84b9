"""What is said where no cause fits."""

import numpy as np

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._anchors.anchor import Conflict
from pymc_acss._causes.cause import Cause, Description, Lead
from pymc_acss._causes.evidence import Evidence
from pymc_acss.stats import _shape

_LIGHT_TAILS_CHARGE = 3  # in log-likelihood: it says less than a cause does


class Unexplained(Cause):
    name = "unexplained"

    def of_conflict(self, evidence: Evidence, conflict: Conflict, pvalue: float) -> Lead:
        text = f"The prior of {conflict.parameter} conflicts with the data."
        remedy = Remedy("Move or widen it, or tighten it if it is very wide, and sample again.")
        description = Description(np.nan, text, remedy, conflict.parameter)
        return Lead(self, ", ".join(evidence.designs.each), description, pvalue, 0.0)

    def of_statistics(self, evidence: Evidence) -> Lead:
        """It has a gain only for light tails, which may outweigh the causes that have a name."""
        top = max(evidence.tested, key=lambda tested: tested.surprise)
        light = evidence.best(_shape.LightTails)
        if light:
            text = "The residuals have light tails."
            words = "Look for a bound on the values, or for a factor that splits them."
        else:
            text = (
                "No single change that was tried explains the misfit, which shows most in "
                f"{top.statistic.name}."
            )
            words = "Look at plot(), or pass other columns as `covariates`."
        variable = top.about.variable or ", ".join(evidence.designs.each)
        gain = light.surprise - _LIGHT_TAILS_CHARGE if light else -np.inf
        return Lead(self, variable, Description(np.nan, text, Remedy(words)), top.pvalue, gain)
