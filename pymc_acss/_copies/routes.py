"""From a call's arguments to its anchor."""

from collections.abc import Collection, Sequence
from typing import Any

from pymc_acss._anchors.anchor import Anchor
from pymc_acss._anchors.choice import Point, read_with_draw
from pymc_acss._anchors.draw import Pinning, anchor_at_draw
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import anchor_at_estimate, estimate_for
from pymc_acss._anchors.redraw import anchor_with_redraws
from pymc_acss._copies.copies import Copies, copies_of
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.for_draw import ModelWithIncompleteData, Redraw
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss.stats._statistic import Statistic


def estimate_anchor(
    model_data: ModelWithData, options: Options, objective: PenalisedLoss | None = None
) -> Anchor:
    with numerics(model_data.names):
        objective = objective or loss_for(model_data.null_model, options.penalty)
        estimate = estimate_for(
            model_data, objective, options.noise, options.sigma, options.seed, options.falls_back
        )
        return anchor_at_estimate(
            model_data, objective, estimate, bool(options.adjust), options.seed
        )


def draw_anchor(data: ModelWithIncompleteData, point: Point, options: Options) -> Anchor:
    wanted = False if options.sampler == "iid" else True if options.chained else None
    pinning = Pinning(options.noise, wanted, options.adjust is not False)
    if data.hierarchy is not None and options.chained:
        raise ValueError(
            "Copies with redrawn variables come straight from the model, so they take no step or "
            "sampler. Leave that out, or pass redraw=[]."
        )
    with numerics(data.names):
        if data.hierarchy is not None:
            return anchor_with_redraws(data, point, pinning.adjusts, options.seed)
        return anchor_at_draw(data, point, pinning, options.seed)


def _read_redraw(redraw: Any) -> Redraw:
    if isinstance(redraw, str):
        return redraw if redraw == "all" else (redraw,)
    if not isinstance(redraw, Collection):
        raise TypeError(f'redraw must be a list of names, "all" or None, not {redraw!r}.')
    return tuple(sorted(str(getattr(name, "name", name)) for name in redraw))


def anchor_for(
    model: Any, data: Any, idata: Any, redraw: Any, options: Options, by_default: Redraw = ()
) -> Anchor:
    redrawn = (() if options.chained else by_default) if redraw is None else _read_redraw(redraw)
    if idata is None:
        if redraw is not None and redrawn:
            raise ValueError("redraw needs the held variables' posterior. Pass it as idata.")
        return estimate_anchor(read_for_estimate(model, data), options)
    if options.sigma is not None or options.penalty != "auto":
        name = "penalty" if options.sigma is None else "sigma"
        raise ValueError(f"{name} is for the estimate, and with idata there is none. Leave it out.")
    return draw_anchor(*read_with_draw(model, data, idata, redrawn, options.seed), options)


def acss_copies(
    model_data: ModelWithData,
    options: Options,
    statistics: Sequence[Statistic] = (),
    objective: PenalisedLoss | None = None,
) -> Copies:
    """Copies given a perturbed estimate."""
    return copies_of(estimate_anchor(model_data, options, objective), options, statistics)
