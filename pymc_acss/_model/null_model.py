"""What both routes read from a model."""

from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_acss._base import Array, Concern, Tensor
from pymc_acss._variables.data import check_values
from pymc_acss._variables.hidden import has_hidden_prior, hidden_covariates
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.tensors import (
    arguments_of,
    fixed_arrays,
    frozen_data,
    random_parents,
    read_for_values,
    shared_data,
)


def direct_parents(model: pm.Model, variables: list[Observed]) -> list[Tensor]:
    """The random variables that the laws of the data use, other than the data themselves."""
    rvs = [variable.rv for variable in variables]
    return random_parents(model, arguments_of(rvs), besides=rvs)


class NullModel:
    """A model read for one set of covariates: what `ModelForEstimate` and `ModelForDraw` share.

    Unlike a `ModelWithData`, it holds no values of the response, so one serves many data sets.
    It holds no reference to the `pm.Model` either.

    Attributes
    ----------
    variables : list of Observed
        The data variables.
    latents : list of Latent
        The free variables that the data depend on, however indirectly.
    used : list of Latent
        Those of them that the likelihood itself uses.
    potentials : list of Tensor
        The Potentials on the latents alone, which count as part of the prior.
    frozen : dict
        The constant that stands for each of the model's arrays.
    hidden : list of Latent
        The latents whose prior is known only to their own sampler.
    arrays : list of Tensor
        Those of the constants whose values the laws use. A response may lend its shape alone.
    covariates : list of ndarray
        Every fixed array in the laws of the data.
    bounds : list of ndarray, each of shape (n,)
        Fixed values at which the data are cut off, or NaN. Each route finds its own.
    notes : list of Concern
        One for each guard on the model that could not run.
    """

    bounds: list[Array]

    def __init__(self, model: pm.Model, variables: list[Observed], latents: list[Latent]) -> None:
        self.variables = variables
        self.latents = latents
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self.has_data_in_containers = bool(shared_data(observed))
        self.notes: list[Concern] = []
        self.dims = dict(model.named_vars_to_dims)
        self.coords: dict[Any, Any] = {
            dim: labels for dim, labels in model.coords.items() if labels is not None
        }
        direct = direct_parents(model, variables)
        self.used = [latent for latent in latents if latent.rv in direct]
        latent_rvs = {latent.rv for latent in latents}
        self.potentials = [
            potential
            for potential in model.potentials
            if latent_rvs.issuperset(random_parents(model, [potential]))
        ]
        rvs = [variable.rv for variable in variables]
        self.frozen = frozen_data(rvs + self.potentials)
        self.hidden = [latent for latent in latents if has_hidden_prior(latent.rv)]
        matrices = [matrix for v in self.hidden for matrix in hidden_covariates(v.rv)]
        read = read_for_values([*rvs, *self.potentials, *matrices], [v.rv for v in self.hidden])
        self.arrays = [constant for root, constant in self.frozen.items() if root in read]
        self.covariates = [array for _, array in fixed_arrays(arguments_of(rvs), model.basic_RVs)]

    def _correct_kind(self, wrong: Observed) -> None:
        """Take a variable for discrete that was taken for continuous, or the reverse."""
        self.variables = [
            replace(v, discrete=not v.discrete) if v is wrong else v for v in self.variables
        ]

    def check_counts(self, x: Array) -> None:
        """Raise for a fraction in a discrete variable, once draws have shown which those are."""
        for variable in self.variables:
            if variable.discrete and variable.origin is None:
                check_values(variable.name, x[variable.span].reshape(variable.shape), discrete=True)

    def potentials_in_words(self) -> str:
        """A clause for the end of the null hypothesis, or nothing."""
        names = ", ".join(potential.name for potential in self.potentials)
        return f"; {names} read as part of the prior" if names else ""
