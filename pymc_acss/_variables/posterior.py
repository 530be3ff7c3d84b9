"""A posterior in any of the forms in which users hold one. Nothing here writes to it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._base import Array, quoted
from pymc_acss._compat import arviz_groups
from pymc_acss._variables.data import as_floats

_SAMPLE_DIMS = ("chain", "draw", "sample", "__sample__")
_NO_DRAWS = (
    "A posterior mean or mode is not a draw, and would make p invalid. Pass the draws themselves."
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """`draws` maps names to arrays with one leading axis, or is a Dataset with `sample_dims`."""

    draws: Mapping[Any, Any]
    sample_dims: dict[str, int]
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return int(np.prod(list(self.sample_dims.values())))

    @property
    def chains(self) -> int:
        return self.sample_dims.get("chain", 1)

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return getattr(self.draws, "attrs", {})

    def __contains__(self, name: str) -> bool:
        return name in getattr(self.draws, "data_vars", self.draws)

    def take(self, name: str, which: Array, dims: Any = (), coords: Any = None) -> Array:
        """Some draws of a variable, with its axes and labels in the order of the model's."""
        values = self.draws[name]
        if not isinstance(self.draws, xr.Dataset):
            return as_floats(name, values[which])
        if not set(self.sample_dims) <= set(values.dims):
            raise ValueError(f"idata has no draws of {name!r}. {_NO_DRAWS}")
        own = [dim for dim in values.dims if dim not in self.sample_dims]
        own = list(dims) if set(own) == set(dims or ()) else own
        array = values.transpose(*self.sample_dims, *own).values
        if self.sample_dims:
            array = array[np.unravel_index(which, tuple(self.sample_dims.values()))]
        else:
            array = array[None][which]
        for axis, dim in enumerate(own, 1):
            labels, wanted = values.indexes.get(dim), list((coords or {}).get(dim, ()))
            if labels is not None and labels.is_unique and len(labels) == len(wanted):
                places = {label: place for place, label in enumerate(labels)}
                if set(wanted) == places.keys():
                    array = array.take([places[label] for label in wanted], axis)
        return as_floats(name, array)

    def statistic(self, *names: str) -> Array | None:
        """The first of these sample statistics that the posterior has, with one value a draw."""
        stats = self.groups.get("sample_stats", xr.Dataset())
        found = next((stats[name] for name in names if name in stats.data_vars), None)
        if found is None or not set(found.dims) <= set(_SAMPLE_DIMS):
            return None
        return found.transpose(*(dim for dim in _SAMPLE_DIMS if dim in found.dims)).values.ravel()


def _open(path: str) -> Any:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"idata={path!r} is not a file. Pass a netCDF file, or the draws.")
    try:
        with xr.open_datatree(path) as tree:
            wanted = ("posterior", "sample_stats", "observed_data", "constant_data")
            if "posterior" not in tree.children:
                return tree.load()
            return xr.DataTree.from_dict(
                {k: tree[k].to_dataset().load() for k in wanted if k in tree.children}
            )
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"idata={path!r} is not a netCDF file, or is damaged. Pass a file from "
            "idata.to_netcdf(), or the draws."
        ) from error


def _from_dataset(draws: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> Posterior:
    dims = {dim: draws.sizes[dim] for dim in _SAMPLE_DIMS if dim in draws.dims}
    if not (dims.keys() | draws.coords.keys()) & set(_SAMPLE_DIMS[1:]):
        raise ValueError(f"idata has no dimension 'draw' or 'sample'. {_NO_DRAWS}")
    return Posterior(draws, dims, groups)


def _from_mapping(given: Mapping[Any, Any]) -> Posterior:
    draws = {str(getattr(key, "name", key)): np.asarray(value) for key, value in given.items()}
    if scalars := [name for name, values in draws.items() if not values.ndim]:
        raise ValueError(f"idata has no leading axis of draws for {quoted(scalars)}. {_NO_DRAWS}")
    if len(counts := {len(values) for values in draws.values()}) > 1:
        shown = ", ".join(f"{len(values)} of {name!r}" for name, values in draws.items())
        raise ValueError(f"idata has {shown}. Give each the same draws, along a leading axis.")
    return Posterior(draws, {"draw": max(counts, default=1)})


def read_posterior(idata: Any) -> Posterior:
    if isinstance(idata, str | os.PathLike):
        idata = _open(os.fspath(idata))
    tree = isinstance(idata, xr.DataTree)
    if tree and idata.name in ("prior", "prior_predictive") and not idata.children:
        raise ValueError("idata holds draws from the prior. Pass the result of pm.sample.")
    if isinstance(idata, xr.Dataset) or (tree and not idata.children):
        posterior = _from_dataset(idata.to_dataset() if tree else idata, {})
    elif tree or callable(getattr(idata, "groups", None)):
        groups = arviz_groups(idata)
        if "posterior" not in groups:
            raise ValueError(
                f"idata has no posterior, only {quoted(groups) or 'nothing'}. Draws from the prior "
                "will not do: pass the result of pm.sample."
            )
        posterior = _from_dataset(groups["posterior"], groups)
    elif isinstance(idata, Mapping):
        posterior = _from_mapping(idata)
    else:
        raise TypeError(
            "idata must be the result of pm.sample, the path of its netCDF file, a Dataset, or a "
            f"mapping from names to draws, not {type(idata).__name__}."
        )
    if not posterior.count:
        raise ValueError("idata holds no draws. Pass at least one.")
    return posterior
