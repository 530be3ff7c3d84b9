"""A Potential on the parameters alone is part of the prior. Any other is hidden likelihood."""

import numpy as np
import pymc as pm

from pymc_acss._base import (
    SURVIVAL_RECIPE,
    THEN_A_POSTERIOR,
    Tensor,
    quoted,
    refusal,
)
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.potentials import has_distribution_function
from pymc_acss._variables.tensors import arguments_of, fixed_arrays, random_parents


def refuse_likelihood_terms(
    model: pm.Model, variables: list[Observed], latents: list[Latent], tails_too: bool
) -> None:
    """Potentials that use data and, with `tails_too`, those that look like censored rows."""
    data = {variable.rv for variable in variables} | set(model.observed_RVs)
    for potential in model.potentials:
        parents = random_parents(model, [potential])
        if data.intersection(parents):
            cause = f"depends on the data {quoted(rv.name for rv in parents if rv in data)}"
        elif _holds_data(model, potential, parents, latents):
            cause = "holds an array of data"
        elif tails_too and _is_tail_probability(model, potential, parents, variables):
            cause = "is a tail probability of the likelihood's parameters, as for censored rows"
        else:
            continue
        raise refusal(
            f"The Potential {potential.name!r} {cause}, so the model does not say how to draw "
            "new data. Write that term as an observed variable (pm.Censored, pm.Truncated or "
            f"pm.CustomDist). {SURVIVAL_RECIPE}",
            THEN_A_POSTERIOR + " If the term is a prior, remove it or pass it as `penalty`.",
        )


def _holds_data(
    model: pm.Model, potential: Tensor, parents: list[Tensor], latents: list[Latent]
) -> bool:
    """Whether an array in it has more distinct values than a prior needs, or is the response."""
    arrays = [array for _, array in fixed_arrays([potential], parents)]
    sizes = {latent.name: latent.initial.size for latent in latents}
    parameter_count = sum(sizes.get(rv.name, 1) for rv in parents)
    if any(np.unique(array).size > max(2, parameter_count) for array in arrays):
        return True
    responses = evaluate([model.rvs_to_values[rv] for rv in model.observed_RVs])
    return any(
        np.array_equal(array, values) for array in arrays if array.size > 1 for values in responses
    )


def _is_tail_probability(
    model: pm.Model, potential: Tensor, parents: list[Tensor], variables: list[Observed]
) -> bool:
    """Rows that are censored at one value need no array: their number times a log probability."""
    likelihood_parents = random_parents(model, arguments_of(v.rv for v in variables))
    if set(likelihood_parents).isdisjoint(parents):
        return False
    return has_distribution_function(model, potential)
