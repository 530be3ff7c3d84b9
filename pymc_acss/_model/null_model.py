"""What both routes read from a model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._base import Array
from pymc_acss._guards import limits, refusals
from pymc_acss._variables.data import check_values
from pymc_acss._variables.observed import (
    Observed,
    frozen_data,
)
from pymc_acss._variables.parameters import read_latents


class NullModel:
    """A model read for one set of covariates. It holds no reference to the `pm.Model`."""

    bounds: list[Array]

    def __init__(self, model: pm.Model, variables: list[Observed], at_draw: bool) -> None:
        self.variables = variables
        self.dims = dict(model.named_vars_to_dims)
        self.coords: dict[Any, Any] = {
            name: values for name, values in model.coords.items() if values is not None
        }
        rvs = [variable.rv for variable in variables]
        inputs = [v for rv in rvs for v in rv.owner.inputs]
        direct = refusals.parents(model, inputs, rvs)
        if not at_draw:
            refusals.refuse_missing_parents(model, variables, direct)
            refusals.refuse_discrete(direct)
        refusals.refuse_covariates(variables, model.basic_RVs, np.isnan)
        refusals.refuse_data_as_covariate(model, variables)
        self.latents = read_latents(model, rvs, natural=at_draw)
        self.used = [latent for latent in self.latents if latent.rv in direct]
        sizes = {latent.name: latent.initial.size for latent in self.latents}
        counted = 0 if at_draw else sum(sizes[v.name] for v in self.used)
        limits.check_model_size(variables[-1].span.stop, counted)
        refusals.refuse_potentials(model, variables, sizes, strict=at_draw)
        known = {latent.rv for latent in self.latents}
        self.potentials = [
            p for p in model.potentials if known.issuperset(refusals.parents(model, [p]))
        ]
        self.frozen = frozen_data(rvs + self.potentials)
        self.covariates = [array for _, array in refusals.fixed_arrays(inputs, model.basic_RVs)]

    def with_other_kind(self, wrong: Observed) -> None:
        self.variables = [
            replace(v, discrete=not v.discrete) if v is wrong else v for v in self.variables
        ]

    def check_counts(self, x: Array) -> None:
        for variable in self.variables:
            if variable.discrete and variable.origin is None:
                check_values(variable.name, x[variable.span].reshape(variable.shape), True)

    def potentials_in_words(self) -> str:
        names = ", ".join(potential.name for potential in self.potentials)
        return f"; {names} read as part of the prior" if names else ""
