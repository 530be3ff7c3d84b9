"""A copy of a model whose `pm.Data` hold the values that a posterior has stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._guards.posterior import differ
from pymc_acss._variables.data import NUMERIC_KINDS
from pymc_acss._variables.tensors import uncast

DATA_GROUPS = ("observed_data", "constant_data")

Groups = Mapping[str, xr.Dataset]


def stored_values(model: pm.Model, groups: Groups) -> dict[Tensor, Array]:
    """Those of each container, and of each response made from some, that the groups hold.

    A response's own container may be stored only as the observed variable.
    """
    observed, constant = (groups.get(name, xr.Dataset()) for name in DATA_GROUPS)
    places = {container: (constant, container.name) for container in model.data_vars}
    places |= {uncast(model.rvs_to_values[rv]): (observed, rv.name) for rv in model.observed_RVs}
    found = {}
    for tensor, (group, name) in places.items():
        if name in group.data_vars and _can_be_set(tensor):
            stored = _with_axes(group[name], model.named_vars_to_dims.get(name, ()), tensor.ndim)
            if stored is not None:
                found[tensor] = stored
    return found


def _can_be_set(tensor: Tensor) -> bool:
    """Whether it is a dense array that follows containers, and no generator as a minibatch does."""
    shared = [root for root in ancestors([tensor]) if isinstance(root, SharedVariable)]
    return bool(shared) and all(type(root.type) is pt.TensorType for root in shared)


def _with_axes(stored: xr.DataArray, dims: Any, ndim: int) -> Array | None:
    """The values with the model's axes, or None if they cannot be the model's."""
    if stored.dtype.kind not in NUMERIC_KINDS:
        return None
    if set(stored.dims) == set(dims):
        return stored.transpose(*dims).values
    if ndim == 0 and stored.size == 1:  # ArviZ may give a scalar an axis
        return stored.values.reshape(())
    return stored.values if stored.ndim == ndim else None


def has_changed(tensor: Tensor, stored: Array) -> bool:
    try:
        (current,) = evaluate([tensor])
    except (IndexError, ValueError):  # its containers no longer have the same length
        return True
    return current.shape != stored.shape or differ(np.asarray(current, dtype=float), stored)


def restored(model: pm.Model, changed: Mapping[Tensor, Array], groups: Groups) -> pm.Model:
    """A new model with these values, and with the stored lengths and labels of its dims.

    It shares with the user's model whatever does not depend on them.
    """
    values = dict(changed)
    coords = dict(model.coords)
    for dim, length in model.dim_lengths.items():
        stored = _stored_dim(dim, groups)
        if stored is None or not isinstance(length, SharedVariable):
            continue
        if length.get_value() != stored.size:
            values[length] = np.asarray(stored.size)
        if coords[dim] is not None:
            coords[dim] = tuple(stored.to_index())
    containers = {
        old: pytensor.shared(new.astype(old.dtype), old.name, shape=old.type.shape)
        for old, new in values.items()
    }
    return _copy(model, containers, coords)


def _stored_dim(dim: str, groups: Groups) -> xr.DataArray | None:
    """The posterior is asked last, since users sort it, and libraries write predictions into it."""
    datasets = [groups[name] for name in (*DATA_GROUPS, "posterior") if name in groups]
    return next((dataset[dim] for dataset in datasets if dim in dataset.dims), None)


def _copy(model: pm.Model, containers: dict[Tensor, Tensor], coords: dict[str, Any]) -> pm.Model:
    """PyMC's own copy refuses a model that has an `initval`."""
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
    old = [
        *model.named_vars.values(),
        *model.rvs_to_values.values(),
        *model.dim_lengths.values(),
        *starts,
    ]
    new = dict(zip(old, substitute(old, containers), strict=True))

    copy = pm.Model(model.name, model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        copy.add_coord(dim, coords[dim], length=new[length])
    for name, variable in model.named_vars.items():
        if new[variable] is not variable:
            new[variable].name = name
        copy.add_named_variable(new[variable], model.named_vars_to_dims.get(name))
    for kind in ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"):
        getattr(copy, kind).extend(new[variable] for variable in getattr(model, kind))
    for rv, value in model.rvs_to_values.items():
        copy.rvs_to_values[new[rv]] = new[value]
        copy.values_to_rvs[new[value]] = new[rv]
        copy.rvs_to_transforms[new[rv]] = model.rvs_to_transforms[rv]
    for rv, start in model.rvs_to_initial_values.items():
        copy.rvs_to_initial_values[new[rv]] = new[start] if isinstance(start, Variable) else start
    return copy
