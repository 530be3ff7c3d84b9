"""How the data were written down: rounded, or partly sorted by the response."""

import numpy as np

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import Cause, Description, Lead
from pymc_acss._causes.evidence import LEVEL, Evidence
from pymc_acss._causes.finding import this_model
from pymc_acss._design.design import Design
from pymc_acss._design.sorting import orders_the_rows, ups_and_downs
from pymc_acss._panels.along import along_rows
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence, _shape

# Gains in log-likelihood. Rounding is certain but mostly harmless, so any clear fault comes first.
_GAIN_OF_ROUNDING = 6.0
_MOST_GAIN_OF_ORDER = 12.0

_SEE_TIES = (_shape.KolmogorovSmirnov, _shape.AndersonDarling, _shape.CramerVonMises)

_SIMULATED_SETS = 20
_LOPSIDED = 2.5  # steps one way for each step back; dependence alone has as many of both
_SURE = 3.5  # in sds of the difference between those two counts
_FEWER_BACK = 0.6  # of the usual number of steps back, if the steps are lopsided
_HARDLY_ANY_BACK = 0.05  # the same, if they are not, as for binary data sorted within groups
_LEAST_USUAL = 4  # with fewer steps back in simulated data, their absence shows nothing


class Rounding(Cause):
    name = "rounding"
    is_of_recording = True

    def lead(self, evidence: Evidence, design: Design) -> Lead | None:
        variable = design.variable
        grid = evidence.fit.grids.get(variable.name)
        # A user's own choice of statistics sees the ties, however fine the steps are.
        sees_ties = not (evidence.fit.context and evidence.fit.context.spreads_rounding)
        kinds = _SEE_TIES if sees_ties else (_shape.Rounding,)
        tested = evidence.best(*kinds, variable=variable.name)
        if grid is None or tested is None:
            return None
        rest = "the default choice of statistics" if sees_ties else 'exclude="rounding"'
        step = grid.step * float(design.unit.mean())
        text = (
            f"The values are rounded to steps of {step:g}, and {this_model(variable)} is "
            "continuous."
        )
        remedy = Remedy(
            f"That is often harmless, and {rest} checks the rest. To allow for it, use "
            "a pm.CustomDist whose logp is the mass of each step."
        )
        description = Description(step, text, remedy)
        return Lead(self, variable.name, description, tested.pvalue, _GAIN_OF_ROUNDING)

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return along_rows(recorder, design, of_values=True)


def _sorted_share(values: Array, simulated: Array) -> float:
    """The share of steps that do not go back, if the rows seem sorted by the response; else 0."""
    seen = ups_and_downs(np.diff(values))
    back = seen.min()
    usual = ups_and_downs(np.diff(simulated)).mean(axis=1)[seen.argmin()]
    is_lopsided = _LOPSIDED * back < seen.max() and np.ptp(seen) > _SURE * np.sqrt(seen.sum())
    most_back = _FEWER_BACK if is_lopsided else _HARDLY_ANY_BACK
    seems_sorted = usual > _LEAST_USUAL and back < most_back * usual
    return 1 - back / (len(values) - 1) if seems_sorted else 0.0


class RowOrder(Cause):
    """A file that is plainly sorted passes. This is for one sorted within unknown groups."""

    name = "row order"
    is_of_recording = True

    def lead(self, evidence: Evidence, design: Design) -> tuple[Lead | None, bool]:
        """With whether the order alone makes the check reject."""
        tested = evidence.best(_dependence.Autocorrelation, variable=design.variable.name)
        if tested is None or design.time or tested.about.time:
            return None, False
        calendars = [column for column in design.placing if column.is_calendar]
        if any(map(orders_the_rows, [*design.own, *calendars])):
            return None, False
        simulated = evidence.fit.pool[:_SIMULATED_SETS, design.span]
        share = _sorted_share(evidence.x[design.span], simulated)
        if not share:
            return None, False
        text = (
            "The rows seem to be sorted by the response within groups, and that alone fails the "
            "test of autocorrelation."
        )
        words = (
            'If the order means nothing, pass exclude="autocorrelation". If it is time, pass time=.'
        )
        description = Description(share, text, Remedy(words))
        gain = min(tested.surprise, _MOST_GAIN_OF_ORDER)
        lead = Lead(self, design.variable.name, description, tested.pvalue, gain)
        return lead, tested.adjusted_pvalue <= LEVEL

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return along_rows(recorder, design, of_values=True)
