"""For censored data: the Kaplan-Meier curve, with a band from the copies, censored likewise."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.censoring import censoring_of
from pymc_acss._design.design import Design
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View

_MOST_STEPS = 200
_BAND = (0.025, 0.975)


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
