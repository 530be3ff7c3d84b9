"""Which variables of a model are data, and their values."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._graph.operations import op_name
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._model.data import as_floats, check_values, fitted_to


@dataclass(frozen=True, eq=False)
class Observed:
    """One data variable, and its place in the flat vector that holds all of the data."""

    name: str
    rv: Tensor
    rv_shape: tuple[int, ...]
    kept: Array | None  # which rows of `rv` are observed, if some are not
    origin: Array | None  # the user's own index of each entry, if rows are missing
    span: slice
    dims: tuple[str | None, ...]
    discrete: bool

    @property
    def kind(self) -> str:
        return type(self.rv.owner.op).__name__

    @property
    def shape(self) -> tuple[int, ...]:
        if self.kept is None:
            return self.rv_shape
        return (int(self.kept.sum()), *self.rv_shape[self.kept.ndim :])

    def fill(self, values: Tensor) -> Tensor:
        """The observed rows in the shape of `rv`. A missing row borrows the first observed one."""
        if self.kept is None:
            return values
        return values[np.where(self.kept, np.cumsum(self.kept).reshape(self.kept.shape) - 1, 0)]

    def unpack(self, x: Array) -> Array:
        """A new array of this variable's values, with any leading axes of `x`."""
        values = x[..., self.span].reshape(x.shape[:-1] + self.shape)
        return values.astype(np.int64 if self.discrete else np.float64)


@dataclass(frozen=True)
class _Source:
    rv: Tensor
    values: Array | None
    present: Array | None = None  # where PyMC has already dropped the missing entries from `rv`


def is_bambi(model: Any) -> bool:
    return type(model).__module__.startswith("bambi")


def resolve_model(model: Any, uncentred: bool = False) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("model is None and no model is in context. Pass a pm.Model.")
    if is_bambi(model):
        if model.backend is None or (uncentred and model.center_predictors):
            model = copy.copy(model)  # the user's own stays as it is
            model.center_predictors = model.center_predictors and not uncentred
            model.build()
        model = model.backend.model
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model or a Bambi model, not {type(model).__name__}.")
    return model


def shared_data(outputs: list[Tensor]) -> list[Tensor]:
    """The `pm.Data` and other shared arrays that these variables depend on."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and hasattr(v, "dtype")]


def frozen_data(outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    tensors = [v for v in shared_data(outputs) if type(v.type) is pt.TensorType]
    return {v: pt.constant(v.get_value(), name=v.name, dtype=v.dtype) for v in tensors}


def uncast(value: Tensor) -> Tensor:
    while value.owner is not None and op_name(value.owner.op) == "Cast":
        value = value.owner.inputs[0]
    return value


def _sources(model: pm.Model) -> dict[str, _Source]:
    sources = {}
    for rv in model.observed_RVs:
        values = evaluate([uncast(model.rvs_to_values[rv])])[0].astype(float)
        name = rv.name.removesuffix("_observed")
        imputed = model.named_vars.get(f"{name}_unobserved")
        if name == rv.name or imputed is None:
            sources[rv.name] = _Source(rv, values)
        elif op_name(rv.owner.op) == "PartialObservedRV":
            whole, missing = rv.owner.inputs[0], evaluate([rv.owner.inputs[1]])[0]
            full = np.full(missing.shape, np.nan)
            full[~missing] = values
            sources[name] = _Source(whole, full)
        else:
            marks = {rv: pt.ones(values.shape), imputed: pt.zeros(_shape_of(imputed))}
            present = evaluate(substitute([model[name]], marks))[0] == 1
            sources[name] = _Source(rv, values, present)
    return sources


def _shape_of(rv: Tensor) -> tuple[int, ...]:
    (shape,) = constant_fold(substitute([rv.shape], frozen_data([rv])))
    return tuple(int(n) for n in shape)


def _given_values(name: str, source: _Source, data: Any) -> Array:
    given = as_floats(name, data)
    if source.present is not None and (full := fitted_to(given, source.present.shape)) is not None:
        if not np.isnan(full[~source.present]).all():
            raise ValueError(
                f"The data for {name!r} have values where the model's are missing. "
                "Build the model with these data."
            )
        given = full[source.present].reshape(_shape_of(source.rv))
    if source.values is not None and (values := fitted_to(given, source.values.shape)) is not None:
        return values
    shape = _shape_of(source.rv)
    if (values := fitted_to(given, shape)) is None:
        raise ValueError(
            f"The data for {name!r} have shape {given.shape}, and the model's variable has shape "
            f"{shape}. Pass data of that length, or build the model with the shape of these."
        )
    return values


def is_custom(rv: Tensor) -> bool:
    """Whether a user wrote this variable's logp."""
    return any("CustomDistRV" in kind.__name__ for kind in type(rv.owner.op).__mro__)


def _is_discrete(rv: Tensor, values: Array) -> bool:
    """A first guess: counts often have a float dtype, and draws from the model may correct it."""
    if op_name(rv.owner.op) == "CensoredRV":
        return _is_discrete(rv.owner.inputs[0], values)
    whole = bool(
        (np.isnan(values) | ((values == np.round(values)) & (np.abs(values) < 1e15))).all()
    )
    return not rv.dtype.startswith("float") or (is_custom(rv) and whole)


def _kept_rows(name: str, rv: Tensor, values: Array) -> Array | None:
    missing = np.isnan(values)
    if not missing.any():
        return None
    row_axes = pm.logp(rv, rv.type(), warn_rvs=False).ndim
    kept = ~missing.any(axis=tuple(range(row_axes, values.ndim)))
    if missing.all() or (row_axes and not kept.any()):
        raise ValueError(f"Every row of {name!r} has a missing value. Pass some observed rows.")
    if not row_axes:
        raise UnsupportedModelError(
            f"{name!r} has missing values, and its values depend on each other. Test a stretch "
            "with none missing, or write the law of the observed values alone."
        )
    return kept


def read_data(model: pm.Model, data: Any) -> tuple[list[Observed], Array]:
    """The data variables, and all of their observed values in one vector."""
    sources = _sources(model)
    if data is not None and not isinstance(data, Mapping) and len(sources) > 1:
        raise ValueError(
            f"data is one array, and the model observes {quoted(sources)}. "
            "Pass a mapping from names to values, or None."
        )
    given = data if isinstance(data, Mapping) else dict.fromkeys(sources, data)
    given = {getattr(name, "name", name): v for name, v in given.items() if v is not None}
    free = {rv.name: rv for rv in model.free_RVs}
    for name in given.keys() - sources.keys():
        if name not in free:
            raise ValueError(
                f"data names {name!r}, which is not a random variable of the model. "
                f"Use one of {quoted([*sources, *free])}."
            )
    sources |= {name: _Source(rv, None) for name, rv in free.items() if name in given}
    if not sources:
        raise UnsupportedModelError(
            "The model has no observed variable. Give one `observed=`, or pass data as a mapping "
            "from a variable's name to its values."
        )
    variables, pieces, start = [], [], 0
    for name, source in sources.items():
        values = _given_values(name, source, given[name]) if name in given else source.values
        assert values is not None
        if not values.size:
            raise ValueError(f"{name!r} holds no values. Pass some observed rows.")
        origin = None if source.present is None else np.argwhere(source.present)
        whole = values
        if source.present is not None:
            whole = np.full(source.present.shape, np.nan)
            whole[source.present] = values.ravel()
        discrete = _is_discrete(source.rv, values)
        check_values(name, whole, discrete)
        kept, shape = _kept_rows(name, source.rv, values), values.shape
        if kept is not None:
            entries = np.arange(values.size).reshape(shape)[kept].ravel()
            origin = (np.argwhere(np.ones(shape)) if origin is None else origin)[entries]
            values = values[kept]
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        span = slice(start, start := start + values.size)
        variables.append(Observed(name, source.rv, shape, kept, origin, span, dims, discrete))
        pieces.append(values.ravel())
    return variables, np.concatenate(pieces)
