"""The anchor at one posterior draw, with the score pinned near its value on the data.

If θ follows the prior, the draw and the data have the joint law of θ and the data. The data then
follow the density of the copies exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from pymc_acss._anchors.anchor import Anchor, Conflict
from pymc_acss._anchors.bias import default_noise
from pymc_acss._anchors.centre import centre_of
from pymc_acss._anchors.completion import admitted
from pymc_acss._anchors.concerns import LOUD_NOISE, loud_noise, start_concerns
from pymc_acss._anchors.conflict import (
    conflict_concern,
    far_parameter,
    pulled_by_its_prior,
    pulled_effects,
)
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.scores import MOST_PINNED, Scores, is_continuous, scores_at
from pymc_acss._anchors.target import Target
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Concern, Rng, not_checked, quoted
from pymc_acss._likelihood.atoms import OnAGridError, atoms
from pymc_acss._likelihood.derivatives import finite
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.for_draw import ModelForDraw, ModelWithIncompleteData
from pymc_acss._model.null_model import NullModel

METHOD = "Posterior aCSS"
ROWS_A_SCORE = 2000  # from here on, a regression on the score can do for a smooth statistic


@dataclass(frozen=True)
class Pinning:
    """What the user asked of the pin."""

    noise: float | None = None  # c², or None for the default
    wanted: bool | None = None  # None leaves it to the form of the model
    adjusts: bool = True  # whether statistics are regressed on the score


def anchor_at_draw(
    data: ModelWithIncompleteData, point: Mapping[str, Array], pinning: Pinning, seed: int
) -> Anchor:
    """`point` is the draw: every free variable that the data depend on, and any imputed values."""
    null_model = data.null_model
    theta = null_model.theta_of(point)
    pilot = null_model.at(theta, stream(seed, "fit"))
    x, completion, concerns = admitted(data, pilot, point, seed)
    model_data = replace(data, x=x, as_given=data.x)

    scores = scores_at(pilot, null_model.hidden)
    noise = pinning.noise or default_noise(scores.size, pilot.sample_size)
    # `conditional_model` gives the pinned density, even where the copies are forward draws.
    pinned = _pinned(pilot, scores, x, noise, stream(seed, "noise"))
    pins = _should_pin(pilot, scores, pinning.wanted) and pinned.size > 0

    concerns += start_concerns(pinned, x)
    if pins and noise >= LOUD_NOISE:
        concerns.append(loud_noise(noise))
    if not pilot.likelihood.has_score:
        concerns.append(_no_score_concern(data))
    elif not np.isfinite(pilot.likelihood.score(theta, x[None]) @ scores.directions).all():
        what = "that the prior agrees with the data"
        concerns.append(not_checked(what, "their score is not finite at the draw"))
    robust = pins and pinning.adjusts and not null_model.potentials
    conflict = _conflict(null_model, pilot, scores, x, robust, seed)
    if conflict is not None:
        concerns.append(conflict_concern(conflict, null_model))

    estimate = Estimate(
        point=shown(null_model, point),
        is_ssosp=True,
        noise=noise if pins else None,
        _theta=theta,
        _target=pinned,
        _model_data=model_data,
    )
    return Anchor(
        estimate=estimate,
        model_data=model_data,
        pilot=pilot,
        target=pinned if pins else pinned.unpinned(),
        method=METHOD,
        null=_null_in_words(null_model) + completion,
        scores=scores,
        adjusts=pinning.adjusts,
        concerns=concerns,
        conflict=conflict,
        centre=centre_of(pinned, noise, stream(seed, "centre")) if pins else None,
    )


def shown(null_model: NullModel, point: Mapping[str, Array]) -> dict[str, Array]:
    """The draw as the user sees it: the model's latents alone, as floats or integers."""
    return {
        latent.name: np.array(point[latent.name], float if is_continuous(latent) else int)
        for latent in null_model.latents
    }


def _should_pin(pilot: Pilot, scores: Scores, wanted: bool | None) -> bool:
    """Decided by the model and its size, and never by the values of the data."""
    if not pilot.likelihood.has_score or not scores.size:
        return False
    if not pilot.likelihood.drawable:  # there are no forward copies to use instead
        return True
    if wanted is not None:
        return wanted
    pin_pays = scores.by_row and pilot.rows.count < ROWS_A_SCORE * scores.size
    return pin_pays and _has_local_moves(pilot)


def _has_local_moves(pilot: Pilot) -> bool:
    try:
        atoms(pilot.likelihood, pilot.theta, pilot.pool[: pilot.pool_size])
    except OnAGridError:
        return False
    return True


def _pinned(pilot: Pilot, scores: Scores, x: Array, noise: float, rng: Rng) -> Target:
    """The density of the data given the draw and a noisy score, which is all that it sees of x."""
    score_map = _score_map(pilot, scores, noise)
    about_zero = Target(
        pilot=pilot,
        whole_theta=pilot.theta,
        score_map=score_map,
        offset=np.zeros(score_map.shape[1]),
        pool=pilot.pool[: pilot.pool_size],
    )
    noisy = finite(about_zero.whitened_gradient(x[None])[0]) + rng.standard_normal(about_zero.size)
    return replace(about_zero, offset=-noisy)


def _score_map(pilot: Pilot, scores: Scores, noise: float) -> Array:
    """From the whole score to units of the noise. It has no columns if nothing can be pinned."""
    if scores.directions is None or scores.size > MOST_PINNED:
        return np.zeros((pilot.parameters.size, 0))
    whitener = scores.whitener
    if scipy.sparse.issparse(whitener):
        whitener = whitener.toarray()
    return scores.directions @ whitener / np.sqrt(noise)


def _conflict(
    null_model: ModelForDraw, pilot: Pilot, scores: Scores, x: Array, robust: bool, seed: int
) -> Conflict | None:
    """`robust` copies withstand a score that is somewhat long, but not effects that are pulled."""
    hidden = null_model.hidden
    if hidden:  # they have no prior here to conflict with
        scores = scores_at(pilot)
    pulled = pulled_effects(pilot, x, besides=hidden)
    draw_more = partial(pilot.simulate, pilot.theta, rng=stream(seed, "conflict"))
    far = far_parameter(scores, x, pilot.pool, draw_more, pinned=robust and pulled is None)
    return far or pulled or pulled_by_its_prior(null_model, pilot, scores, x, robust)


def _no_score_concern(data: ModelWithIncompleteData) -> Concern:
    return Concern(
        "no score",
        f"{quoted(data.names)} has no logp to differentiate, so T is adjusted on summary "
        "statistics, and p is only as good as a posterior that may be approximate.",
    )


def _null_in_words(null_model: NullModel) -> str:
    held = ", ".join(latent.name for latent in null_model.latents)
    if held:
        null = f"the likelihood holds, with {held} held at one posterior draw"
    else:
        null = "the model as it stands"
    return null + null_model.potentials_in_words()
