"""What went wrong with an estimate, in the user's terms."""

import numpy as np
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV

from pymc_acss._anchors.estimate import NO_REGULAR_ESTIMATE, Failure
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.loss import PenalisedLoss, Ridge
from pymc_acss._anchors.newton import Solution, minimise
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, quoted
from pymc_acss._linalg import FLAT, unit_diagonal

# A factor of e⁸, about 3000, from the start: a bounded parameter is then all but at its bound.
_FAR_ON_A_LOG_SCALE = 8
_MANY_PARAMETERS = 0.6  # per observed value
LOUD_NOISE = 0.2
_STRONG_PULL = 1.0


def _names(objective: PenalisedLoss, weights: Array) -> str:
    weights = np.nan_to_num(np.abs(weights))
    entries = objective.free[weights >= 0.2 * weights.max()]
    return quoted(dict.fromkeys(objective.pilot.parameters.owner(i).name for i in entries))


def no_ssosp_failure(objective: PenalisedLoss, solution: Solution) -> Failure:
    """Why the first row of `solution` is not an SSOSP."""
    problem, remedy = _problem_and_remedy(objective, solution)
    return Failure(
        reason=NO_REGULAR_ESTIMATE, problem=problem, remedy=remedy, suggests_weak_penalty=True
    )


def no_ssosp_cause(objective: PenalisedLoss, solution: Solution) -> str:
    return no_ssosp_failure(objective, solution).text


def _problem_and_remedy(objective: PenalisedLoss, solution: Solution) -> tuple[str, str]:
    pilot = objective.pilot
    curvature = objective.penalty_expansion(pilot.theta[objective.free])[1]
    information = objective.restrict(pilot.information) + np.nan_to_num(curvature)
    values, vectors = np.linalg.eigh(unit_diagonal(information)[0])
    if abs(values[0]) <= FLAT:
        return (
            f"the likelihood has a flat direction in {_names(objective, vectors[:, 0])}, as with "
            "collinear columns",
            "Drop a redundant term, or use proper priors.",
        )
    drift = solution.last_step[0] / pilot.reach[objective.free]
    bounded = pilot.parameters.logarithmic[objective.free]
    travelled = np.abs(solution.theta[0] - pilot.starts[0][objective.free])
    near_a_bound = bounded & (travelled > _FAR_ON_A_LOG_SCALE)
    fastest = np.nan_to_num(np.abs(drift)).argmax()
    if near_a_bound.any() or bounded[fastest]:
        moving = near_a_bound.astype(float) if near_a_bound.any() else drift * bounded
        return (
            f"{_names(objective, moving)} runs to the boundary of its range",
            "Test the simpler model at that boundary, or widen a bounded prior.",
        )
    if all(variable.discrete for variable in pilot.likelihood.variables):
        return (
            f"{_names(objective, drift)} runs off to infinity, as under separation or in a group "
            "whose counts are all zero",
            'Drop that term, or use penalty="prior" with proper priors.',
        )
    return (
        f"the optimiser found no minimum in {_names(objective, drift)}: it may lie on a boundary",
        "Give an `initval` near the estimate.",
    )


def saturated_failure(objective: PenalisedLoss) -> Failure:
    largest = max(objective.pilot.parameters.free, key=lambda latent: latent.initial.size)
    return Failure(
        reason="one latent or more a row",
        headline="There are too many parameters",
        problem=f"{largest.name!r} can fit every value exactly, which leaves nothing to check",
        remedy="Marginalise it.",
    )


def fallback_note(failure: Failure) -> str:
    return (
        f"The likelihood has no regular maximum: {failure.problem}. So the test fell back on "
        'penalty="weak", and says nothing of the fit in that direction.'
    )


def size_concerns(objective: PenalisedLoss) -> list[Concern]:
    d, n = objective.size, objective.likelihood.size
    # With a canonical link the estimate is sufficient at any size, and the level is safe.
    if objective.saturated or d <= max((0.9 if objective.convex else _MANY_PARAMETERS) * n, 2):
        return []
    return [
        Concern(
            "many parameters",
            f"There are too many parameters for the data to say much: {d} for {n} values. The test "
            "may not hold its level, and has little power. Marginalise effects that have few rows "
            "each, or check the level with calibrate().",
        )
    ]


def noise_concerns(target: EstimateTarget) -> list[Concern]:
    if not target.objective.size:
        return []
    tightest = np.linalg.eigvalsh(target.whitener @ target.information @ target.whitener.T)[0]
    if tightest > (1 + 1e-6) / LOUD_NOISE:
        return []
    return [loud_noise(1 / max(tightest, 1e-300))]


def loud_noise(multiple: float) -> Concern:
    return Concern(
        "loud noise",
        f"The noise is up to {multiple:.2g} times the Fisher information, and "
        f"from {LOUD_NOISE} on the test may not hold its level. Lower `noise` or `sigma`.",
    )


def start_concerns(target: Target, x: Array) -> list[Concern]:
    """PyMC's default law for the start of a series is vague, and the copies follow it."""
    series = [v for v in target.likelihood.variables if v.is_a(AutoRegressiveRV, RandomWalkRV)]
    return [
        Concern(
            "wide start",
            f"The `init_dist` of {v.name!r} is far wider than the data, so copies start far from them, "
            "which can swamp T. Give it a realistic scale.",
        )
        for v in series
        if target.pool[:, v.span.start].std() > 10 * x[v.span].std()
    ]


def penalty_concerns(target: EstimateTarget) -> list[Concern]:
    """The error of aCSS grows with the spread of (θ̂ - θ)ᵀw, and a penalty adds to θ̂ - θ."""
    objective = target.objective
    # A ridge is made too weak to pull.
    penalty = objective.penalty.other if isinstance(objective.penalty, Ridge) else objective.penalty
    if penalty is None or not objective.size:
        return []
    slope = penalty.expand(target.whole_theta[None]).gradient[0, objective.free]
    gram = objective.restrict(target.likelihood.score_gram(target.whole_theta, target.pool))
    unit, scale = unit_diagonal(gram)
    shift = np.linalg.pinv(unit, 1e-9, hermitian=True) @ (slope / scale) / scale
    # Only the part of the noise that the data can produce counts.
    covariance = np.linalg.inv(target.whitener.T @ target.whitener)
    spread = shift @ gram @ np.linalg.solve(gram + covariance, covariance) @ shift
    if not spread > _STRONG_PULL:
        return []
    return [
        Concern(
            "strong penalty",
            f"The penalty pulls {_names(objective, shift * scale)} far from where the data put it, "
            'so p may be too small. Use penalty="weak".',
        )
    ]


def local_optimum_concerns(target: EstimateTarget, x: Array, seed: int) -> list[Concern]:
    """A poor local optimum makes a true model look false."""
    objective, count = target.objective, 24
    if objective.convex:
        return []
    pilot, rng = objective.pilot, stream(seed, "restarts")
    errors = np.diag(target.information) ** -0.5 * np.sqrt(pilot.sample_size)
    reach = np.geomspace(1, 8, count)[:, None] * errors
    starts = target.theta + rng.uniform(-1, 1, (count, objective.size)) * reach
    data = np.broadcast_to(x, (count, len(x)))
    found = minimise(objective, data, np.zeros_like(starts), start=starts)
    losses = np.where(found.is_ssosp, objective.loss(found.theta, data), np.inf)
    own = minimise(objective, x[None], np.zeros((1, objective.size)), start=target.theta[None])
    both = objective.embed(np.vstack([own.theta, found.theta[losses.argmin()]]))
    gain = np.diff(objective.likelihood.logp(both, x[None])).item()
    if not min(gain, objective.loss(own.theta, x[None])[0] - losses.min()) > 5 + objective.size:
        return []
    moved = (found.theta[losses.argmin()] - target.theta) / errors
    return [
        Concern(
            "local optimum",
            f"The estimate is only a local optimum: other values of {_names(objective, moved)} raise "
            f"the log-likelihood by {gain:.0f}, so a small p may be the optimiser's fault. Give them "
            "an `initval` near the best fit.",
        )
    ]
