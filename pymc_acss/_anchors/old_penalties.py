"""The penalties of studies that were stored when the prior was the penalty on group effects.

They serve only to resume such a study. They do not hold the level when the effects are wide.
"""

from enum import Enum

from pymc_acss._anchors.effects import ScaleRule, is_constrained, needs_reducing, without_scales
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import loss_for, loss_with_whole_prior
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._variables.parameters import Latent


class _OldScaleRule(ScaleRule):
    """Only a constrained parameter was taken for a scale, and any other could stand in for it."""

    def may_be_scale(self, null_model: ModelForEstimate, latent: Latent) -> bool:
        return is_constrained(latent)

    def may_stand_in(self, other: Latent, scale: Latent) -> bool:
        return True


# Not a StrEnum, which would change what `str` gives.
class Stored(str, Enum):  # noqa: UP042
    """What `penalty="auto"` and `penalty="prior"` meant then. Each is a `LossRecipe`."""

    AUTO = "stored auto"
    PRIOR = "stored prior"

    def build_loss(self, null_model: ModelForEstimate) -> PenalisedLoss:
        if null_model.used and (self is Stored.PRIOR or needs_reducing(null_model)):
            return loss_with_whole_prior(null_model, without_scales(null_model, _OldScaleRule()))
        return loss_for(null_model, "auto")
