"""For censored data: the Kaplan-Meier curve, with a band from the copies, censored likewise."""

from typing import NamedTuple

import numpy as np
from pymc.distributions.censored import CensoredRV

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.laws import for_each_value

_MOST_STEPS = 200
_BAND = (0.025, 0.975)


class Censoring(NamedTuple):
    """Values that are cut off from above. If they were cut off from below, `sign` is -1."""

    values: Array  # times `sign`, as are the bounds
    bounds: Array  # infinite where a row's is not known
    sign: int


def _bounds(design: Design) -> list[Array | None]:
    """The lower and the upper one of each value. With `idata`, they may have been taken off."""
    variable = design.variable
    null_model = design.fit.null_model
    if isinstance(variable.rv.owner.op, CensoredRV):
        return [
            for_each_value(end, variable, null_model.frozen) for end in variable.rv.owner.inputs[1:]
        ]
    gaps = dict(zip(null_model.variables, getattr(design.fit.model_data, "gaps", ()), strict=False))
    return [gaps[variable].lower, gaps[variable].upper] if variable in gaps else [None, None]


def censoring_of(design: Design) -> Censoring | None:
    """None if no value is censored. With both kinds, those at the lower bound count as events."""
    data = design.fit.model_data
    values = (data.x if data.as_given is None else data.as_given)[design.span]
    lower, upper = _bounds(design)
    for sign, bounds in ((1, upper), (-1, lower)):
        if bounds is not None and (values == bounds.ravel()).any():
            return Censoring(sign * values, sign * bounds.ravel(), sign)
    return None


def kaplan_meier(times: Array, is_event: Array, at: Array) -> Array:
    """The estimated chance of lasting beyond each of `at`."""
    steps, events = np.unique(times[is_event], return_counts=True)
    at_risk = len(times) - np.sort(times).searchsorted(steps)
    survival = np.append(1.0, np.cumprod(1 - events / at_risk))
    return survival[steps.searchsorted(at, "right")]


def _bounds_for_copies(times: Array, bounds: Array, count: int) -> Array:
    """A row for each copy. Where an event hid its bound, one is drawn that lies beyond it."""
    is_censored = times >= bounds
    if np.isfinite(bounds[~is_censored]).any():
        return np.broadcast_to(bounds, (count, len(bounds)))
    steps = np.unique(times[is_censored])
    later = kaplan_meier(times, is_censored, steps)
    before = np.append(1.0, later)[steps.searchsorted(times)]
    levels = before * np.random.default_rng(0).random((count, len(times)))
    drawn = np.append(steps, np.inf)[(-later).searchsorted(-levels)]
    return np.where(is_censored, bounds, drawn)


def survival(recorder: Recorder, design: Design) -> View | None:
    censoring = censoring_of(design)
    if censoring is None:
        return None
    known = ~np.isnan(censoring.values)
    times = censoring.values[known]
    copies = censoring.sign * recorder.values(design)[1:, known]
    bounds = _bounds_for_copies(times, censoring.bounds[known], len(copies))
    at = np.unique(np.quantile(times, np.linspace(0, 1, _MOST_STEPS), method="nearest"))
    # The recorder keeps single precision, in which a value at its bound must stay there.
    simulated = [
        kaplan_meier(np.minimum(copy, bound), copy < bound.astype(copy.dtype), at)
        for copy, bound in zip(copies, bounds, strict=True)
    ]
    own = kaplan_meier(times, times < censoring.bounds[known], at)
    curves = np.array([censoring.sign * at, own, *np.quantile(simulated, _BAND, axis=0)])
    label = "share above" if censoring.sign > 0 else "share below"
    return View("survival", "Kaplan-Meier", (design.variable.name, label), curves)
