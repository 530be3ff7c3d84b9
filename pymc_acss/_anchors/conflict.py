"""Whether the data's score is like those of data drawn at θ, as it is if θ follows the prior."""

from collections.abc import Callable

import numpy as np
import scipy

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.scores import Scores
from pymc_acss._base import Array
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.pilot import Pilot

_REFERENCES, _CONFLICT = 199, 0.01
_MANY_ROWS = 10_000  # for each score
_GROSS = 5.5  # standard errors
_LEAST_EFFECTS, _ERRORS = 10, 3.0


def far_parameter(
    scores: Scores, x: Array, pool: Array, draw: Callable[[int], Array], pinned: bool = False
) -> Conflict | None:
    """The parameter most at fault, if the data's score is among the longest of data drawn at θ.

    Copies that are `pinned` and adjusted hold their level under all but a gross conflict.
    """
    if not scores.whitener.shape[1]:
        return None
    # A sum over so many rows is near normal, and an ordinary one needs no costly draws.
    many = scores.by_row and len(x) > _MANY_ROWS * (size := scores.whitener.shape[1])
    if many and np.square(scores(x[None])).sum() < scipy.stats.chi2.isf(0.05, size):
        return None
    drawn = [scores.raw(pool[: 2 * _REFERENCES + 1])]
    while sum(map(len, drawn)) < _REFERENCES:
        drawn.append(scores.raw(draw(len(pool))))
    raw = np.vstack([scores.raw(x[None]), *drawn]) - scores.mean
    lengths = np.square(raw @ scores.whitener).sum(axis=1)
    if (lengths >= lengths[0]).mean() > _CONFLICT:
        return None
    squares = np.nan_to_num(raw[0] ** 2 / raw[1:].var(axis=0), posinf=0) - 1
    names = np.array(scores.names)
    name = max(
        dict.fromkeys(scores.names),
        key=lambda n: squares[names == n].sum() / np.sqrt((names == n).sum()),
    )
    gross = np.sqrt(lengths[0]) > np.sqrt(lengths[1:].mean()) + _GROSS
    return Conflict(name, bool(gross or not pinned))


def pulled_effects(pilot: Pilot, x: Array) -> Conflict | None:
    """A vector of effects whose scores all point one way, or all towards their middle.

    No one score is large, but a prior that is too wide leaves the draw spread too widely.
    """
    parameters = pilot.parameters
    many = [v for v in parameters.free if v.initial.size >= _LEAST_EFFECTS and v.rv.dtype[0] == "f"]
    if not many or not pilot.likelihood.has_score:
        return None
    scores = finite(pilot.likelihood.score(pilot.theta, np.vstack([x, pilot.pool[:_REFERENCES]])))
    for latent in many:
        span = parameters.spans[latent.name]
        own, ranks = scores[:, span], scipy.stats.rankdata(pilot.theta[span])
        # The data count in the spread, or they would stand out wherever the draws are few.
        spread = own.std(axis=0)
        own = (own - own.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
        sums = own @ np.column_stack([np.ones(len(ranks)), ranks - ranks.mean()])
        limit = scipy.stats.t.isf(scipy.stats.norm.sf(_ERRORS), len(sums) - 2)
        if (np.abs(sums[0] - sums[1:].mean(axis=0)) > limit * sums[1:].std(axis=0, ddof=1)).any():
            return Conflict(latent.name, True)
    return None
