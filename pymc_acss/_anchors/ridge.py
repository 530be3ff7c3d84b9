"""The weak penalty: a ridge just strong enough to give the loss an interior minimum.

Its widths are fitted to the data, so that no starting value or unit sets its strength. They are not
refitted to the copies, which puts this outside the theory; the support table measures its level.

The cost of the ridge to an entry is g²/H, for the loss without the ridge: the square of the number
of standard errors by which the ridge holds that entry back.
"""

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array

_FIRST_WIDTH = 3  # in units of `pilot.reach`, or of the log; the search only widens it
_MOST_COST = 0.1  # a third of a standard error
_LEAST_PULL = 1e-3  # log-likelihood over one width; with less, the cost is a ratio of two zeros
_GROSS_COST = 10  # over three standard errors: doubling the width would take many rounds
_GROSS_WIDENING = 6  # the factor that is then used
_MOST_FAILURES = 3  # a wider ridge is weaker, so it seldom finds a minimum where these did not
_ROUNDS = 30  # widths can grow by 2³⁰ or more, which covers a poor choice of units


def weakly_penalised(objective: PenalisedLoss, x: Array) -> PenalisedLoss | None:
    """The loss with a ridge fitted to one data set `x` (n,).

    None if no ridge will do, as when the likelihood has no upper bound.
    """
    found = _weakest_ridge(objective, x[None])
    if found is None and objective.penalty is not None:
        # A prior with no interior mode, such as Gamma(0.01, 0.01), pulls against any ridge.
        return _weakest_ridge(objective.with_penalty(None), x[None])
    return found


def _weakest_ridge(objective: PenalisedLoss, x: Array) -> PenalisedLoss | None:
    """Widens the ridge until it costs next to nothing on `x` (1, n)."""
    pilot = objective.pilot
    no_noise = np.zeros((1, objective.size))
    widths = _FIRST_WIDTH * np.where(pilot.parameters.logarithmic, 1.0, pilot.reach)
    failures = 0
    for _ in range(_ROUNDS):
        ridged = objective.with_ridge(pilot.starts[0], widths)
        found = minimise(ridged, x, no_noise)
        value, slope, hessian = objective.expand(found.theta, x)
        costs = np.nan_to_num(slope[0] ** 2 / np.abs(np.diag(hessian[0])), posinf=np.inf)
        pulls = np.abs(slope[0]) * widths[objective.free]
        too_strong = (costs > _MOST_COST) & (pulls > _LEAST_PULL)
        if not found.is_ssosp[0]:
            failures += 1
            if failures > _MOST_FAILURES:
                return None
        elif not too_strong.any() and not _hides_a_cost(objective, x, found.theta, value, costs):
            return ridged
        widths = _widened(widths, objective.free, costs, too_strong)
    return None


def _hides_a_cost(
    objective: PenalisedLoss, x: Array, theta: Array, loss: Array, costs: Array
) -> bool:
    """Whether the loss can fall by more than the costs show, as when entries move together."""
    best = minimise(objective, x, np.zeros_like(theta), start=theta).theta
    fall = loss[0] - objective.loss(best, x)[0]
    return bool(fall > 0.5 + 2 * np.minimum(costs, 1).sum())


def _widened(widths: Array, free: Array, costs: Array, too_strong: Array) -> Array:
    """Wider where the ridge is too strong, or everywhere if no one entry is to blame."""
    entries = free[too_strong] if too_strong.any() else free
    gross = costs[too_strong].max(initial=0) > _GROSS_COST
    wider = widths.copy()
    wider[entries] *= _GROSS_WIDENING if gross else 2
    return wider
