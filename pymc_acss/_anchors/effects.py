"""Group effects, and their scales, which the estimate holds at their starting values."""

from dataclasses import dataclass

from pytensor.graph.traversal import ancestors

from pymc_acss._anchors.priors import bends_the_prior
from pymc_acss._anchors.redundancy import stand_ins, trades_along_a_curve
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import rank
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._variables.parameters import Latent


@dataclass(frozen=True)
class ReducedModel:
    """What is left to estimate, once the scales are held."""

    pilot: PilotAtStart
    free: list[Latent]
    effects: list[Latent]  # centred or not
    null: str


def is_constrained(latent: Latent) -> bool:
    return latent.transform is not None or not latent.rv.dtype.startswith("float")


class ScaleRule:
    """Which parameters of the likelihood are held as scales, if others can stand in for them."""

    def may_be_scale(self, null_model: ModelForEstimate, latent: Latent) -> bool:
        if is_constrained(latent):
            return True
        larger = [other for other in null_model.used if other.initial.size > latent.initial.size]
        return trades_along_a_curve(null_model.pilot, latent, larger)

    def may_stand_in(self, other: Latent, scale: Latent) -> bool:
        # One bounded scalar cannot reach all that another does, as in a sum of two variances.
        return other.transform is None or other.initial.size > scale.initial.size


def needs_reducing(null_model: ModelForEstimate) -> bool:
    """Whether the model has group effects, or parameters that the likelihood does not identify."""
    pilot = null_model.pilot
    return bool(_centred_effects(null_model)) or rank(pilot.information) < pilot.parameters.size


def without_scales(null_model: ModelForEstimate, rule: ScaleRule) -> ReducedModel:
    free, scaled = _free_and_scaled(null_model, rule)
    effects = _centred_effects(null_model) + scaled
    held = [latent for latent in null_model.latents if latent not in free]
    return ReducedModel(
        pilot=null_model.pilot if free == null_model.used else null_model.pilot_for(free),
        free=free,
        effects=effects,
        null=null_model.null(held, bool(effects)),
    )


def _centred_effects(null_model: ModelForEstimate) -> list[Latent]:
    """Vectors in the likelihood whose prior depends on another latent."""
    rvs = {latent.rv for latent in null_model.latents}
    return [
        latent
        for latent in null_model.used
        if latent.initial.size > 1 and rvs.intersection(ancestors(latent.rv.owner.inputs))
    ]


def _free_and_scaled(
    null_model: ModelForEstimate, rule: ScaleRule
) -> tuple[list[Latent], list[Latent]]:
    """All latents but the scales of group effects; and the effects that stand in for a scale."""
    free = []
    scaled = []
    not_held = list(null_model.used)
    for latent in null_model.latents:
        if latent not in null_model.used:
            # It acts only through a prior, as the mean and the scale of centred effects do.
            if not (is_constrained(latent) or bends_the_prior(null_model, latent)):
                free.append(latent)
            continue
        effects = _effects_scaled_by(null_model, latent, not_held, rule)
        if effects is None:
            free.append(latent)
        else:
            not_held.remove(latent)
            scaled += effects
    return free, scaled


def _effects_scaled_by(
    null_model: ModelForEstimate, latent: Latent, others: list[Latent], rule: ScaleRule
) -> list[Latent] | None:
    """The vectors among `others` that stand in for it, or None if it is not a scale."""
    if not rule.may_be_scale(null_model, latent):
        return None
    able = [other for other in others if other is not latent and rule.may_stand_in(other, latent)]
    needed = stand_ins(null_model.pilot, latent, able)
    if needed is None:
        return None
    return [other for other in needed or able if other.initial.size > 1]
