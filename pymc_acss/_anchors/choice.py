"""One draw from a user's posterior, chosen by the seed alone, once the posterior is checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_acss._adapters import adapt
from pymc_acss._adapters.adapter import DrawFormat
from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._guards import posterior as checks
from pymc_acss._guards.sampling import sampling_concerns
from pymc_acss._model.for_draw import ModelWithIncompleteData, Redraw
from pymc_acss._model.reading import read_for_draw
from pymc_acss._variables.posterior import Posterior, read_posterior
from pymc_acss._variables.recovery import Draws, own_draws
from pymc_acss._variables.sources import read_sources

Point = dict[str, Array]  # one value of each variable, on the user's scale


class AllDraws(NamedTuple):
    """A whole posterior, read as the model's own variables. No p-value rests on it."""

    size: int
    at: Callable[[Array], Draws]


def read_with_draw(
    model: Any, data: Any, idata: Any, redraw: Redraw, seed: int
) -> tuple[ModelWithIncompleteData, Point, AllDraws]:
    """The model with its data and any concerns about the posterior; the chosen draw; and all."""
    posterior = read_posterior(idata)
    adapter = adapt(model)
    model = adapter.model
    model_data = read_for_draw(adapter, data, redraw=redraw)
    null_model = model_data.null_model
    with np.errstate(all="ignore"):
        observed = checks.observed_values(model, read_sources(model, data, needed=False))
        checks.refuse_other_data(model, observed, posterior)
        draws_at = reader(model, adapter.draw_format, posterior, model_data)
        point = choose(draws_at, posterior.count, seed)

        def evenly_spaced(count: int) -> tuple[Array, Draws]:
            places = np.unique(np.linspace(0, posterior.count - 1, count).astype(int))
            return places, draws_at(places)

        # Trees wander, so their R-hat is high in sound fits too.
        names = [latent.name for latent in null_model.latents if latent not in null_model.hidden]
        checks.refuse_draws_out_of_range(model, observed, evenly_spaced, point)
        concerns = sampling_concerns(model, posterior, names)
        if null_model.likelihood.has_logp:
            concerns += checks.density_concerns(model, observed, posterior, evenly_spaced)
        else:
            concerns.append(checks.unchecked("the model has no logp"))
    model_data = replace(model_data, concerns=(*model_data.concerns, *concerns))
    return model_data, point, AllDraws(posterior.count, draws_at)


def reader(
    model: pm.Model, stored_as: DrawFormat, posterior: Posterior, data: ModelWithIncompleteData
) -> Callable[[Array], Draws]:
    """A function from places in the posterior to the model's own variables there."""
    null_model = data.null_model
    needed = [latent.name for latent in null_model.latents]

    def stored_at(places: Array) -> Draws:
        return own_draws(model, posterior, places, needed)

    def log_likelihood(draws: Draws) -> float:
        theta = null_model.theta_of(_first(draws))
        terms = null_model.likelihood.terms(theta[None], data.x[None])
        return float(sum(np.nansum(term) for term in terms))

    return stored_as.reader(stored_at, posterior.attrs, log_likelihood)


def choose(draws_at: Callable[[Array], Draws], count: int, seed: int) -> Point:
    """One of `count` draws. A choice that looked at the data or the draws would not be valid."""
    return _first(draws_at(stream(seed, "draw").integers(count, size=1)))


def _first(draws: Draws) -> Point:
    return {name: values[0] for name, values in draws.items()}
