"""The weak penalty: a ridge just strong enough to give the loss an interior minimum.

Its widths are fitted to the data, so that no starting value or unit sets its strength. They are not
refitted to the copies, which puts this outside the theory; the support table measures its level.
"""

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import minimise
from pymc_acss._base import Array

_MOST_COST = 0.1  # in log-likelihood, for each entry of θ
_ROUNDS = 30


def weakly_penalised(objective: PenalisedLoss, x: Array) -> PenalisedLoss | None:
    """None if no ridge will do, as when the likelihood has no upper bound."""
    found = _weakest_ridge(objective, x)
    if found is None and objective.penalty is not None:
        # A prior with no interior mode, such as Gamma(0.01, 0.01), pulls against any ridge.
        (bare := objective.fixing({})).penalty = None
        return _weakest_ridge(bare, x)
    return found


def _weakest_ridge(objective: PenalisedLoss, x: Array) -> PenalisedLoss | None:
    pilot, free, data = objective.pilot, objective.free, x[None]
    centre, still = pilot.starts[0], np.zeros((1, objective.size))
    widths = 3 * np.where(pilot.parameters.logarithmic, 1.0, pilot.reach)
    failures = 0
    for _ in range(_ROUNDS):
        ridged = objective.with_ridge(centre, widths)
        found = minimise(ridged, data, still)
        value, slope, hessian = objective.expand(found.theta, data)
        costs = np.nan_to_num(slope[0] ** 2 / np.abs(np.diag(hessian[0])), posinf=np.inf)
        strong = (costs > _MOST_COST) & (np.abs(slope[0]) * widths[free] > 1e-3)
        if not found.is_ssosp[0] and (failures := failures + 1) > 3:
            break
        if found.is_ssosp[0] and not strong.any():
            # Entries that move together can hide a cost from the diagonal.
            best = minimise(objective, data, still, start=found.theta).theta
            if not value[0] - objective.loss(best, data)[0] > 0.5 + 2 * np.minimum(costs, 1).sum():
                return ridged
        widths = widths.copy()
        widths[free[strong] if strong.any() else free] *= np.where(
            costs[strong].max(initial=0) > 10, 6, 2
        )
    return None
