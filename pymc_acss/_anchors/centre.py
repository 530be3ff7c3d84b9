"""The estimate that a pinned score points to.

Residuals at a posterior draw carry that draw's error, which changes with the seed. The data and
their pinned copies all have nearly one estimate, θ* + I⁻¹g̃, so residuals are taken there. It is a
function of what is conditioned on, and so p stays exact.
"""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng

_SHARES = (1.0, 0.5)  # of Fisher's step, tried in turn
_TRIAL_SETS = 30  # give the mean score to a fifth of its sd


def centre_of(pinned: Target, noise: float, rng: Rng) -> Array | None:
    """θ after a step of Fisher's scoring, or None if the step does not help. `noise` is c²."""
    if not pinned.likelihood.drawable:
        return None
    few = pinned.pool[:_TRIAL_SETS]
    step = _within_range(pinned, -noise * pinned.score_map @ pinned.offset, few)
    for share in _SHARES:
        theta = pinned.whole_theta + share * step
        if _distance(pinned, theta, few, rng) < np.square(pinned.offset).sum():
            return theta
    return None


def _within_range(pinned: Target, step: Array, few: Array) -> Array:
    """The step, without those variables that it would take out of their range."""
    kept = np.zeros(len(step))
    for span in pinned.pilot.parameters.spans.values():
        alone = pinned.whole_theta.copy()
        alone[span] += step[span]
        if _allows(pinned, alone, few):
            kept[span] = step[span]
    return kept


def _allows(pinned: Target, theta: Array, few: Array) -> bool:
    return bool(np.isfinite(pinned.likelihood.logp(theta[None], few)).all())


def _distance(pinned: Target, theta: Array, few: Array, rng: Rng) -> float:
    """The squared distance from the pin to the mean score of data that are drawn at `theta`."""
    if not _allows(pinned, theta, few):
        return np.inf
    try:
        drawn = pinned.likelihood.sampler(theta)(_TRIAL_SETS, rng)
    except ValueError:  # NumPy refuses to draw, as at a rate that overflows
        return np.inf
    return float(np.square(pinned.whitened_gradient(drawn).mean(axis=0)).sum())
