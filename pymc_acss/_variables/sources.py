"""Which variables of a model are data, and their values: the model's own, or the user's `data`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.truncated import TruncatedRV

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._graph.kinds import is_users
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.data import as_floats, check_values, fitted_to
from pymc_acss._variables.filtered import as_joint_law, is_filtered
from pymc_acss._variables.imputed import present_entries
from pymc_acss._variables.potentials import only_potentials
from pymc_acss._variables.tensors import is_float, is_law, shape_of, uncast

# Floats much past this have no room for a fraction, so being whole says nothing of their law.
_LARGEST_LIKELY_COUNT = 1e15


@dataclass(frozen=True)
class Source:
    """A data variable with its values, before any row is dropped or completed."""

    rv: Tensor
    values: Any  # None for a variable that is not observed, until data are given
    present: Array | None = None  # where PyMC has already dropped the missing entries from `rv`

    @property
    def whole(self) -> Array:
        """The values in the user's shape, with NaN for those that are missing."""
        if self.present is None:
            return self.values
        whole = np.full(self.present.shape, np.nan)
        whole[self.present] = self.values.reshape(whole[self.present].shape)
        return whole

    @property
    def discrete(self) -> bool:
        """A first guess: counts often have a float dtype, and the model's draws may correct it."""
        law = self.rv
        while isinstance(law.owner.op, CensoredRV):
            law = law.owner.inputs[0]
        if not is_float(law):
            return True
        return has_custom_logp(law) and _look_like_counts(self.values)


def has_custom_logp(rv: Tensor) -> bool:
    """Whether a user wrote its logp, or that of a law that it is made from."""
    op = rv.owner.op
    if isinstance(op, TruncatedRV):
        return is_users(op.base_rv_op)
    # A law that is part of another has no name; a parameter has.
    parts = [v for v in rv.owner.inputs if is_law(v) and v.name is None]
    return is_users(op) or any(has_custom_logp(part) for part in parts)


def _look_like_counts(values: Array) -> bool:
    whole = (values == np.round(values)) & (np.abs(values) < _LARGEST_LIKELY_COUNT)
    return bool((np.isnan(values) | whole).all())


def read_sources(model: pm.Model, data: Any, needed: bool = True) -> dict[str, Source]:
    """The model's data variables by name, with the values of `data` where it gives any.

    `data` is None, one array, or a mapping, which may also name free variables. A model with no
    data variable is refused if one is `needed`.
    """
    sources = _observed_in(model)
    given = _by_name(data, sources)
    names_a_variable = any(rv.name in given for rv in model.free_RVs)
    if (needed or given) and model.potentials and not (sources or names_a_variable):
        raise only_potentials(model)
    sources |= _free_variables_given(model, given, sources)
    if needed and not sources:
        raise UnsupportedModelError(
            "The model has no observed variable. Give one `observed=`, or pass data as a mapping "
            "from a variable's name to its values."
        )
    for name, source in sources.items():
        if name in given:
            values = _in_order(given[name], model.named_vars_to_dims.get(name, ()))
            source = replace(source, values=_given_values(name, source, values))
            sources[name] = source
        if not source.values.size:
            raise ValueError(f"{name!r} holds no values. Pass some observed rows.")
        check_values(name, source.whole, source.discrete)
    return sources


def _observed_in(model: pm.Model) -> dict[str, Source]:
    """The observed variables with the model's own values, under the names that the user gave."""
    sources = {}
    for rv in model.observed_RVs:
        values = evaluate([uncast(model.rvs_to_values[rv])])[0].astype(float)
        name = rv.name.removesuffix("_observed")
        if isinstance(rv.owner.op, PartialObservedRV):
            missing = evaluate([rv.owner.inputs[1]])[0]
            with_gaps = np.full(missing.shape, np.nan)
            with_gaps[~missing] = values
            sources[name] = Source(rv.owner.inputs[0], with_gaps)
        elif is_filtered(model, rv):
            joint = as_joint_law(model, rv)
            sources[rv.name] = Source(joint, joint.owner.op.filter.without_marks(values))
        else:
            present = present_entries(model, name, rv, values.shape)
            sources[rv.name if present is None else name] = Source(rv, values, present)
    return sources


def _by_name(data: Any, observed: Mapping[str, Source]) -> dict[str, Any]:
    """The user's `data` as a mapping from names to the values that it gives."""
    if not isinstance(data, Mapping):
        if data is not None and len(observed) > 1:
            raise ValueError(
                f"data is one array, and the model observes {quoted(observed)}. "
                "Pass a mapping from names to values, or None."
            )
        data = dict.fromkeys(observed, data)
    return {getattr(key, "name", key): values for key, values in data.items() if values is not None}


def _free_variables_given(
    model: pm.Model, given: Mapping[str, Any], observed: Mapping[str, Source]
) -> dict[str, Source]:
    """The free variables that become data, because the user gave values for them."""
    free = {rv.name: rv for rv in model.free_RVs}
    for name in given:
        if name not in observed and name not in free:
            raise ValueError(
                f"data names {name!r}, which is not a random variable of the model. "
                f"Use one of {quoted([*observed, *free])}."
            )
    return {name: Source(rv, None) for name, rv in free.items() if name in given}


def _in_order(data: Any, dims: Sequence[str | None]) -> Any:
    """An array that names the variable's own dims, with its axes in their order."""
    is_labelled = isinstance(data, xr.DataArray) and set(data.dims) == set(dims)
    return data.transpose(*dims) if is_labelled else data


def _given_values(name: str, source: Source, data: Any) -> Array:
    """The user's values for one variable, in the shape of `source.rv`."""
    given = as_floats(name, data)
    if source.present is not None:
        given = _without_missing(name, source.rv, source.present, given)
    values = None if source.values is None else fitted_to(given, source.values.shape)
    if values is not None:
        return values
    shape = shape_of(source.rv)
    values = fitted_to(given, shape)
    if values is None:
        raise ValueError(
            f"The data for {name!r} have shape {given.shape}, and the model's variable has shape "
            f"{shape}. Pass data of that length, or build the model with the shape of these."
        )
    return values


def _without_missing(name: str, rv: Tensor, present: Array, given: Array) -> Array:
    """Values of the full shape, less the entries that PyMC has dropped. Others pass unchanged."""
    whole = fitted_to(given, present.shape)
    if whole is None:
        return given
    if not np.isnan(whole[~present]).all():
        raise ValueError(
            f"The data for {name!r} have values where the model's are missing. "
            "Build the model with these data."
        )
    return whole[present].reshape(shape_of(rv))
