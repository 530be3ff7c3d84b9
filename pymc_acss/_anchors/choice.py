"""One draw from a user's posterior, chosen by the seed alone, once the posterior is checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._adapters import adapt
from pymc_acss._adapters.adapter import DrawFormat
from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._guards import posterior as checks
from pymc_acss._model.for_draw import ModelWithIncompleteData, Redraw
from pymc_acss._model.reading import read_for_draw
from pymc_acss._variables.observed import read_sources
from pymc_acss._variables.posterior import Posterior, read_posterior
from pymc_acss._variables.recovery import Draws, own_draws

Point = dict[str, Array]


def reader(
    model: pm.Model, stored_as: DrawFormat, posterior: Posterior, data: ModelWithIncompleteData
) -> Callable[[Array], Draws]:
    """From places in the posterior to the model's own variables there."""
    null_model = data.null_model
    needed = [latent.name for latent in null_model.latents]

    def stored_at(which: Array) -> Draws:
        return own_draws(model, posterior, which, needed)

    def log_likelihood(draws: Draws) -> float:
        theta = null_model.theta_of({name: values[0] for name, values in draws.items()})
        terms = null_model.likelihood.terms(theta[None], data.x[None])
        return float(sum(np.nansum(term) for term in terms))

    return stored_as.reader(stored_at, posterior.attrs, log_likelihood)


def choose(draws_at: Callable[[Array], Draws], count: int, seed: int) -> Point:
    which = stream(seed, "draw").integers(count, size=1)
    return {name: values[0] for name, values in draws_at(which).items()}


def read_with_draw(
    model: Any, data: Any, idata: Any, redraw: Redraw, seed: int
) -> tuple[ModelWithIncompleteData, Point]:
    posterior = read_posterior(idata)
    adapter = adapt(model)
    model = adapter.model
    read = read_for_draw(model, data, redraw=redraw)
    with np.errstate(all="ignore"):
        observed = checks.observed_values(model, read_sources(model, data, needed=False))
        checks.refuse_other_data(model, observed, posterior)
        draws_at = reader(model, adapter.draw_format, posterior, read)
        point = choose(draws_at, posterior.count, seed)

        def take(count: int) -> tuple[Array, Draws]:
            which = np.unique(np.linspace(0, posterior.count - 1, count).astype(int))
            return which, draws_at(which)

        concerns = checks.sampling_concerns(
            model, posterior, [v.name for v in read.null_model.latents]
        )
        if read.null_model.likelihood.has_logp and (posterior.count >= 10 or posterior.groups):
            concerns += checks.density_concerns(model, observed, posterior, take)
    return replace(read, concerns=(*read.concerns, *concerns)), point
