"""Whether the data's score is like those of data drawn at θ, as it is if θ follows the prior."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from pymc_acss._anchors.anchor import Conflict
from pymc_acss._anchors.prior_tails import gradient_if_far
from pymc_acss._anchors.scores import Scores, is_continuous
from pymc_acss._base import SURVIVAL_RECIPE, Array, Concern
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.null_model import NullModel
from pymc_acss._variables.parameters import Latent

_CONFLICT = 0.01  # the rank of the data's score, and so the rate of false alarms
_REFERENCES = 199  # with the data that makes 200, so the top two ranks are a conflict
_MANY_ROWS = 10_000  # for each score; a sum over so many is near normal, and draws are costly
_ORDINARY = 0.05  # a χ² tail area, with a margin over _CONFLICT for the normal approximation
_GROSS = 5.5  # beyond the score's usual length; up to here, pinned copies held their level
_LEAST_EFFECTS = 10  # fewer cannot show a common direction
_ERRORS = 3.0  # standard errors: with two sums for each vector, a false alarm is still rare
_LEAST_PULL = 1.5  # standard errors of the estimate; a prior that moves it by fewer does no harm
_LEAST_RESISTANCE = 0.5  # of the data's score; at a posterior draw it is the pull, give or take one


def far_parameter(
    scores: Scores, x: Array, pool: Array, draw: Callable[[int], Array], pinned: bool = False
) -> Conflict | None:
    """The parameter most at fault, if the data's score is among the longest of data drawn at θ.

    `pool` holds such data sets, and `draw` makes a given number more. Copies that are `pinned` and
    adjusted hold their level under all but a gross conflict.
    """
    if not scores.size or _is_plainly_ordinary(scores, x):
        return None
    references = [scores.raw(pool[: 2 * _REFERENCES + 1])]
    while sum(map(len, references)) < _REFERENCES:
        references.append(scores.raw(draw(len(pool))))
    centred = np.vstack([scores.raw(x[None]), *references]) - scores.mean  # the data come first
    squared_lengths = np.square(centred @ scores.whitener).sum(axis=1)
    if (squared_lengths >= squared_lengths[0]).mean() > _CONFLICT:
        return None
    gross = np.sqrt(squared_lengths[0]) > np.sqrt(squared_lengths[1:].mean()) + _GROSS
    return Conflict(_most_at_fault(scores.names, centred), explains=bool(gross or not pinned))


def _is_plainly_ordinary(scores: Scores, x: Array) -> bool:
    """Whether the χ² law is enough to clear the data, with no draws."""
    if not (scores.by_row and len(x) > _MANY_ROWS * scores.size):
        return False
    return bool(np.square(scores(x[None])).sum() < scipy.stats.chi2.isf(_ORDINARY, scores.size))


def _most_at_fault(names: list[str], centred: Array) -> str:
    """The parameter whose squared scores, in the first row, most exceed those of the other rows."""
    excess = np.nan_to_num(centred[0] ** 2 / centred[1:].var(axis=0), posinf=0) - 1
    owners = np.array(names)

    def standardised_excess(name: str) -> float:
        own = excess[owners == name]
        return own.sum() / np.sqrt(len(own))

    return max(dict.fromkeys(names), key=standardised_excess)


def pulled_by_its_prior(
    null_model: NullModel, pilot: Pilot, scores: Scores, x: Array, pinned: bool
) -> Conflict | None:
    """A parameter far in the tail of its prior, which pulls it away from where the data put it."""
    # A Potential may have moved any prior.
    if null_model.potentials or scores.directions is None or not scores.size:
        return None
    parameters = pilot.parameters
    for latent in parameters.free:
        if latent.name not in scores.names or latent in null_model.hidden:
            continue
        span = parameters.spans[latent.name]
        gradient = gradient_if_far(null_model, latent, pilot.theta[span])
        if gradient is None:
            continue
        slopes = np.zeros(parameters.size)
        slopes[span] = gradient
        pull = slopes @ scores.directions @ scores.whitener
        length = np.linalg.norm(pull)
        # A pull adds its square to a χ², whose spread grows as the root of the number of entries.
        is_strong = length**2 > _LEAST_PULL**2 * np.sqrt(len(gradient))
        if is_strong and -pull @ scores(x[None])[0] > _LEAST_RESISTANCE * length:
            return Conflict(latent.name, explains=not pinned)
    return None


def pulled_effects(pilot: Pilot, x: Array, besides: Sequence[Latent] = ()) -> Conflict | None:
    """A vector of effects whose scores all point one way, or all towards their middle.

    No one score is large, but a prior that is too wide leaves the draw spread too widely.
    """
    parameters = pilot.parameters
    effects = [v for v in parameters.free if v.initial.size >= _LEAST_EFFECTS and is_continuous(v)]
    effects = [latent for latent in effects if latent not in besides]
    if not effects or not pilot.likelihood.has_score:
        return None
    scores = finite(pilot.likelihood.score(pilot.theta, np.vstack([x, pilot.pool[:_REFERENCES]])))
    for latent in effects:
        span = parameters.spans[latent.name]
        if _pull_together(scores[:, span], pilot.theta[span]):
            return Conflict(latent.name, explains=True)
    return None


def _pull_together(scores: Array, effects: Array) -> bool:
    """Whether the first row of `scores` stands out by its sum, or by its trend in the effects."""
    # The data count in the spread, or they would stand out wherever the draws are few.
    spread = scores.std(axis=0)
    standard = (scores - scores.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    ranks = scipy.stats.rankdata(effects)
    sums = standard @ np.column_stack([np.ones(len(ranks)), ranks - ranks.mean()])
    references = sums[1:]
    limit = scipy.stats.t.isf(scipy.stats.norm.sf(_ERRORS), len(references) - 1)
    gaps = np.abs(sums[0] - references.mean(axis=0))
    return bool((gaps > limit * references.std(axis=0, ddof=1)).any())


def conflict_concern(conflict: Conflict, null_model: NullModel) -> Concern:
    text = (
        f"At the posterior draw, {conflict.in_words}. That prior is too narrow, too wide or far "
        "off, or else idata is not this model's posterior."
    )
    if null_model.potentials:
        text += f" If a Potential stands for data, it is the cause. {SURVIVAL_RECIPE}"
    return Concern("prior conflict", text)
