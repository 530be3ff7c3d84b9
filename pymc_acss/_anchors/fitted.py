"""The last step of conditioning, and the last that knows the route: the model at the anchor."""

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.redraw import RedrawTarget
from pymc_acss._residuals.fit import Fit, FitAtDraw, FitNearDraw
from pymc_acss._residuals.redrawn import FitWithRedraws, Redraws
from pymc_acss._variables.context import Context


def fit_of(anchor: Anchor, seed: int, context: Context | None = None) -> Fit:
    """The model through which statistics see data sets."""
    estimate = anchor.estimate
    target = anchor.target
    if isinstance(target, RedrawTarget):
        # The search for modes is tuned when it is first used, and many statistics never use it.
        redraws = Redraws(target.hierarchy, target.held, target.pool, lambda x: target.modes(x))
        return FitWithRedraws(
            anchor.model_data, anchor.pilot, redraws, seed, estimate.point, context
        )
    kind = FitAtDraw if anchor.pilot.at_draw else Fit
    fit = kind(anchor.model_data, anchor.pilot, estimate._theta, seed, estimate.point, context)
    return fit if anchor.centre is None else FitNearDraw(fit, anchor.centre)
