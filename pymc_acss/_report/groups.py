"""The data, the copies and the chains as ArviZ's groups, with the model's dimensions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._copies.copies import Copies
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.null_model import NullModel
from pymc_acss._report.chains import MOST_STORED, run_chains
from pymc_acss._report.labels import Groups, as_index, unused
from pymc_acss._variables.observed import Observed

_SAMPLE_DIMS = ("chain", "draw")


def _dims(null_model: NullModel) -> list[Any]:
    return [dim for variable in null_model.variables for dim in variable.dims]


def stored_names(null_model: NullModel) -> dict[str, str]:
    """Each variable's name in ArviZ's groups, where a dimension of the same name comes first."""
    own = [variable.name for variable in null_model.variables]
    dims = [*_SAMPLE_DIMS, *_dims(null_model)]
    return {name: unused(name, dims + own) if name in dims else name for name in own}


def _taken_names(null_model: NullModel) -> list[Any]:
    return [*stored_names(null_model).values(), *_dims(null_model)]


def statistic_name(null_model: NullModel) -> str:
    """The statistic's name among the chains."""
    return unused("T", _taken_names(null_model))


def groups_of(
    copies: Copies,
    unpacked: dict[str, Array] | None,
    values_of: Callable[[Array], Array],
    name: str,
) -> Groups:
    """Every group. `values_of` gives the statistic, which the chains hold as `name`.

    `unpacked` has the copies by variable. If it is None, as many as fit are made again.
    """
    null_model = copies.model_data.null_model
    x = copies.model_data.x
    if unpacked is None:
        unpacked = _unpack(null_model, copies.x[: max(1, MOST_STORED // len(x))])
    as_one_chain = {key: values[None] for key, values in unpacked.items()}
    groups = {
        "posterior_predictive": _data_group(null_model, as_one_chain, _SAMPLE_DIMS),
        "observed_data": _data_group(null_model, _unpack(null_model, x), ()),
    }
    if copies.kernel is None:
        return groups

    with numerics():
        states, stats = run_chains(copies.kernel, x, stream(copies.seed, "chains"))
    posterior = _data_group(null_model, _unpack(null_model, states), _SAMPLE_DIMS)
    values = values_of(states.reshape(-1, len(x)))
    posterior[name] = (_SAMPLE_DIMS, values.reshape(states.shape[:2]))
    sample_stats = xr.Dataset(
        {key: (_SAMPLE_DIMS, value) for key, value in stats.items()},
        {dim: posterior[dim] for dim in _SAMPLE_DIMS},
    )
    statistic_first = posterior[[name, *stored_names(null_model).values()]]
    return {"posterior": statistic_first, "sample_stats": sample_stats, **groups}


def _unpack(null_model: NullModel, flat: Array) -> dict[str, Array]:
    return {variable.name: variable.unpack(flat) for variable in null_model.variables}


def _data_group(
    null_model: NullModel, values: dict[str, Array], leading: tuple[str, ...]
) -> xr.Dataset:
    """`values` has an array for each variable: the `leading` axes, and then its own."""
    names = stored_names(null_model)
    taken = _taken_names(null_model)
    arrays = {}
    coords = {}
    for variable in null_model.variables:
        name = names[variable.name]
        array = values[variable.name]
        dims: list[str] = []
        for axis in range(len(variable.shape)):
            dim, labels = _labelled_axis(null_model, variable, axis)
            if dim is None or dim in dims:
                dim = unused(f"{name}_dim_{axis}", taken)
            dims.append(dim)
            coords[dim] = ((dim,), labels)
        for dim, length in zip(leading, array.shape, strict=False):
            coords[dim] = ((dim,), np.arange(length))
        arrays[name] = ((*leading, *dims), array)
    return xr.Dataset(arrays, coords)


def _labelled_axis(null_model: NullModel, variable: Observed, axis: int) -> tuple[Any, Any]:
    """The model's dimension for an axis, or None if none suits; and the axis's labels."""
    length = variable.shape[axis]
    dim = variable.dims[axis] if len(variable.dims) == len(variable.shape) else None
    has_labels = dim in null_model.coords
    labels = as_index(null_model.coords[dim]) if has_labels else np.arange(length)
    if variable.origin is not None and axis == 0:  # rows with missing values were left out
        rows = variable.origin[:: len(variable.origin) // length, 0]
        labels = labels[rows] if has_labels else rows
        if len(null_model.variables) > 1:  # another may have other rows of this dimension
            dim = None
    if len(labels) != length:
        return None, np.arange(length)
    return dim, labels
