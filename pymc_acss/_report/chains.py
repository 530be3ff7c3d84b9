"""Real chains of the kernel, for ArviZ.

Spokes are independent given the hub, so across copies R-hat and ESS would look perfect even if
nothing had moved.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_acss._base import Array, Rng
from pymc_acss._compat import arviz_container, arviz_groups, arviz_uses_trees
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._model.null_model import NullModel
from pymc_acss._report.labels import Groups, as_index, unused, without_slashes
from pymc_acss.steps._kernel import Kernel

_CHAINS, _DRAWS, MOST_STORED = 4, 200, 20_000_000


def run_chains(kernel: Kernel, x: Array, rng: Rng) -> tuple[Array, dict[str, Array]]:
    """Chains from the data: 2L steps as for a copy, then a draw every L/2 steps."""
    draws = int(np.clip(MOST_STORED // (_CHAINS * len(x)), 10, _DRAWS))
    states, target = np.empty((_CHAINS, draws, len(x))), kernel.target
    acceptance = np.ones((_CHAINS, draws))
    if kernel.moves.independent:
        states[:] = kernel.advance(states.reshape(-1, len(x)), 1, rng)[0].reshape(states.shape)
    else:
        state = kernel.advance(np.tile(x, (_CHAINS, 1)), 2 * kernel.steps, rng)[0]
        for t in range(draws):
            state, acceptance[:, t] = kernel.advance(state, -(-kernel.steps // 2), rng)
            states[:, t] = state
    stats = {"acceptance": acceptance}
    if target.likelihood.has_logp:
        batches = batches_of(states.reshape(-1, len(x)), max(target.size**2 // 64, len(x) // 64))
        factors = [np.add(*target.factors(batch)[:2]) for batch in batches]
        stats["lp"] = np.concatenate(factors).reshape(acceptance.shape)
    return states, {**stats, "distance": np.array([1 - target.likeness(x, s) for s in states])}


def stored_names(null_model: NullModel) -> dict[str, str]:
    """Each variable's name in ArviZ's groups, where the dimensions come first."""
    own = [variable.name for variable in null_model.variables]
    dims = {"chain", "draw", *(dim for variable in null_model.variables for dim in variable.dims)}
    return {name: unused(name, [*dims, *own]) if name in dims else name for name in own}


def data_group(
    null_model: NullModel, values: dict[str, Array], leading: tuple[str, ...]
) -> xr.Dataset:
    arrays, coords, names = {}, {}, stored_names(null_model)
    taken = [*names.values(), *(dim for variable in null_model.variables for dim in variable.dims)]
    for variable in null_model.variables:
        name, array = names[variable.name], values[variable.name]
        dims = []
        for axis, length in enumerate(variable.shape):
            dim = variable.dims[axis] if len(variable.dims) == len(variable.shape) else None
            labels = (
                as_index(null_model.coords[dim]) if dim in null_model.coords else np.arange(length)
            )
            if variable.origin is not None and axis == 0:
                rows = variable.origin[:: len(variable.origin) // length, 0]
                labels = labels[rows] if dim in null_model.coords else rows
                dim = dim if len(null_model.variables) == 1 else None
            if dim is None or len(labels) != length or dim in dims:
                dim = unused(f"{name}_dim_{axis}", taken)
            dims.append(dim)
            coords[dim] = ((dim,), labels if len(labels) == length else np.arange(length))
        arrays[name] = ((*leading, *dims), array)
        coords |= {
            dim: ((dim,), np.arange(n)) for dim, n in zip(leading, array.shape, strict=False)
        }
    return xr.Dataset(arrays, coords)


class Chains:
    """ArviZ's groups, built on first use."""

    def __init__(self, build: Callable[[], Groups], statistic: str, names: dict[str, str]) -> None:
        self._build, self.statistic, self.names = build, statistic, names

    @cached_property
    def idata(self) -> Any:
        groups = self._build()
        return arviz_container(without_slashes(groups) if arviz_uses_trees() else groups)

    def summary(self, name: str) -> float:
        """R-hat or the bulk ESS of the statistic."""
        import arviz as az

        groups = arviz_groups(self.idata)
        if "posterior" not in groups or not np.ptp(groups["posterior"][self.statistic].values) > 0:
            return np.nan
        return float(getattr(az, name)(groups["posterior"][[self.statistic]])[self.statistic])

    def __reduce__(self) -> tuple[Any, ...]:
        return stored_chains, (arviz_groups(self.idata), self.statistic, self.names)


def stored_chains(groups: Groups, statistic: str, names: dict[str, str] | None = None) -> Chains:
    return Chains(lambda: groups, statistic, names or {})
