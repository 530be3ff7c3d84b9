"""Exact joint draws of a model's parameters from their prior, and of its data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape
from pymc_acss._model.for_draw import ModelForDraw
from pymc_acss._variables.exact import why_inexact


def _refusal(cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f'truth="prior" needs a prior that can be drawn exactly, and {cause}. Give it a proper '
        "prior that can be, or pass the parameters' values as truth."
    )


def _refuse_inexact(model: pm.Model, null_model: ModelForDraw) -> None:
    at_start = {latent.rv: pt.constant(latent.initial) for latent in null_model.latents}
    known = null_model.frozen | at_start
    for latent in null_model.latents:
        cause = why_inexact(model, latent.rv, known)
        if cause is not None:
            raise _refusal(cause)


class PriorSampler:
    """Draws the parameters and then the data. A prior with no exact draws is refused."""

    def __init__(self, model: pm.Model, null_model: ModelForDraw) -> None:
        _refuse_inexact(model, null_model)
        self._names = [latent.name for latent in null_model.latents]
        rvs = [latent.rv for latent in null_model.latents]
        rvs += [variable.rv for variable in null_model.variables]
        try:
            self._tape = Tape({}, substitute(rvs, null_model.frozen))
        except NotImplementedError:
            raise _refusal(f"{null_model.variables[0].name!r} has no way to be drawn") from None

    def __call__(self, rng: Rng) -> tuple[dict[str, Array], Array]:
        """The parameters by name, and the data as one flat vector."""
        values = [value[0, 0] for value in self._tape(draws=Draws(rng, 1))]
        count = len(self._names)
        x = np.concatenate([value.ravel() for value in values[count:]]).astype(float)
        if not np.isfinite(x).all():
            raise ValueError("A draw from the prior gave data that overflow. Use narrower priors.")
        return dict(zip(self._names, values[:count], strict=True)), x
