"""Reading a model and conditioning on its data: by an estimate, or by a posterior draw.

The two routes part here and meet again in an `Anchor`.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.choice import AllDraws, Point, read_with_draw
from pymc_acss._anchors.draw import Pinning, anchor_at_draw
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import anchor_at_estimate, estimate_for
from pymc_acss._anchors.redraw import anchor_with_redraws
from pymc_acss._copies.copies import Copies, copies_of
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._model.for_draw import ModelWithIncompleteData, Redraw
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss.stats._statistic import Statistic


class ModelAtDraw(NamedTuple):
    """A model with its data, and the one draw from its posterior that the seed chose."""

    model_data: ModelWithIncompleteData
    point: Point
    draws: AllDraws


def read_model(
    model: Any, data: Any, idata: Any, redraw: Any, options: Options, usual_redraw: Redraw = ()
) -> ModelWithData | ModelAtDraw:
    """The model with its data, and with a draw if a posterior is passed or held.

    `usual_redraw` is what a posterior's copies redraw where `redraw` is None.
    """
    adapter = as_fitted(model, data, idata)
    asks_for_estimate = options.sigma is not None or options.penalty != "auto"
    if idata is not None or not asks_for_estimate:
        adapter.require_fit()
        idata = adapter.posterior
    if idata is None:
        if redraw is not None and _read_redraw(redraw):
            raise ValueError("redraw needs the held variables' posterior. Pass it as idata.")
        return read_for_estimate(adapter, data)

    if redraw is not None:
        redrawn = _read_redraw(redraw)
    elif options.chained:
        redrawn = ()  # a chain cannot redraw
    else:
        redrawn = usual_redraw
    if asks_for_estimate:
        name = "penalty" if options.sigma is None else "sigma"
        raise ValueError(f"{name} is for the estimate, and with idata there is none. Leave it out.")
    return ModelAtDraw(*read_with_draw(adapter, data, idata, redrawn, options.seed))


def all_draws(read: ModelWithData | ModelAtDraw) -> AllDraws | None:
    return read.draws if isinstance(read, ModelAtDraw) else None


def _read_redraw(redraw: Any) -> Redraw:
    if isinstance(redraw, str):
        return redraw if redraw == "all" else (redraw,)
    if not isinstance(redraw, Collection):
        raise TypeError(f'redraw must be a list of names, "all" or None, not {redraw!r}.')
    return tuple(sorted(str(getattr(name, "name", name)) for name in redraw))


def condition(read: ModelWithData | ModelAtDraw, options: Options) -> Anchor:
    """What the copies are conditioned on, with their law given that."""
    if isinstance(read, ModelAtDraw):
        return draw_anchor(read.model_data, read.point, options)
    return estimate_anchor(read, options)


def estimate_anchor(
    model_data: ModelWithData, options: Options, objective: PenalisedLoss | None = None
) -> Anchor:
    """Condition on a perturbed estimate. By default it minimises the model's own loss."""
    with numerics(model_data.names):
        objective = objective or loss_for(model_data.null_model, options.penalty)
        estimate = estimate_for(
            model_data, objective, options.noise, options.sigma, options.seed, options.falls_back
        )
        return anchor_at_estimate(
            model_data, objective, estimate, bool(options.adjust), options.seed
        )


def draw_anchor(data: ModelWithIncompleteData, point: Point, options: Options) -> Anchor:
    """Condition on a posterior draw."""
    redraws = data.hierarchy is not None
    if redraws and options.chained:
        raise ValueError(
            "Copies with redrawn variables come straight from the model, so they take no step or "
            "sampler. Leave that out, or pass redraw=[]."
        )
    adjusts = options.adjust is not False
    with numerics(data.names):
        if redraws:
            return anchor_with_redraws(data, point, adjusts, options.seed)
        pinning = Pinning(options.noise, _wants_pin(options), adjusts)
        return anchor_at_draw(data, point, pinning, options.seed)


def _wants_pin(options: Options) -> bool | None:
    """Whether the user asks for the score to be pinned. None leaves that to the model."""
    if options.sampler == "iid":
        return False
    return True if options.chained else None


def anchor_for(model: Any, data: Any, idata: Any, redraw: Any, options: Options) -> Anchor:
    """`read_model` and `condition` in one call."""
    return condition(read_model(model, data, idata, redraw, options), options)


def acss_copies(
    model_data: ModelWithData,
    options: Options,
    statistics: Sequence[Statistic] = (),
    objective: PenalisedLoss | None = None,
) -> Copies:
    """Copies given a perturbed estimate."""
    return copies_of(estimate_anchor(model_data, options, objective), options, statistics)
