"""From the `penalty` option to a loss: which parameters are estimated, and with what penalty."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
import pytensor.tensor as pt

from pymc_acss._anchors.bias import standardised_bias
from pymc_acss._anchors.effects import ReducedModel, ScaleRule, needs_reducing, without_scales
from pymc_acss._anchors.loss import PenalisedLoss, Penalty
from pymc_acss._anchors.priors import prior_penalty
from pymc_acss._anchors.redundancy import flat_directions
from pymc_acss._base import Array, Tensor, without_a_posterior
from pymc_acss._linalg import rank, unit_diagonal
from pymc_acss._model.for_estimate import ModelForEstimate

PenaltyOption = str | Callable[[dict[str, Tensor]], Tensor] | None

_LEAST_SATURATED = 3  # parameters; a location and a scale are not one latent a row
_NO_CURVATURE = 1e-10  # of the prior along a line, as a share of the most; so little is rounding


@runtime_checkable
class LossRecipe(Protocol):
    """A penalty that builds the whole loss for itself. Its `str` is its key in the cache."""

    def build_loss(self, null_model: ModelForEstimate) -> PenalisedLoss: ...


@without_a_posterior()
def loss_for(null_model: ModelForEstimate, penalty: PenaltyOption) -> PenalisedLoss:
    """The loss to minimise. Unless the penalty is a function, it is built once for each model."""
    if callable(penalty):
        return _custom_loss(null_model, penalty)
    key = str(penalty)
    if key not in null_model.losses:
        if isinstance(penalty, LossRecipe):
            null_model.losses[key] = penalty.build_loss(null_model)
        else:
            null_model.losses[key] = _named_loss(null_model, penalty)
    return null_model.losses[key]


def _custom_loss(
    null_model: ModelForEstimate, penalty: Callable[[dict[str, Tensor]], Tensor]
) -> PenalisedLoss:
    parameters = null_model.pilot.parameters
    named = {latent.name: parameters.natural[latent.rv] for latent in null_model.latents}
    value = pt.as_tensor(penalty(named))
    if value.ndim:
        raise ValueError("penalty must return a scalar tensor. Sum it over its entries.")
    return PenalisedLoss(
        null_model.pilot, Penalty(parameters, parameters.given(value)), null_model.null()
    )


def _named_loss(null_model: ModelForEstimate, penalty: str | None) -> PenalisedLoss:
    """For None, "auto", "prior" or "weak"."""
    pilot = null_model.pilot
    if penalty is None or not null_model.used:
        return PenalisedLoss(pilot, None, null_model.null())
    by_prior = penalty == "prior"
    if by_prior or needs_reducing(null_model):
        reduced = without_scales(null_model, ScaleRule())
        if by_prior and not reduced.effects:
            return loss_with_whole_prior(null_model, reduced)
        loss = _without_flat_directions(null_model, reduced, by_prior)
    else:
        loss = PenalisedLoss(pilot, None, null_model.null())
    if penalty == "weak":
        loss.falls_back = True
    loss.saturated = rank(pilot.information) >= max(pilot.likelihood.size, _LEAST_SATURATED)
    loss.bias = standardised_bias(loss)
    return loss


def loss_with_whole_prior(null_model: ModelForEstimate, reduced: ReducedModel) -> PenalisedLoss:
    """The prior of every free latent is the penalty."""
    prior = prior_penalty(null_model, reduced.pilot.parameters, reduced.free)
    return PenalisedLoss(reduced.pilot, prior, reduced.null)


def _without_flat_directions(
    null_model: ModelForEstimate, reduced: ReducedModel, by_prior: bool
) -> PenalisedLoss:
    """The loss with its redundant entries held.

    The prior of group effects has a scale that nothing has fitted, so it must not pull them. It
    only chooses which θ to report, among those that have one likelihood.
    """
    pilot = reduced.pilot
    parameters = pilot.parameters
    grouped = bool(reduced.effects)
    others = [v for v in reduced.free if v in null_model.used and v not in reduced.effects]
    penalty = prior_penalty(null_model, parameters, others) if by_prior and others else None
    whole_prior = prior_penalty(null_model, parameters, parameters.free)
    loss = _holding_redundant(PenalisedLoss(pilot, penalty, reduced.null), whole_prior, grouped)
    if not grouped and loss.size == parameters.size:
        # Nothing could be held, so only the prior can make the estimate unique.
        return PenalisedLoss(pilot, whole_prior, reduced.null)
    loss.falls_back = True
    return loss


def _holding_redundant(loss: PenalisedLoss, prior: Penalty, grouped: bool) -> PenalisedLoss:
    """Holds one entry for each flat line, and reports θ at the prior's mode along those lines.

    The loss stays as it is if the flat directions are curves, or if there are no group effects and
    the prior is flat along a line too.
    """
    flat = flat_directions(loss.pilot)
    if flat is None:
        return loss
    held, lines = flat
    start = loss.pilot.starts[0]
    expansion = prior.expand(start[None])
    slope = np.nan_to_num(expansion.gradient[0])
    curvature = np.nan_to_num(expansion.hessian[0])
    along, scale = unit_diagonal(lines.T @ curvature @ lines)
    if not grouped and rank(along) < len(held):
        return loss
    lines = lines / scale
    gain = lines @ np.linalg.pinv(along, _NO_CURVATURE, hermitian=True) @ lines.T

    def slide(theta: Array) -> Array:
        """One Newton step on the prior, within the lines."""
        return theta - gain @ (slope + curvature @ (theta - start))

    holding = loss.fixing({int(index): start[index] for index in held})
    holding.slide = slide
    return holding
