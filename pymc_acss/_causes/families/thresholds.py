"""For ordered categories: a covariate moves some thresholds more than others."""

from dataclasses import replace
from functools import partial

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import Cause, Description, Lead, standardised_size
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._panels.shares import at_thresholds
from pymc_acss.stats import _thresholds


class UnequalOdds(Cause):
    """It is an interaction, of the covariate with the threshold."""

    name = "interaction"

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        if not tested.is_a(_thresholds.ProportionalOdds):
            return None
        design = evidence.design_of(tested)
        statistics = _thresholds.threshold_scores(design)(evidence.data)[0]
        column = design.own[int(statistics.argmax())]
        count = _thresholds.ordered_categories(design)
        description = Description(
            standardised_size(tested),
            f"The odds are not proportional: the effect of {column.name} differs between the "
            "thresholds.",
            Remedy("Give it a slope at each.", Change.THRESHOLDS, (column.name,)),
            column.name,
            bearing=Bearing(unknown=f"{column.name} has no one effect on the odds"),
            panel=partial(at_thresholds, design=design, column=column, count=count),
        )
        lead = self.lead_from(tested, design.variable.name, description)
        # Half of a score statistic is a gain in log-likelihood, as the other causes have.
        return replace(lead, gain=max(lead.gain, statistics.max() / 2 - (count - 2)))
