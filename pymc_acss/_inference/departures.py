"""Statistics for how far a data set departs from the fixed values of some entries of θ."""

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array
from pymc_acss._copies.samplers import numerics
from pymc_acss._linalg import unit_diagonal
from pymc_acss.stats._fit import Sample
from pymc_acss.stats._statistic import Statistic


def departure(objective: PenalisedLoss, indices: list[int], signed: bool) -> Statistic:
    """The score where the loss is convex, and else the likelihood ratio, which needs refits.

    Without convexity the score can shrink as the fixed value moves away from the data.
    """
    if objective.convex:
        return _efficient_score(indices, signed)
    return _likelihood_ratio(objective, indices, signed)


def _efficient_score(indices: list[int], signed: bool) -> Statistic:
    def evaluate(sample: Sample) -> Array:
        fit = sample._fit
        with numerics():
            if "information" not in fit.memo:
                rng = np.random.default_rng(0)
                pool = fit.pilot.simulate(fit.theta, fit.pilot.pool_size, rng)
                fit.memo["information"] = fit.likelihood.score_gram(fit.theta, pool)
            unit, scale = unit_diagonal(fit.memo["information"])
            scores = fit.likelihood.score(fit.theta, sample._x) / scale
        rest = np.delete(np.arange(len(scale)), indices)
        slopes = np.linalg.pinv(unit[np.ix_(rest, rest)], 1e-10) @ unit[np.ix_(rest, indices)]
        efficient = np.nan_to_num(scores[:, indices] - scores[:, rest] @ slopes)
        variance = unit[np.ix_(indices, indices)] - unit[np.ix_(indices, rest)] @ slopes
        if signed:
            return efficient[:, 0]
        return (efficient @ np.linalg.pinv(variance, 1e-10) * efficient).sum(axis=1)

    return Statistic(evaluate, "score")


def _descend(objective: PenalisedLoss, whole: Array, x: Array) -> Array:
    """The whole of θ at the minimum that lies downhill from `whole`, for each data set."""
    start = whole[:, objective.free]
    return objective.embed(minimise(objective, x, np.zeros_like(start), start=start).theta)


def _likelihood_ratio(objective: PenalisedLoss, indices: list[int], signed: bool) -> Statistic:
    def evaluate(sample: Sample) -> Array:
        theta, x = sample._fit.theta, sample._x
        with numerics():
            fixed = objective.fixing({index: theta[index] for index in indices})
            held = _descend(fixed, np.tile(theta, (len(x), 1)), x)
            freed = _descend(objective, held, x)
            gain = np.subtract(*(objective.loss(t[:, objective.free], x) for t in (held, freed)))
        # Rounded, so that discrete data sets with the same fit tie.
        deviance = np.where(np.isfinite(gain) & (gain > 0), 2 * gain, 0.0).round(6)
        if signed:
            return np.sign(freed - held)[:, indices[0]] * np.sqrt(deviance)
        return deviance

    return Statistic(evaluate, "likelihood ratio")
