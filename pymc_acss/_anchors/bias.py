"""The default noise, and what many parameters call for beside it.

The copies are drawn with θ̂ in place of θ, and the error of that grows with the spread of (θ̂ - θ)ᵀw.
It does harm where θ̂ is off in a direction that a statistic can know. With few rows a group, the
estimate of a scale is too small, and group effects are spread too widely.
"""

from collections.abc import Iterator

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array
from pymc_acss._linalg import unit_diagonal

_LEAST_EFFECTS = 10  # fewer say too little about the law that they share
_MOST_TILT = 0.1  # the standard deviation of the bias times the noise
_REFIT_BUDGET = 10**7  # entries of Hessians, over all the refits
_FEWEST_REFITS = 12  # three in each quarter, for the quartiles
_MOST_REFITS = 64  # a bias of two thirds of a standard error then shows
_CLEAR = 4  # standard errors of the median; with many entries, some would pass a lower bar by luck
# The variances of the effects that are tried, as multiples of the variance of their estimates.
_SPREADS = np.append(0, np.geomspace(1e-4, 2, 80))


def default_noise(parameters: int, rows: int) -> float:
    """c² = min(d/n, 0.05, 0.3/√d)."""
    d = max(parameters, 1)
    return min(d / rows, 0.05, 0.3 / d**0.5)


def standardised_bias(objective: PenalisedLoss) -> Array | None:
    """The size of each entry's bias in standard errors, where it is clear, and else zero.

    It covers the whole of θ, and comes from refits of simulated data alone. None if the bias
    cannot matter or is not looked for.
    """
    pilot = objective.pilot
    d = objective.size
    few_parameters = d * d <= pilot.sample_size
    if objective.saturated or few_parameters or objective.convex or not pilot.has_short_rows:
        return None
    theta = pilot.theta[objective.free]
    count = int(np.clip(_REFIT_BUDGET // d**2, _FEWEST_REFITS, _MOST_REFITS))
    x = pilot.simulate(objective.embed(theta), count, np.random.default_rng(0))
    refits = minimise(objective, x, np.zeros((count, d)), start=np.tile(theta, (count, 1)))
    errors = (refits.theta - theta) * np.sqrt(np.diag(pilot.information))[objective.free]
    low, middle, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
    # For normal errors, the spread of the median is about that between the quartiles over √count.
    clear = np.abs(middle) > _CLEAR * (high - low) / np.sqrt(count)
    bias = np.zeros(pilot.parameters.size)
    bias[objective.free] = np.where(clear, np.abs(middle), 0)
    return bias


def damping(objective: PenalisedLoss, noise: float) -> Array:
    """A factor of at most 1 on the noise of each free entry."""
    if objective.bias is None:
        return np.ones(objective.size)
    return _MOST_TILT / np.maximum(objective.bias[objective.free] * np.sqrt(noise), _MOST_TILT)


def shrinkage(objective: PenalisedLoss, theta: Array, information: Array) -> Array:
    """The step from θ̂ (d,) to its empirical Bayes version, with a normal law for each block."""
    step = np.zeros(len(theta))
    blocks = list(_blocks_of_effects(objective))
    if not blocks or objective.penalty_without_ridge is not None:  # a penalty shrinks already
        return step
    unit, scale = unit_diagonal(information)
    covariance = np.linalg.inv(unit) / np.outer(scale, scale)
    for places in blocks:
        # Along these axes, the errors of the estimates are independent.
        variances, axes = np.linalg.eigh(covariance[np.ix_(places, places)])
        values = axes.T @ (theta[places] - np.median(theta[places]))
        step -= covariance[:, places] @ axes @ _weighted_gaps(values, variances, axes.sum(axis=0))
    return step


def _weighted_gaps(values: Array, variances: Array, ones: Array) -> Array:
    """Each value's gap from its mean over its whole variance, under the likeliest normal law.

    The law is values ~ N(μ ones, variances + τ²). Every argument has one entry for each effect.
    """
    spreads = _SPREADS * np.mean(values**2)
    weights = 1 / (np.abs(variances) + spreads[:, None])
    means = weights @ (ones * values) / (weights @ ones**2)
    gaps = values - np.outer(means, ones)
    deviances = (weights * gaps**2 - np.log(weights)).sum(axis=1)
    best = np.nanargmin(deviances)
    return weights[best] * gaps[best]


def _blocks_of_effects(objective: PenalisedLoss) -> Iterator[Array]:
    """Places among the free entries, for each long vector of parameters or column of them."""
    parameters = objective.pilot.parameters
    for latent in parameters.free:
        if latent.initial.size < _LEAST_EFFECTS:
            continue
        shape = latent.initial.shape
        entries = np.arange(parameters.size)[parameters.spans[latent.name]].reshape(shape)
        for column in np.moveaxis(entries, np.argmax(shape), -1).reshape(-1, max(shape)):
            places = np.flatnonzero(np.isin(objective.free, column))
            if places.size >= _LEAST_EFFECTS:
                yield places
