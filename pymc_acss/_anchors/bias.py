"""The default noise, and what many parameters call for beside it.

The copies are drawn with θ̂ in place of θ, and the error of that grows with the spread of (θ̂ - θ)ᵀw.
It does harm where θ̂ is off in a direction that a statistic can know. With few rows a group, the
estimate of a scale is too small, and group effects are spread too widely.
"""

from collections.abc import Iterator

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss, Ridge
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array
from pymc_acss._linalg import unit_diagonal

_LEAST_EFFECTS = 10
_MOST_TILT = 0.1  # the standard deviation of the bias times the noise


def default_noise(parameters: int, rows: int) -> float:
    d = max(parameters, 1)
    return min(d / rows, 0.05, 0.3 / d**0.5)


def standardised_bias(objective: PenalisedLoss) -> Array | None:
    """Each entry's bias in standard errors, where it is clear, from simulated data alone."""
    pilot, d = objective.pilot, objective.size
    if (
        objective.saturated
        or d * d <= pilot.sample_size
        or objective.convex
        or not pilot.has_short_rows
    ):
        return None
    theta, count = pilot.theta[objective.free], int(np.clip(10**7 // d**2, 12, 64))
    whole, bias = objective.embed(theta), np.zeros(pilot.parameters.size)
    x = pilot.simulate(whole, count, np.random.default_rng(0))
    errors = (
        minimise(objective, x, np.zeros((count, d)), start=np.tile(theta, (count, 1))).theta - theta
    )
    errors *= np.sqrt(np.diag(pilot.information))[objective.free]
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
    # For normal errors, the spread of the median is about that between the quartiles over √count.
    bias[objective.free] = np.where(
        np.abs(middle) > 4 * (high - low) / np.sqrt(count), np.abs(middle), 0
    )
    return bias


def damping(objective: PenalisedLoss, noise: float) -> Array:
    """A factor on the noise of each free entry."""
    if objective.bias is None:
        return np.ones(objective.size)
    return _MOST_TILT / np.maximum(objective.bias[objective.free] * np.sqrt(noise), _MOST_TILT)


def _alike_entries(objective: PenalisedLoss) -> Iterator[Array]:
    """Places among the free entries, for each long vector of parameters or column of them."""
    parameters = objective.pilot.parameters
    for latent in (latent for latent in parameters.free if latent.initial.size >= _LEAST_EFFECTS):
        shape = latent.initial.shape
        entries = np.arange(parameters.size)[parameters.spans[latent.name]].reshape(shape)
        for column in np.moveaxis(entries, np.argmax(shape), -1).reshape(-1, max(shape)):
            if (places := np.flatnonzero(np.isin(objective.free, column))).size >= _LEAST_EFFECTS:
                yield places


def shrinkage(objective: PenalisedLoss, theta: Array, information: Array) -> Array:
    """From θ̂ to its empirical Bayes version, under a normal law fitted to each block."""
    step, penalty = np.zeros(len(theta)), objective.penalty
    blocks = list(_alike_entries(objective))
    if not blocks or (penalty.other if isinstance(penalty, Ridge) else penalty) is not None:
        return step
    unit, scale = unit_diagonal(information)
    covariance = np.linalg.inv(unit) / np.outer(scale, scale)
    for places in blocks:
        errors, axes = np.linalg.eigh(covariance[np.ix_(places, places)])
        values, ones = axes.T @ (theta[places] - np.median(theta[places])), axes.sum(axis=0)
        spreads = np.append(0, np.geomspace(1e-4, 2, 80)) * np.mean(values**2)
        weights = 1 / (np.abs(errors) + spreads[:, None])
        gaps = values - np.outer(weights @ (ones * values) / (weights @ ones**2), ones)
        best = np.nanargmin((weights * gaps**2 - np.log(weights)).sum(axis=1))
        step -= covariance[:, places] @ axes @ (weights[best] * gaps[best])
    return step
