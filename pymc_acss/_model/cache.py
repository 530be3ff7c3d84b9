"""A null model is slow to read, so it is kept for as long as the user's model stays the same."""

import hashlib
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import scipy
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Tensor
from pymc_acss._graph.kinds import is_users, ops_in
from pymc_acss._model.with_data import Model
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import uncast

Cache = dict[Any, Any]  # null models by key, the oldest first

_CACHES: "weakref.WeakKeyDictionary[pm.Model, Cache]" = weakref.WeakKeyDictionary()
_CACHED_PER_MODEL = 4  # few, since each holds its own copy of the covariates


def cached(
    route: Callable[[pm.Model, list[Observed]], Model],
    model: pm.Model,
    variables: list[Observed],
    cache: Cache | None,
) -> Model:
    """`route(model, variables)`, unless it is cached. `cache` defaults to the model's own."""
    graphs = _graphs(model)
    key = (route, *_key(model, graphs, variables))
    if cache is None:
        cache = _cache_of(model, graphs)
    if key not in cache:
        if len(cache) >= _CACHED_PER_MODEL:
            del cache[next(iter(cache))]
        # Recording where each node was made takes a quarter of the time to build a graph.
        with pytensor.config.change_flags(traceback__limit=0):
            cache[key] = route(model, variables)
    return cache[key]


def _cache_of(model: pm.Model, graphs: list[Tensor]) -> Cache:
    """A user's own code may read anything, so a model that holds some is read afresh."""
    return {} if any(map(is_users, ops_in(graphs))) else _CACHES.setdefault(model, {})


def _graphs(model: pm.Model) -> list[Tensor]:
    """Everything that the logp, the draws and the starting values are made from."""
    graphs = [*model.basic_RVs, *model.potentials]
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if transform is not None:
            graphs.append(transform.backward(model.rvs_to_values[rv], *rv.owner.inputs))
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
    return graphs + starts


def _key(model: pm.Model, graphs: list[Tensor], variables: list[Observed]) -> tuple[Any, ...]:
    """A graph of PyMC's own ops is decided by its nodes and by the arrays at its roots."""
    digest = hashlib.sha256()
    responses = {uncast(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    for root in ancestors(graphs):
        if root.owner is None and hasattr(root, "dtype"):
            _add(digest, _value_of(root), contents=root not in responses)
    for variable in variables:
        _add(digest, (variable.name, variable.rv_shape, variable.discrete))
        _add(digest, variable.kept)
    for start in model.rvs_to_initial_values.values():
        _add(digest, start if isinstance(start, Variable | str | None) else np.asarray(start))
    _add(digest, (model.coords, dict(model.named_vars_to_dims), pytensor.config.floatX))
    transforms = [type(model.rvs_to_transforms[rv]) for rv in model.free_RVs]
    return (digest.digest(), *model.basic_RVs, *model.potentials, *transforms)


def _value_of(root: Tensor) -> Any:
    if hasattr(root, "get_value"):
        return root.get_value(borrow=True)
    return getattr(root, "data", None)


def _add(digest: Any, value: Any, contents: bool = True) -> None:
    """Hash a value. Without its `contents`, an array counts by its shape and dtype alone."""
    if scipy.sparse.issparse(value):
        value = np.concatenate([*value.nonzero(), value.data])
    if not isinstance(value, np.ndarray) or value.dtype == object:
        digest.update(repr(value).encode())
        return
    digest.update(repr((value.shape, value.dtype)).encode())
    if contents:
        digest.update(np.ascontiguousarray(value).data)
