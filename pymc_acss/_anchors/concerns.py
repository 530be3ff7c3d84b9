"""Reasons to doubt a test that can be run."""

import numpy as np
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV

from pymc_acss._anchors.diagnose import leading_names
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern
from pymc_acss._linalg import TINY, unit_diagonal

_MANY_PARAMETERS = 0.6  # for each value: more than one effect for each pair of rows, and a scale
_MANY_IF_CONVEX = 0.9  # with a canonical link the estimate is sufficient, and the level is safe
LOUD_NOISE = 0.2  # c², at four times the largest default
_ROUNDING = 1e-6  # so that noise of exactly LOUD_NOISE counts as loud
_WIDE_START = 10  # times the data's spread: an order of magnitude is no accident
_STRONG_PULL = 1.0  # the variance of (θ̂ - θ)ᵀw, which is the error in the copies' log density
_NO_INFORMATION = 1e-9  # an eigenvalue, as a share of the largest; so little is rounding
_RESTARTS = 24  # they run as one batch, and only after a rejection
_FARTHEST_RESTART = 8  # in standard errors of one row, to leave the estimate's own basin
_CLEAR_GAIN = 5  # in log-likelihood, beyond the one for each parameter that chance may give


def size_concerns(objective: PenalisedLoss) -> list[Concern]:
    d = objective.size
    n = objective.likelihood.size
    if objective.saturated:  # there is no test, and the failure says why
        return []
    share = _MANY_IF_CONVEX if objective.convex else _MANY_PARAMETERS
    if d <= max(share * n, 2):
        return []
    text = (
        f"There are too many parameters for the data to say much: {d} for {n} values. The test "
        "may not hold its level, and has little power. Marginalise effects that have few rows "
        "each, or check the level with calibrate()."
    )
    return [Concern("many parameters", text)]


def noise_concerns(target: EstimateTarget) -> list[Concern]:
    """Judges the noise in the direction in which it is loudest, beside the information."""
    if not target.objective.size:
        return []
    least_ratio = np.linalg.eigvalsh(target.whitener @ target.information @ target.whitener.T)[0]
    if least_ratio > (1 + _ROUNDING) / LOUD_NOISE:
        return []
    return [loud_noise(1 / max(least_ratio, TINY))]


def loud_noise(multiple: float) -> Concern:
    return Concern(
        "loud noise",
        f"The noise is up to {multiple:.2g} times the Fisher information, and "
        f"from {LOUD_NOISE} on the test may not hold its level. Lower `noise` or `sigma`.",
    )


def start_concerns(target: Target, x: Array) -> list[Concern]:
    """PyMC's default law for the start of a series is vague, and the copies follow it."""
    concerns = []
    for variable in target.likelihood.variables:
        if not variable.is_a(AutoRegressiveRV, RandomWalkRV):
            continue
        starts = target.pool[:, variable.span.start]
        if starts.std() > _WIDE_START * x[variable.span].std():
            text = (
                f"The `init_dist` of {variable.name!r} is far wider than the data, so copies start "
                "far from them, which can swamp T. Give it a realistic scale."
            )
            concerns.append(Concern("wide start", text))
    return concerns


def penalty_concerns(target: EstimateTarget) -> list[Concern]:
    """The error of aCSS grows with the spread of (θ̂ - θ)ᵀw, and a penalty adds to θ̂ - θ."""
    objective = target.objective
    penalty = objective.penalty_without_ridge  # a ridge is made too weak to pull
    if penalty is None or not objective.size:
        return []
    slope = penalty.expand(target.whole_theta[None]).gradient[0, objective.free]
    gram = objective.restrict(target.likelihood.score_gram(target.whole_theta, target.pool))
    unit, scale = unit_diagonal(gram)
    shift = np.linalg.pinv(unit, _NO_INFORMATION, hermitian=True) @ (slope / scale) / scale
    # Only the part of the noise that the data can produce counts.
    covariance = np.linalg.inv(target.whitener.T @ target.whitener)
    spread = shift @ gram @ np.linalg.solve(gram + covariance, covariance) @ shift
    if not spread > _STRONG_PULL:  # NaN is no evidence
        return []
    text = (
        f"The penalty pulls {leading_names(objective, shift * scale)} far from where the data put "
        'it, so p may be too small. Use penalty="weak".'
    )
    return [Concern("strong penalty", text)]


def local_optimum_concerns(target: EstimateTarget, x: Array, seed: int) -> list[Concern]:
    """A poor local optimum makes a true model look false. `x` (n,) is the data."""
    objective = target.objective
    if objective.convex:
        return []
    row_errors = np.diag(target.information) ** -0.5 * np.sqrt(objective.pilot.sample_size)
    best, best_loss = _best_restart(target, x, row_errors, seed)
    own = minimise(objective, x[None], np.zeros((1, objective.size)), start=target.theta[None])
    both = objective.embed(np.vstack([own.theta, best]))
    gain = np.diff(objective.likelihood.logp(both, x[None])).item()
    penalised_gain = objective.loss(own.theta, x[None])[0] - best_loss
    if not min(gain, penalised_gain) > _CLEAR_GAIN + objective.size:  # NaN is no evidence
        return []
    moved = leading_names(objective, (best - target.theta) / row_errors)
    text = (
        f"The estimate is only a local optimum: other values of {moved} raise the log-likelihood "
        f"by {gain:.0f}, so a small p may be the optimiser's fault. Give them an `initval` near "
        "the best fit."
    )
    return [Concern("local optimum", text)]


def _best_restart(
    target: EstimateTarget, x: Array, row_errors: Array, seed: int
) -> tuple[Array, float]:
    """The best minimum (d,) from random starts about θ̂, and its loss, which is infinite if none."""
    objective = target.objective
    reach = np.geomspace(1, _FARTHEST_RESTART, _RESTARTS)[:, None] * row_errors
    starts = target.theta + stream(seed, "restarts").uniform(-1, 1, reach.shape) * reach
    data = np.broadcast_to(x, (_RESTARTS, len(x)))
    found = minimise(objective, data, np.zeros_like(starts), start=starts)
    losses = np.where(found.is_ssosp, objective.loss(found.theta, data), np.inf)
    return found.theta[losses.argmin()], losses.min()
