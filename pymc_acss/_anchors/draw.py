"""The anchor at one posterior draw, with the score pinned near its value on the data.

If θ follows the prior, the draw and the data have the joint law of θ and the data. The data then
follow the density of the copies exactly.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from pymc_acss._anchors.anchor import Anchor, Conflict
from pymc_acss._anchors.bias import default_noise
from pymc_acss._anchors.completion import completed
from pymc_acss._anchors.conflict import far_parameter, pulled_effects
from pymc_acss._anchors.diagnose import LOUD_NOISE, loud_noise, start_concerns
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.scores import MOST_PINNED, Scores, scores_at
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import SURVIVAL_RECIPE, Array, Concern, Rng, UnsupportedModelError, quoted
from pymc_acss._guards import leaks
from pymc_acss._guards.support import check_support
from pymc_acss._likelihood.atoms import atoms
from pymc_acss._likelihood.bounds import onto_bounds
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._model.null_model import NullModel

METHOD = "Posterior aCSS"
_ROWS_A_SCORE = 2000  # from here on, a regression on the score does as well as the pin


@dataclass(frozen=True)
class Pinning:
    noise: float | None = None
    wanted: bool | None = None  # None leaves it to the form of the model
    adjusts: bool = True


def _pins(pilot: Pilot, scores: Scores, wanted: bool | None) -> bool:
    """Decided by the model and its size, and never by the values of the data."""
    if not pilot.likelihood.has_score or not scores.whitener.shape[1]:
        return False
    if wanted is not None or not pilot.likelihood.drawable:
        return wanted or not pilot.likelihood.drawable
    if scores.by_row and pilot.rows.count < _ROWS_A_SCORE * scores.whitener.shape[1]:
        with suppress(UnsupportedModelError):  # values on a grid have no local moves
            atoms(pilot.likelihood, pilot.theta, pilot.pool[: pilot.pool_size])
            return True
    return False


def _pinned(pilot: Pilot, scores: Scores, x: Array, noise: float, rng: Rng) -> Target:
    pool, score_map = pilot.pool[: pilot.pool_size], np.zeros((pilot.parameters.size, 0))
    if scores.entries.size and scores.whitener.shape[1] <= MOST_PINNED:
        whitener = (
            scores.whitener.toarray() if scipy.sparse.issparse(scores.whitener) else scores.whitener
        )
        score_map = np.zeros((pilot.parameters.size, whitener.shape[1]))
        score_map[scores.entries] = whitener / np.sqrt(noise)
    free = Target(pilot, pilot.theta, score_map, np.zeros(score_map.shape[1]), pool)
    noisy = finite(free.whitened_gradient(x[None])[0]) + rng.standard_normal(free.size)
    return replace(free, offset=-noisy)


def admitted(
    data: ModelWithIncompleteData, pilot: Pilot, point: Mapping[str, Array], seed: int
) -> tuple[Array, str, list[Concern]]:
    """The completed data, if they suit the model; words on what was drawn; and any concerns."""
    x, words = completed(data, pilot, point, stream(seed, "completion"))
    x = onto_bounds(pilot.likelihood, data.null_model.bounds, x)
    data.null_model.check_counts(x)
    # Bounds are left only where they hide inside another law, and could not be taken off.
    remedy = f" The observed variable must itself be the pm.Censored. {SURVIVAL_RECIPE}"
    leaks.refuse_outcome_bounds(data.null_model.variables, data.null_model.bounds, x, remedy)
    if pilot.likelihood.has_logp:
        check_support(pilot, x, [])
    return (
        x,
        words,
        [
            *data.concerns,
            *leaks.bound_concerns(data.null_model.variables, data.null_model.bounds, x),
        ],
    )


def shown(null_model: NullModel, point: Mapping[str, Array]) -> dict[str, Array]:
    return {
        v.name: np.array(point[v.name], float if v.rv.dtype[0] == "f" else int)
        for v in null_model.latents
    }


def conflict_concern(conflict: Conflict, null_model: NullModel) -> Concern:
    potential = f" If a Potential stands for data, it is the cause. {SURVIVAL_RECIPE}"
    return Concern(
        "prior conflict",
        f"At the posterior draw, {conflict.in_words}. That prior is too narrow, too wide or far "
        "off, or else idata is not this model's posterior."
        + potential
        * bool(null_model.potentials),
    )


def anchor_at_draw(
    data: ModelWithIncompleteData, point: Mapping[str, Array], pinning: Pinning, seed: int
) -> Anchor:
    """`point` is the draw: every free variable that the data depend on, and any imputed values."""
    null_model, theta = data.null_model, data.null_model.theta_of(point)
    pilot = null_model.at(theta, stream(seed, "fit"))
    likelihood = pilot.likelihood
    x, completion, concerns = admitted(data, pilot, point, seed)
    scores = scores_at(pilot)
    noise = pinning.noise or default_noise(scores.whitener.shape[1], pilot.sample_size)
    pinned = _pinned(pilot, scores, x, noise, stream(seed, "noise"))
    pins = _pins(pilot, scores, pinning.wanted) and pinned.size > 0
    free = replace(pinned, score_map=pinned.score_map[:, :0], offset=pinned.offset[:0])
    whole = replace(data, x=x, as_given=data.x)
    estimate = Estimate(
        shown(null_model, point), True, noise if pins else None, None, None, theta, pinned, whole
    )
    concerns += start_concerns(pinned, x)
    concerns += [loud_noise(noise)] if pins and noise >= LOUD_NOISE else []
    if not likelihood.has_score:
        concerns.append(
            Concern(
                "no score",
                f"{quoted(data.names)} has no logp to differentiate, so T is adjusted on summary "
                "statistics, and p is only as good as a posterior that may be approximate.",
            )
        )
    more = partial(pilot.simulate, theta, rng=stream(seed, "conflict"))
    robust = pins and pinning.adjusts and not null_model.potentials
    conflict = pulled_effects(pilot, x)
    if conflict := far_parameter(scores, x, pilot.pool, more, robust and not conflict) or conflict:
        concerns.append(conflict_concern(conflict, null_model))
    held = ", ".join(latent.name for latent in null_model.latents)
    null = (
        f"the likelihood holds, with {held} held at one posterior draw"
        if held
        else "the model as it stands"
    )
    null += null_model.potentials_in_words() + completion
    return Anchor(
        estimate,
        whole,
        pilot,
        pinned if pins else free,
        METHOD,
        null,
        scores,
        pinning.adjusts,
        concerns,
        list,
        conflict,
    )
