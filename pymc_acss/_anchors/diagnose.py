"""Why there is no estimate, in the user's terms."""

import numpy as np

from pymc_acss._anchors.estimate import NO_REGULAR_ESTIMATE, Failure
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import Solution
from pymc_acss._base import Array, quoted
from pymc_acss._linalg import FLAT, unit_diagonal

# A factor of e⁸, about 3000, from the start: a bounded parameter is then all but at its bound.
_FAR_ON_A_LOG_SCALE = 8
_LEADING = 0.2  # of the largest weight; entries with less are only dragged along


def no_ssosp_failure(objective: PenalisedLoss, solution: Solution) -> Failure:
    """Why the first row of `solution` is not an SSOSP."""
    problem, remedy = _problem_and_remedy(objective, solution)
    return Failure(
        reason=NO_REGULAR_ESTIMATE, problem=problem, remedy=remedy, suggests_weak_penalty=True
    )


def _problem_and_remedy(objective: PenalisedLoss, solution: Solution) -> tuple[str, str]:
    """The likeliest reason, judged by the information and by where the last step was heading."""
    pilot = objective.pilot
    curvature = objective.penalty_expansion(pilot.theta[objective.free])[1]
    information = objective.restrict(pilot.information) + np.nan_to_num(curvature)
    values, vectors = np.linalg.eigh(unit_diagonal(information)[0])
    if abs(values[0]) <= FLAT:
        flat = leading_names(objective, vectors[:, 0])
        return (
            f"the likelihood has a flat direction in {flat}, as with collinear columns",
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
            f"{leading_names(objective, moving)} runs to the boundary of its range",
            "Test the simpler model at that boundary, or widen a bounded prior.",
        )
    drifting = leading_names(objective, drift)
    if all(variable.discrete for variable in pilot.likelihood.variables):
        return (
            f"{drifting} runs off to infinity, as under separation or in a group whose counts are "
            "all zero",
            'Drop that term, or use penalty="prior" with proper priors.',
        )
    return (
        f"the optimiser found no minimum in {drifting}: it may lie on a boundary",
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
    """Words for a test that got round this failure with a penalty that was not asked for."""
    return (
        f"The likelihood has no regular maximum: {failure.problem}. So the test fell back on "
        'penalty="weak", and says nothing of the fit in that direction.'
    )


def leading_names(objective: PenalisedLoss, weights: Array) -> str:
    """The quoted names of the variables that lead a direction (d,) in the free entries."""
    weights = np.nan_to_num(np.abs(weights))
    entries = objective.free[weights >= _LEADING * weights.max()]
    return quoted(dict.fromkeys(objective.pilot.parameters.owner(i).name for i in entries))
