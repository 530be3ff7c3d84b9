"""How the data were written down: rounded, or sorted by the response."""

import numpy as np

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import Cause, Description, Lead
from pymc_acss._causes.evidence import LEVEL, Evidence
from pymc_acss._causes.finding import this_model
from pymc_acss._design.design import Design
from pymc_acss._panels.along import along_rows
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._residuals.batch import Batch
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence, _shape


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


class Rounding(Cause):
    name = "rounding"
    is_of_recording = True

    def undone(self, evidence: Evidence, design: Design) -> tuple[Batch, Lead | None]:
        """The data, spread over their steps if they were rounded; and a lead, if that mattered."""
        variable = design.variable
        values = evidence.x[design.span]
        step = 0.0 if variable.discrete else grid_step(values)
        if not step:
            return evidence.data, None
        x = evidence.x.copy()
        x[design.span] += step * (np.random.default_rng(0).random(design.size) - 0.5)
        spread = evidence.batch_of(x)
        omnibus = (_shape.KolmogorovSmirnov, _shape.AndersonDarling, _shape.CramerVonMises)
        tested = evidence.best(*omnibus, variable=variable.name)
        before, after = (_shape.AndersonDarling().measure(b)[0] for b in (evidence.data, spread))
        share = np.unique(values, return_counts=True)[1].max() / design.size
        height = min(share, step / np.std(values - evidence.fitted[design.span]))
        gain = 0.5 * design.size * height**2
        if tested is None or gain < 0.1 or before < after - 0.3:
            return spread, None
        text = (
            f"The values are rounded to steps of {step:g}, and {this_model(variable)} is "
            "continuous."
        )
        remedy = Remedy(
            "That is often harmless. To allow for it, use a pm.CustomDist whose logp is the mass "
            "of each step, or add uniform noise of one step to the data."
        )
        explained = tested.surprise if tested.adjusted_pvalue <= LEVEL else 0.0
        description = Description(step, text, remedy)
        return spread, Lead(
            self, variable.name, description, tested.pvalue, min(explained, 12 * gain)
        )


def _turns(values: Array) -> Array:
    steps = np.diff(values, axis=-1)
    return np.array([(steps > 0).sum(axis=-1), (steps < 0).sum(axis=-1)])


def sorted_share(values: Array, simulated: Array) -> float:
    """The share of steps that do not go back, if the rows seem sorted by the response; else 0."""
    seen = _turns(values)
    back = seen.min()
    usual = _turns(simulated).mean(axis=1)[seen.argmin()]
    lopsided = 2.5 * back < seen.max() and np.ptp(seen) > 3.5 * np.sqrt(seen.sum())
    found = back < 0.6 * usual and (lopsided or back < 0.05 * usual) and usual > 4
    return 1 - back / (len(values) - 1) if found else 0.0


class RowOrder(Cause):
    name = "row order"
    is_of_recording = True

    def lead(self, evidence: Evidence, design: Design) -> tuple[Lead | None, bool]:
        tested = evidence.best(_dependence.Autocorrelation, variable=design.variable.name)
        share = sorted_share(evidence.x[design.span], evidence.fit.pool[:20, design.span])
        if not (share and tested):
            return None, False
        text = (
            "The rows seem to be sorted by the response, overall or within groups, and that alone "
            "fails the test of autocorrelation."
        )
        remedy = Remedy('If the order means nothing, pass exclude="autocorrelation".')
        description = Description(share, text, remedy)
        lead = Lead(
            self, design.variable.name, description, tested.pvalue, min(tested.surprise, 12.0)
        )
        return lead, tested.adjusted_pvalue <= LEVEL

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return along_rows(recorder, design) if recorder.design.means_differ else None
