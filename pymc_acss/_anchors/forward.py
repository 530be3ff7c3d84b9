"""With thousands of rows for each parameter, a check needs no pin, even with no posterior.

The likelihood is then all but normal about its maximum, and a draw from it stands in for one from
the posterior. The data's score at that draw has the law of a forward copy's score. At the estimate
itself it would be nearly zero, and the test would be a parametric bootstrap.
"""

from dataclasses import replace

import numpy as np
import scipy

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.draw import ROWS_A_SCORE
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, Rng
from pymc_acss._linalg import unit_diagonal

_PROPOSALS = 30  # one is kept, by its weight, so that a lopsided likelihood is still followed


def forward_if_large(anchor: Anchor, seed: int) -> Anchor:
    """The anchor for forward copies, if the model's size allows them, and else the same one."""
    pinned = anchor.target
    if not isinstance(pinned, EstimateTarget) or not pinned.size:
        return anchor
    if pinned.objective.penalty_without_ridge is not None:
        return anchor  # it would pull the data's score away from the copies'
    pilot = pinned.pilot
    rows_a_parameter = pilot.rows.count // pinned.size
    if rows_a_parameter < ROWS_A_SCORE or not (pilot.has_short_rows and pilot.likelihood.drawable):
        return anchor

    free = _from_the_likelihood(pinned, anchor.model_data.x, stream(seed, "draw"))
    theta = pinned.objective.embed(free)
    scored = Target(pilot, theta, pinned.score_map, np.zeros(pinned.size), pinned.pool)
    estimate = replace(anchor.estimate, point=pinned.objective.point(free), noise=1.0, _theta=theta)
    note = (
        f"With {rows_a_parameter:,} rows for each parameter, the copies are plain draws from the "
        'model, and the statistics are regressed on the score. sampler="hub-and-spoke" pins it.'
    )
    return replace(
        anchor,
        estimate=estimate,
        target=scored.unpinned(),
        scores=scored.whitened_gradient,
        adjusts=True,
        concerns=[*anchor.concerns, Concern("forward copies", note, is_note=True)],
    )


def _from_the_likelihood(pinned: EstimateTarget, x: Array, rng: Rng) -> Array:
    """The free entries of θ, by importance resampling from the normal approximation."""
    unit, scale = unit_diagonal(pinned.information)
    standard = rng.standard_normal((_PROPOSALS, pinned.size))
    steps = np.linalg.solve(np.linalg.cholesky(unit).T, standard.T).T / scale
    proposals = pinned.theta + steps
    losses = np.concatenate([pinned.objective.loss(one[None], x[None]) for one in proposals])
    log_weights = 0.5 * np.square(standard).sum(axis=1) - losses
    is_usable = np.isfinite(log_weights)
    if not is_usable.any():
        return pinned.theta
    return rng.choice(proposals[is_usable], p=scipy.special.softmax(log_weights[is_usable]))
