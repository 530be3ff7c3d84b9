"""From a user's model and data to a `ModelWithData`, for the model as it is at the call."""

import hashlib
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import scipy
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_acss._adapters import adapt
from pymc_acss._base import Tensor
from pymc_acss._graph.kinds import is_users, ops_in
from pymc_acss._guards import leaks, limits, refusals
from pymc_acss._model.for_draw import ModelForDraw, ModelWithIncompleteData, Redraw
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._model.with_data import Model, ModelWithData
from pymc_acss._variables.completed import read_completed
from pymc_acss._variables.observed import Observed, read_data, uncast, wrapping_concerns

Cache = dict[Any, Any]

_CACHES: "weakref.WeakKeyDictionary[pm.Model, Cache]" = weakref.WeakKeyDictionary()
_CACHED_PER_MODEL = 4


def _graphs(model: pm.Model) -> list[Tensor]:
    """Everything that the logp, the draws and the starting values are made from."""
    transformed = [
        transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    ]
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
    return [*model.basic_RVs, *model.potentials, *transformed, *starts]


def _key(model: pm.Model, graphs: list[Tensor], variables: list[Observed]) -> tuple[Any, ...]:
    """A graph of PyMC's own ops is decided by its nodes and by the arrays at its roots."""
    responses = {uncast(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    digest = hashlib.sha256()

    def add(value: Any, contents: bool = True) -> None:
        if scipy.sparse.issparse(value):
            value = np.concatenate([*value.nonzero(), value.data])
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(repr((value.shape, value.dtype)).encode())
            digest.update(np.ascontiguousarray(value).data if contents else b"")
        else:
            digest.update(repr(value).encode())

    for root in (v for v in ancestors(graphs) if v.owner is None and hasattr(v, "dtype")):
        shared = hasattr(root, "get_value")
        add(
            root.get_value(borrow=True) if shared else getattr(root, "data", None),
            root not in responses,
        )
    for variable in variables:
        add((variable.name, variable.rv_shape, variable.discrete))
        add(variable.kept)
    for value in model.rvs_to_initial_values.values():
        add(value if isinstance(value, Variable | str | None) else np.asarray(value))
    add((model.coords, dict(model.named_vars_to_dims), pytensor.config.floatX))
    transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
    return (digest.digest(), *model.basic_RVs, *model.potentials, *map(type, transforms))


def _cache_of(model: pm.Model, graphs: list[Tensor]) -> Cache:
    """A user's own code may read anything, so a model that holds some is read afresh."""
    return {} if any(map(is_users, ops_in(graphs))) else _CACHES.setdefault(model, {})


def _cached(
    model: pm.Model,
    variables: list[Observed],
    build: Callable[[], Model],
    cache: Cache | None,
    with_posterior: bool,
) -> Model:
    limits.check_model_size(variables[-1].span.stop, 0)
    graphs = _graphs(model)
    key = (with_posterior, *_key(model, graphs, variables))
    cache = _cache_of(model, graphs) if cache is None else cache
    if key not in cache:
        if len(cache) >= _CACHED_PER_MODEL:
            del cache[next(iter(cache))]
        # Recording where each node was made takes a quarter of the time to build a graph.
        with pytensor.config.change_flags(traceback__limit=0):
            cache[key] = build()
    return cache[key]


def read_for_estimate(
    model: Any, data: Any, cache: Cache | None = None
) -> ModelWithData[ModelForEstimate]:
    """`cache` is for a caller that reads one model many times within one call of the user's."""
    model = adapt(model).model
    refusals.refuse_foreign_variables(model, with_posterior=False)
    variables, x = read_data(model, data)
    with np.errstate(all="ignore"), limits.within_memory(v.name for v in variables):
        null_model = _cached(
            model, variables, lambda: ModelForEstimate(model, variables), cache, False
        )
        x, concerns = null_model.admit(x)
    named = isinstance(data, Mapping) or len(variables) > 1
    return ModelWithData(null_model, x, named, (*wrapping_concerns(model, data), *concerns))


def read_for_draw(
    model: Any, data: Any, cache: Cache | None = None, redraw: Redraw = ()
) -> ModelWithIncompleteData:
    model = adapt(model).model
    refusals.refuse_foreign_variables(model, with_posterior=True)
    with np.errstate(all="ignore"):
        variables, x, gaps = read_completed(model, data)
        with limits.within_memory(v.name for v in variables):
            null_model = _cached(
                model, variables, lambda: ModelForDraw(model, variables), cache, True
            )
        leaks.refuse_lags(variables, null_model.covariates, x)
        hierarchy = null_model.hierarchy(model, redraw)
    named = isinstance(data, Mapping) or len(variables) > 1
    return ModelWithIncompleteData(
        null_model, x, named, tuple(wrapping_concerns(model, data)), gaps=gaps, hierarchy=hierarchy
    )
