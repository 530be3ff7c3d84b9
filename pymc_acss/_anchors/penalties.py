"""Which parameters are estimated, and with what penalty."""

from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_acss._anchors.bias import standardised_bias
from pymc_acss._anchors.loss import PenalisedLoss, Penalty, same_matrices
from pymc_acss._anchors.redundancy import flat_directions, stand_ins
from pymc_acss._base import Array, Tensor, UnsupportedModelError
from pymc_acss._likelihood.likelihood import reading
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import rank, unit_diagonal
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._variables.parameters import Latent, Parameters

PenaltyOption = str | Callable[[dict[str, Tensor]], Tensor] | None


class Stored(str, Enum):  # noqa: UP042
    """For studies that were stored when the prior was the penalty on group effects."""

    AUTO = "stored auto"
    PRIOR = "stored prior"


def loss_for(null_model: ModelForEstimate, penalty: PenaltyOption) -> PenalisedLoss:
    if callable(penalty):
        parameters = null_model.pilot.parameters
        named = {latent.name: parameters.natural[latent.rv] for latent in null_model.latents}
        value = pt.as_tensor(penalty(named))
        if value.ndim:
            raise ValueError("penalty must return a scalar tensor. Sum it over its entries.")
        return PenalisedLoss(
            null_model.pilot, Penalty(parameters, parameters.given(value)), null_model.null()
        )
    if (key := str(penalty)) not in null_model.losses:
        null_model.losses[key] = _named_loss(null_model, penalty)
    return null_model.losses[key]


def _named_loss(null_model: ModelForEstimate, penalty: str | None) -> PenalisedLoss:
    if penalty is None or not null_model.used:
        return PenalisedLoss(null_model.pilot, None, null_model.null())
    identified, by_prior = rank(null_model.pilot.information), penalty in ("prior", Stored.PRIOR)
    effects = [v for v in null_model.used if v.initial.size > 1 and _has_parents(null_model, v)]
    if not (effects or by_prior) and identified == null_model.pilot.parameters.size:
        loss = PenalisedLoss(null_model.pilot, None, null_model.null())
    else:
        free, scaled = _without_scales(null_model, isinstance(penalty, Stored))
        pilot, effects = (
            null_model.pilot if free == null_model.used else null_model.pilot_for(free),
            effects + scaled,
        )
        null = null_model.null([v for v in null_model.latents if v not in free], bool(effects))
        if isinstance(penalty, Stored) or (by_prior and not effects):
            return PenalisedLoss(pilot, _prior(null_model, pilot.parameters, free), null)
        rest = [v for v in free if v in null_model.used and v not in effects] if by_prior else []
        loss = _without_flat_directions(null_model, pilot, rest, bool(effects), null)
    loss.falls_back |= penalty == "weak"
    loss.saturated = identified >= max(null_model.pilot.likelihood.size, 3)
    loss.bias = standardised_bias(loss)
    return loss


def _without_flat_directions(
    null_model: ModelForEstimate,
    pilot: PilotAtStart,
    penalised: list[Latent],
    grouped: bool,
    null: str,
) -> PenalisedLoss:
    """The prior of group effects has a scale that nothing has fitted, so it must not pull them.

    It only chooses which θ to report, among those that have one likelihood.
    """
    parameters, start = pilot.parameters, pilot.starts[0]
    loss = PenalisedLoss(
        pilot, _prior(null_model, parameters, penalised) if penalised else None, null
    )
    prior, flat = _prior(null_model, parameters, parameters.free), flat_directions(pilot)
    if flat is not None:
        held, lines = flat
        _, slope, curvature = (np.nan_to_num(part[0]) for part in prior.expand(start[None]))
        along, scale = unit_diagonal(lines.T @ curvature @ lines)
        if grouped or rank(along) == len(held):
            gain = lines / scale @ np.linalg.pinv(along, 1e-10, hermitian=True) @ (lines / scale).T

            def slide(theta: Array) -> Array:
                return theta - gain @ (slope + curvature @ (theta - start))

            loss = loss.fixing({int(index): start[index] for index in held})
            loss.slide = slide
    if not grouped and loss.size == parameters.size:
        return PenalisedLoss(pilot, prior, null)
    loss.falls_back = True
    return loss


def _has_parents(null_model: ModelForEstimate, latent: Latent) -> bool:
    return bool({v.rv for v in null_model.latents}.intersection(ancestors(latent.rv.owner.inputs)))


def _prior(
    null_model: ModelForEstimate, parameters: Parameters, latents: Sequence[Latent]
) -> Penalty:
    terms = [parameters.given(potential).sum() for potential in null_model.potentials]
    data = {variable.rv for variable in null_model.variables}
    for latent in latents:
        if data.intersection(ancestors([latent.rv])):
            raise UnsupportedModelError(
                f"The prior of {latent.name!r} depends on the data, so it cannot be the "
                "penalty. Pass penalty=None, or a function of the parameters alone."
            )
        with reading(latent.name):
            value = parameters.natural[latent.rv]
            terms.append(pm.logp(parameters.given(latent.rv), value, warn_rvs=False).sum())
    return Penalty(parameters, -pt.sum(terms))


def _without_scales(
    null_model: ModelForEstimate, stored: bool
) -> tuple[list[Latent], list[Latent]]:
    """All latents but the scales of group effects; and the effects that stand in for a scale."""
    free, scaled, left = [], [], list(null_model.used)
    for latent in null_model.latents:
        constrained = latent.transform is not None or not latent.rv.dtype.startswith("float")
        if latent in null_model.used and (
            constrained or (not stored and _scales(null_model, latent))
        ):
            # One bounded scalar cannot reach all that another does, as in a sum of two variances.
            able = [
                other
                for other in left
                if other is not latent
                and (stored or other.transform is None or other.initial.size > latent.initial.size)
            ]
            if (effects := stand_ins(null_model.pilot, latent, able)) is not None:
                left.remove(latent)
                scaled += [v for v in effects or able if v.initial.size > 1]
                continue
        elif latent not in null_model.used and (
            constrained or _bends_the_prior(null_model, latent)
        ):
            continue
        free.append(latent)
    return free, scaled


def _scales(null_model: ModelForEstimate, latent: Latent) -> bool:
    """Whether effects can stand in for it along a curve, as for a scale given by its log."""
    pilot, spans = null_model.pilot, null_model.pilot.parameters.spans
    larger = [other for other in null_model.used if other.initial.size > latent.initial.size]
    effects = stand_ins(pilot, latent, larger)
    if not effects or flat_directions(pilot) is not None:
        return False
    held, every = pilot.theta.copy(), np.arange(len(pilot.theta))
    held[spans[latent.name]] = latent.initial.ravel()
    own = np.concatenate([every[spans[effect.name]] for effect in effects])
    grams = [pilot.likelihood.score_gram(t, pilot.pool[:16]) for t in (pilot.theta, held)]
    if len({rank(gram[np.ix_(own, own)]) for gram in grams}) > 1:
        return False  # a factor that starts at zero cannot be held
    moved = pilot.theta.copy()
    moved[own] *= 0.5
    trades = [
        np.linalg.lstsq(gram[np.ix_(own, own)], gram[own, spans[latent.name]])[0]
        for gram in (grams[0], pilot.likelihood.score_gram(moved, pilot.pool[:16]))
    ]
    # A mean trades with its effects at one rate, whatever they are.
    return bool(np.linalg.norm(trades[0] - trades[1]) > 1e-3 * np.linalg.norm(trades[0]))


def _bends_the_prior(null_model: ModelForEstimate, hyper: Latent) -> bool:
    free = [latent for latent in null_model.latents if latent is hyper or latent in null_model.used]
    parameters = Parameters(null_model.latents, free, null_model.frozen)
    points = np.tile(parameters.initial + 0.1, (2, 1))
    points[1, parameters.spans[hyper.name]] += 0.5
    others = np.delete(np.arange(parameters.size), parameters.spans[hyper.name])
    hessians = _prior(null_model, parameters, free).expand(points).hessian
    return not same_matrices(hessians[:, others[:, None], others])
