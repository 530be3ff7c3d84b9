"""From a user's model and data to a `ModelWithData`, for the model as it is at the call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_acss._adapters import adapt
from pymc_acss._base import without_a_posterior
from pymc_acss._guards import leaks, limits, refusals
from pymc_acss._guards.set_data import naming_set_data
from pymc_acss._guards.wrapping import wrapping_concerns
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._model.cache import Cache, cached
from pymc_acss._model.for_draw import ModelForDraw, ModelWithIncompleteData
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.completed import read_completed
from pymc_acss._variables.latents import Redraw
from pymc_acss._variables.observed import Observed, read_data


@without_a_posterior()
def read_for_estimate(
    model: Any, data: Any, cache: Cache | None = None
) -> ModelWithData[ModelForEstimate]:
    """Read the user's `model` and `data` for a test from a perturbed estimate.

    `cache` is for a caller that reads one model many times within one call of the user's.
    """
    adapter = as_fitted(model, data)
    model = adapter.model
    refusals.refuse_foreign_variables(model, with_posterior=False)
    with np.errstate(all="ignore"), naming_set_data(model, data):
        variables, x = read_data(model, data)
        limits.check_data_size(len(x))
        with limits.within_memory(v.name for v in variables):
            null_model = cached(ModelForEstimate, model, variables, cache)
            x, concerns = null_model.admit(x)
    concerns = [*adapter.concerns, *wrapping_concerns(model, data), *concerns]
    return ModelWithData(null_model, x, _is_named(data, variables), tuple(concerns))


def read_for_draw(
    model: Any, data: Any, cache: Cache | None = None, redraw: Redraw = ()
) -> ModelWithIncompleteData:
    """The same for a test from a posterior draw. The guards that need the draw come later."""
    adapter = adapt(model)
    model = adapter.model
    refusals.refuse_foreign_variables(model, with_posterior=True)
    with np.errstate(all="ignore"), naming_set_data(model, data):
        variables, x, gaps = read_completed(model, data)
        limits.check_data_size(len(x))
        with limits.within_memory(v.name for v in variables):
            null_model = cached(ModelForDraw, model, variables, cache)
        leaks.refuse_lags(variables, null_model.covariates, x)
        hierarchy = null_model.hierarchy(model, redraw)
    concerns = [*adapter.concerns, *wrapping_concerns(model, data)]
    return ModelWithIncompleteData(
        null_model, x, _is_named(data, variables), tuple(concerns), gaps=gaps, hierarchy=hierarchy
    )


def _is_named(data: Any, variables: list[Observed]) -> bool:
    """Whether statistics get a dict of arrays, and not one array."""
    return isinstance(data, Mapping) or len(variables) > 1
