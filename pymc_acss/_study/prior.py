"""Exact joint draws of a model's parameters from their prior, and of its data."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_acss._base import Array, Rng, Tensor, UnsupportedModelError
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


def _drawer(outputs: list[Tensor]) -> Callable[[int, Rng], list[Array]]:
    tape = Tape({}, outputs)
    return lambda count, rng: [v[:, 0] for v in tape(draws=Draws(rng, count))]


def _refuse_inexact(model: pm.Model, null_model: ModelForDraw) -> None:
    known = null_model.frozen | {v.rv: pt.constant(v.initial) for v in null_model.latents}
    for latent in null_model.latents:
        if (cause := why_inexact(model, latent.rv, known)) is not None:
            raise _refusal(cause)


class PriorSampler:
    def __init__(self, model: pm.Model, null_model: ModelForDraw) -> None:
        self._names = [latent.name for latent in null_model.latents]
        rvs = [v.rv for v in null_model.latents] + [v.rv for v in null_model.variables]
        _refuse_inexact(model, null_model)
        try:
            self._draw = _drawer(substitute(rvs, null_model.frozen))
        except NotImplementedError:
            raise _refusal(f"{null_model.variables[0].name!r} has no way to be drawn") from None

    def __call__(self, rng: Rng) -> tuple[dict[str, Array], Array]:
        values = [v[0] for v in self._draw(1, rng)]
        x = np.concatenate([v.ravel() for v in values[len(self._names) :]]).astype(float)
        if not np.isfinite(x).all():
            raise ValueError("A draw from the prior gave data that overflow. Use narrower priors.")
        return dict(zip(self._names, values, strict=False)), x
