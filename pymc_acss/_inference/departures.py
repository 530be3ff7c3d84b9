"""Statistics for how far a data set departs from the fixed values of some entries of θ."""

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array
from pymc_acss._copies.samplers import numerics
from pymc_acss._linalg import unit_diagonal
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.fit import Fit
from pymc_acss.stats._statistic import Statistic, of_batches

# Directions with less than this share of the greatest information are unidentified, and dropped.
_NEGLIGIBLE = 1e-10
# The deviance is rounded to this many decimals, so that discrete data sets with the same fit tie.
_DECIMALS = 6


def departure(objective: PenalisedLoss, indices: list[int], signed: bool) -> Statistic:
    """The score where the loss is convex, and else the likelihood ratio, which needs refits.

    Without convexity the score can shrink as the fixed value moves away from the data.
    `signed` is for one index, and keeps the direction of the departure.
    """
    if objective.convex:
        return _efficient_score(indices, signed)
    return _likelihood_ratio(objective, indices, signed)


def _information(fit: Fit) -> Array:
    """Fisher's information at the fit, from simulated data. Every batch must get the same."""
    pool = fit.pilot.simulate(fit.theta, fit.pilot.pool_size, np.random.default_rng(0))
    return fit.likelihood.score_gram(fit.theta, pool)


def _efficient_score(indices: list[int], signed: bool) -> Statistic:
    """The score of the fixed entries, less what the score of the rest explains of it."""

    def evaluate(batch: Batch) -> Array:
        fit = batch.fit
        with numerics():
            unit, scale = unit_diagonal(fit.once(_information, lambda: _information(fit)))
            scores = fit.likelihood.score(fit.theta, batch.x) / scale
        rest = np.delete(np.arange(len(scale)), indices)
        slopes = np.linalg.pinv(unit[np.ix_(rest, rest)], _NEGLIGIBLE) @ unit[np.ix_(rest, indices)]
        efficient = np.nan_to_num(scores[:, indices] - scores[:, rest] @ slopes)
        if signed:
            return efficient[:, 0]
        variance = unit[np.ix_(indices, indices)] - unit[np.ix_(indices, rest)] @ slopes
        return (efficient @ np.linalg.pinv(variance, _NEGLIGIBLE) * efficient).sum(axis=1)

    return of_batches(evaluate, "score")


def _descend(objective: PenalisedLoss, whole: Array, x: Array) -> Array:
    """The whole of θ at the minimum that lies downhill from `whole`, for each data set."""
    start = whole[:, objective.free]
    solution = minimise(objective, x, np.zeros_like(start), start=start)
    return objective.embed(solution.theta)


def _likelihood_ratio(objective: PenalisedLoss, indices: list[int], signed: bool) -> Statistic:
    """Twice the fall in the loss when the fixed entries are freed, or its signed root."""

    def evaluate(batch: Batch) -> Array:
        theta = batch.fit.theta
        x = batch.x
        with numerics():
            under_null = objective.fixing({index: theta[index] for index in indices})
            held = _descend(under_null, np.tile(theta, (len(x), 1)), x)
            freed = _descend(objective, held, x)
            loss_held = objective.loss(held[:, objective.free], x)
            loss_freed = objective.loss(freed[:, objective.free], x)
            gain = loss_held - loss_freed
        deviance = np.where(np.isfinite(gain) & (gain > 0), 2 * gain, 0.0).round(_DECIMALS)
        if signed:
            return np.sign(freed - held)[:, indices[0]] * np.sqrt(deviance)
        return deviance

    return of_batches(evaluate, "likelihood ratio")
