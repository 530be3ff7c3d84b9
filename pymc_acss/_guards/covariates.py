"""Covariates that no test can use: those with bad values, and those that are the response."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_acss._base import Array, Tensor, UnsupportedModelError
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.data import position
from pymc_acss._variables.hidden import has_hidden_prior
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent
from pymc_acss._variables.tensors import fixed_arrays, fixed_predictors, shared_data, value_of


def refuse_missing_values(model: pm.Model, variables: list[Observed]) -> None:
    _refuse_values(variables, model.basic_RVs, np.isnan, _responses(model))


def refuse_infinite_values(variables: list[Observed], latents: list[Latent]) -> None:
    """Only for a model that has failed to simulate, since a bound may well be infinite."""
    _refuse_values(variables, [latent.rv for latent in latents], np.isinf, [])


def _responses(model: pm.Model) -> list[Tensor]:
    return shared_data([model.rvs_to_values[rv] for rv in model.observed_RVs])


def _refuse_values(
    variables: list[Observed],
    blockers: list[Tensor],
    is_bad: Callable[[Array], Array],
    responses: list[Tensor],
) -> None:
    """A law may read one of the `responses` for its shape alone, or for other columns."""
    for variable in variables:
        for root, array in fixed_arrays(list(variable.rv.owner.inputs), blockers):
            index = _first_bad(array, is_bad)
            if index is None:
                continue
            if root in responses and not _passes_on(root, variable.rv, blockers, is_bad):
                continue
            value = array[index]
            whole = value_of(root)
            if scipy.sparse.issparse(whole):
                index = tuple(axis[index] for axis in whole.tocoo().coords)
            name = repr(root.name) if root.name else f"of shape {whole.shape}"
            raise ValueError(
                f"The covariate {name} of {variable.name!r} has the value {value} at "
                f"{position(index)}. Drop that row from the model, or fill the value in."
            )


def _first_bad(array: Array, is_bad: Callable[[Array], Array]) -> tuple[int, ...] | None:
    if array.dtype.kind != "f" or array.size <= 1 or not is_bad(array).any():
        return None
    return tuple(np.argwhere(is_bad(array))[0])


def _passes_on(
    container: Tensor, rv: Tensor, blockers: list[Tensor], is_bad: Callable[[Array], Array]
) -> bool:
    """Whether a bad value gets from the container to where the law's parameters meet it."""
    predictors = [v for v in fixed_predictors([rv], blockers) if container in shared_data([v])]
    return any(is_bad(values).any() for values in evaluate(predictors))


def refuse_data_as_covariate(model: pm.Model, variables: list[Observed]) -> None:
    """A copy would change such values as a response and leave them as a predictor."""
    hidden = list(filter(has_hidden_prior, model.free_RVs))
    predictors = fixed_predictors([variable.rv for variable in variables], model.basic_RVs, hidden)
    for rv in model.observed_RVs:
        response = model.rvs_to_values[rv]
        for container in shared_data([response]):
            suspects = [v for v in predictors if container in shared_data([v])]
            if suspects and _follow_response(suspects, container, response):
                raise UnsupportedModelError(
                    f"The values of {rv.name!r} also serve as a predictor, through "
                    f"{container.name!r}. Use the variable {rv.name!r} itself as the predictor, "
                    "or pm.AR for its own past."
                )


def _follow_response(predictors: list[Tensor], container: Tensor, response: Tensor) -> bool:
    """Whether a predictor changes with those entries of the container that are the response.

    One container may hold both, in different columns. So its entries are numbered, to see which
    the response reads. If that is more than indexing, all of them count.
    """
    values = container.get_value()
    numbers = np.arange(values.size).reshape(values.shape)
    read = evaluate(substitute([response], {container: pt.constant(numbers)}))[0]
    is_response = np.isin(numbers, read) if np.isin(read, numbers).all() else np.ones_like(numbers)
    changed = pt.constant(np.where(is_response, values == 0, values))
    before = evaluate(predictors)
    after = evaluate(substitute(predictors, {container: changed}))
    return any(
        not np.array_equal(old, new, equal_nan=True) for old, new in zip(before, after, strict=True)
    )
