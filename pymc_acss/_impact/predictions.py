"""What a fault does to predictions, which may suffer while no estimate does."""

import math

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import Evidence
from pymc_acss._causes.finding import factor, number
from pymc_acss._design.design import Design
from pymc_acss._impact.influence import Surface
from pymc_acss._impact.levers import Link
from pymc_acss._impact.shifts import Refit
from pymc_acss._residuals.batch import Batch

_ALL_BUT_OUTERMOST = 0.95
_PARTS = 5  # of the rows, along a column
_LEAST_IN_A_PART = 20
_CLEAR = 3  # standard errors by which a share must be off, to be worth its own words
_WHOLE_PERCENTS = (0.095, 0.99)  # a share outside these needs a third digit
_INTERVAL = (0.05, 0.95)
_WIDE_INTERVAL = (0.005, 0.995)


def of_new_terms(surface: Surface, refit: Refit, designs: list[Design]) -> str:
    """A clause on how far the fitted values would move. There is a design for each variable."""
    rows = surface.rows
    lever, offsets = next(iter(refit.offsets.items()))
    before, after = rows.phi(refit.draws, surface.x)[:, rows.spans[lever.place]]
    variable = rows.variables[lever.index]
    scale = {Link.LOG: np.log, Link.LOGIT: scipy.special.logit}.get(lever.link, np.asarray)
    change = np.broadcast_to(scale(after) - scale(before), math.prod(variable.rv_shape))
    change = change.reshape(variable.rv_shape)
    change = offsets + (change if variable.kept is None else change[variable.kept]).ravel()

    # The mean's slope in the predictor is taken as it is at the fit.
    means = rows.mean(lever.index, surface.centre + [[0], [1]] * lever.direction, surface.x)
    if means is None or not np.isfinite(means).all():
        return f"the predictor is off by up to {number(_large(change))}"
    if variable.discrete and (means > 0).all():
        ratio = np.exp(_large(change * np.log(means[1] / means[0]) / lever.unit))
        return f"predictions are off by up to a factor of {factor(ratio)}"
    gaps = change * (means[1] - means[0]) / lever.unit * designs[lever.index].unit
    return f"predictions are off by up to {number(_large(gaps))}"


def _large(changes: Array) -> float:
    return float(np.quantile(np.abs(changes), _ALL_BUT_OUTERMOST))


def _shares(batch: Batch, span: slice, ends: tuple[float, float]) -> Array:
    """For each value, the part of its step that lies between two quantiles, over the data sets."""
    if batch.steps is None:
        upper = scipy.special.ndtr(batch.normal[:, span])
        mass = np.zeros(upper.shape)
    else:
        upper = batch.steps.upper[:, span]
        mass = batch.steps.mass[:, span]
    inside = np.minimum(upper, ends[1]) - np.maximum(upper - mass, ends[0])
    is_within = (ends[0] <= upper) & (upper <= ends[1])
    return np.where(mass > 0, np.clip(inside / mass, 0, 1), is_within).mean(axis=0)


def _percent(share: float) -> str:
    low, high = _WHOLE_PERCENTS
    return f"{100 * share:.0f}%" if low <= share < high else f"{100 * share:.3g}%"


def of_intervals(evidence: Evidence, design: Design, where: str) -> str:
    """A clause on the share of values in predictive intervals, with what is most amiss in it."""
    fit = evidence.fit
    data = evidence.data

    def compared(ends: tuple[float, float]) -> tuple[float, float, float]:
        """The share, the share that is due, and their gap in standard errors."""
        # Effects that are fitted to the values bring them closer.
        simulated = getattr(fit, "simulated", None)
        due = _shares(simulated, design.span, ends).mean() if simulated else ends[1] - ends[0]
        share = _shares(data, design.span, ends).mean()
        return share, due, abs(share - due) / np.sqrt(due * (1 - due) / design.size)

    share, due, error = compared(_INTERVAL)
    text = f"90% predictive intervals hold {_percent(share)} of the values"
    if round(due, 2) != np.diff(_INTERVAL).round(2):
        text += f", where they should hold {_percent(due)} of those that were fitted"

    options = [(max(error, _CLEAR), "")]
    for side, ends in (("below", (0.0, _WIDE_INTERVAL[0])), ("above", (_WIDE_INTERVAL[1], 1.0))):
        beyond, usual, gap = compared(ends)
        words = f", and {beyond:.1%} lie {side} the 99% intervals, not {usual:.1%}"
        options.append((gap if beyond > usual else 0, words))
    column = evidence.column_named(design, where)
    along = evidence.fitted[design.span] if column is None else column.filled
    if design.size >= _PARTS * _LEAST_IN_A_PART and np.ptp(along):
        ordered = _shares(data, design.span, _INTERVAL)[np.argsort(along, kind="stable")]
        parts = [part.mean() for part in np.array_split(ordered, _PARTS)]
        gap = np.ptp(parts) / np.sqrt(2 * due * (1 - due) * _PARTS / design.size)
        name = "the fitted value" if column is None else where
        words = f", from {_percent(min(parts))} to {_percent(max(parts))} along {name}"
        options.append((gap, words))
    return text + max(options, key=lambda option: np.nan_to_num(option[0]))[1]
