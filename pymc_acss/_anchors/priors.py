"""The prior as a penalty."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_acss._anchors.loss import Penalty, same_matrices
from pymc_acss._base import UnsupportedModelError
from pymc_acss._likelihood.likelihood import reading
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._variables.parameters import Latent, Parameters

_OFF_CENTRE = 0.1  # at the starting values themselves, zeros and symmetries hide structure


def prior_penalty(
    null_model: ModelForEstimate, parameters: Parameters, latents: Sequence[Latent]
) -> Penalty:
    """Minus the log prior of these latents and the model's potentials, with no Jacobian."""
    terms = [parameters.given(potential).sum() for potential in null_model.potentials]
    data = {variable.rv for variable in null_model.variables}
    for latent in latents:
        if data.intersection(ancestors([latent.rv])):
            raise UnsupportedModelError(
                f"The prior of {latent.name!r} depends on the data, so it cannot be the "
                "penalty. Pass penalty=None, or a function of the parameters alone."
            )
        with reading(latent.name):
            value = parameters.natural[latent.rv]
            terms.append(pm.logp(parameters.given(latent.rv), value, warn_rvs=False).sum())
    return Penalty(parameters, -pt.sum(terms))


def bends_the_prior(null_model: ModelForEstimate, hyper: Latent) -> bool:
    """Whether a hyperparameter sets the curvature of the others' prior, as a scale does."""
    free = [latent for latent in null_model.latents if latent is hyper or latent in null_model.used]
    parameters = Parameters(null_model.latents, free, null_model.frozen)
    span = parameters.spans[hyper.name]
    points = np.tile(parameters.initial + _OFF_CENTRE, (2, 1))
    points[1, span] += 0.5
    others = np.delete(np.arange(parameters.size), span)
    hessians = prior_penalty(null_model, parameters, free).expand(points).hessian
    return not same_matrices(hessians[:, others[:, None], others])
