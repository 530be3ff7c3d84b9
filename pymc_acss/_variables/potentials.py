"""A Potential in the place of an observed variable."""

import pymc as pm
import pytensor.scalar as ps

from pymc_acss._base import SURVIVAL_RECIPE, Tensor, UnsupportedModelError, quoted
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._variables.tensors import fixed_arrays, random_parents

_CDF_OPS = (ps.Erf, ps.Erfc, ps.Erfcx, ps.GammaInc, ps.GammaIncC, ps.BetaInc, ps.Log1mexp)


def has_distribution_function(model: pm.Model, potential: Tensor) -> bool:
    return any(is_a(op, *_CDF_OPS) for op in ops_in([potential], model.basic_RVs))


def only_potentials(model: pm.Model) -> UnsupportedModelError:
    """The refusal of a model that has Potentials and no observed variable."""
    potentials = [p for p in model.potentials if _holds_an_array(model, p)] or model.potentials
    parameters = quoted(rv.name for rv in random_parents(model, potentials))
    message = (
        f"The model has no observed variable: its likelihood is the Potential "
        f"{quoted(p.name for p in potentials)}, which does not say which values are the data, so "
        "no copies of them can be made. Build the model with that term as "
        "pm.CustomDist(name, *parameters, logp=logp, observed=response), where "
        f"logp(value, *parameters) is one row's log density given {parameters or 'them'} and any "
        "covariates. With the same priors and names, its posterior is the same, and need not be "
        "sampled anew."
    )
    if any(has_distribution_function(model, potential) for potential in potentials):
        message += f" {SURVIVAL_RECIPE}"
    return UnsupportedModelError(message)


def _holds_an_array(model: pm.Model, potential: Tensor) -> bool:
    return any(array.size > 1 for _, array in fixed_arrays([potential], model.basic_RVs))
