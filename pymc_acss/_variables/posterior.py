"""A posterior in any of the forms in which users hold one. Nothing here writes to it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._base import Array, quoted
from pymc_acss._compat import arviz_groups
from pymc_acss._variables.data import as_floats

_STACKED_NAMES = ("__sample__", "sample")  # PyMC lets a model use the second, and not the first
_DRAW_NAMES = ("draw", *_STACKED_NAMES)
_GROUPS_USED = ("posterior", "sample_stats", "observed_data", "constant_data")
_NO_DRAWS = (
    "A posterior mean or mode is not a draw, and would make p invalid. Pass the draws themselves."
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws, numbered from 0 through one chain after another."""

    draws: Mapping[Any, Any]  # a Dataset, or arrays by name with one leading axis of draws
    sample_dims: dict[str, int]  # the dimensions that number the draws, with their lengths
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)  # ArviZ's, if there are any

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
        """The draws of a variable at the places `which`, (len(which), ...).

        Its axes and labels come in the order of the model's `dims` and `coords`, if they match.
        """
        values = self.draws[name]
        if not isinstance(self.draws, xr.Dataset):
            return as_floats(name, values[which])
        if not set(self.sample_dims) <= set(values.dims):
            raise ValueError(f"idata has no draws of {name!r}. {_NO_DRAWS}")
        own_dims = [dim for dim in values.dims if dim not in self.sample_dims]
        if set(own_dims) == set(dims or ()):
            own_dims = list(dims)
        array = values.transpose(*self.sample_dims, *own_dims).values
        if self.sample_dims:
            array = array[np.unravel_index(which, tuple(self.sample_dims.values()))]
        else:
            array = array[None][which]
        for axis, dim in enumerate(own_dims, start=1):
            order = _order_of(list((coords or {}).get(dim, ())), values.indexes.get(dim))
            if order is not None:
                array = array.take(order, axis)
        return as_floats(name, array)

    def statistic(self, *names: str) -> Array | None:
        """The first of these sample statistics that the posterior has, with one value a draw."""
        stats = self.groups.get("sample_stats", xr.Dataset())
        found = next((stats[name] for name in names if name in stats.data_vars), None)
        if found is None:
            return None
        dims = _sample_dims(stats)
        return found.transpose(*dims).values.ravel() if set(found.dims) == set(dims) else None


def _order_of(wanted: Sequence[Any], labels: Any) -> list[int] | None:
    """The place of each wanted label in a pandas index, if that holds just the same labels."""
    if labels is None or not labels.is_unique or len(labels) != len(wanted):
        return None
    places = {label: place for place, label in enumerate(labels)}
    return [places[label] for label in wanted] if set(wanted) == places.keys() else None


def read_posterior(idata: Any) -> Posterior:
    """From ArviZ's container, the path of its file, its posterior group, or a mapping."""
    if isinstance(idata, str | os.PathLike):
        idata = _open(os.fspath(idata))
    posterior = _from_any_form(idata)
    if not posterior.count:
        raise ValueError("idata holds no draws. Pass at least one.")
    return posterior


def _open(path: str) -> xr.DataTree:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"idata={path!r} is not a file. Pass a netCDF file, or the draws.")
    try:
        with xr.open_datatree(path) as tree:
            if "posterior" not in tree.children:
                return tree.load()
            # Of the other groups, which may be large, only the time of writing matters.
            groups = {
                name: group.load() if name in _GROUPS_USED else xr.Dataset(attrs=group.attrs)
                for name, group in arviz_groups(tree).items()
            }
            return xr.DataTree.from_dict(groups)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"idata={path!r} is not a netCDF file, or is damaged. Pass a file from "
            "idata.to_netcdf(), or the draws."
        ) from error


def _from_any_form(idata: Any) -> Posterior:
    if isinstance(idata, xr.Dataset):
        return _from_dataset(idata, {})
    if isinstance(idata, xr.DataTree) and not idata.children:
        if idata.name in ("prior", "prior_predictive"):
            raise ValueError("idata holds draws from the prior. Pass the result of pm.sample.")
        return _from_dataset(idata.to_dataset(), {})
    if isinstance(idata, xr.DataTree) or callable(getattr(idata, "groups", None)):
        return _from_groups(arviz_groups(idata))
    if isinstance(idata, Mapping):
        return _from_mapping(idata)
    raise TypeError(
        "idata must be the result of pm.sample, the path of its netCDF file, a Dataset, or a "
        f"mapping from names to draws, not {type(idata).__name__}."
    )


def _from_groups(groups: Mapping[str, xr.Dataset]) -> Posterior:
    if "posterior" not in groups:
        raise ValueError(
            f"idata has no posterior, only {quoted(groups) or 'nothing'}. Draws from the prior "
            "will not do: pass the result of pm.sample."
        )
    return _from_dataset(groups["posterior"], groups)


def _from_dataset(draws: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> Posterior:
    dims = _sample_dims(draws)
    # One selected draw keeps its coordinate, and a mean does not.
    if not (dims.keys() - {"chain"} or any(name in draws.coords for name in _DRAW_NAMES)):
        raise ValueError(f"idata has no dimension 'draw' or 'sample'. {_NO_DRAWS}")
    return Posterior(draws, dims, groups)


def _sample_dims(draws: xr.Dataset) -> dict[str, int]:
    """The dimensions that number the draws. A model may have its own dim named "sample"."""
    if "draw" in draws.coords or "draw" in draws.dims:
        # Stacked under any name, or selected, the draws still have their coordinates.
        labels = [draws[name] for name in ("chain", "draw") if name in {*draws.coords, *draws.dims}]
        names = [str(dim) for label in labels for dim in label.dims]
    else:
        stacked = [name for name in _STACKED_NAMES if name in draws.dims]
        names = [name for name in ("chain", *stacked[:1]) if name in draws.dims]
    return {name: draws.sizes[name] for name in names}


def _from_mapping(given: Mapping[Any, Any]) -> Posterior:
    draws = {str(getattr(key, "name", key)): np.asarray(value) for key, value in given.items()}
    scalars = [name for name, values in draws.items() if not values.ndim]
    if scalars:
        raise ValueError(f"idata has no leading axis of draws for {quoted(scalars)}. {_NO_DRAWS}")
    counts = {len(values) for values in draws.values()}
    if len(counts) > 1:
        shown = ", ".join(f"{len(values)} of {name!r}" for name, values in draws.items())
        raise ValueError(f"idata has {shown}. Give each the same draws, along a leading axis.")
    return Posterior(draws, {"draw": max(counts, default=1)})
