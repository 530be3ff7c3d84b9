"""Which variables of a model are data, and their values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_acss._base import (
    SURVIVAL_RECIPE,
    WITH_A_POSTERIOR,
    Array,
    Concern,
    Tensor,
    UnsupportedModelError,
    quoted,
)
from pymc_acss._graph.kinds import is_a, is_users
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import evaluate
from pymc_acss._variables.data import as_floats, check_values, fitted_to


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

    def is_a(self, *laws: type) -> bool:
        """Whether its law is one of these, with PyMC's own logp."""
        return isinstance(self.rv.owner.op, laws) and not self.is_custom

    @property
    def is_simulator(self) -> bool:
        return isinstance(self.rv.owner.op, SimulatorRV)

    @cached_property
    def is_custom(self) -> bool:
        """Whether a user wrote its logp, or that of a law that it is made from."""
        return _is_custom(self.rv)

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

    def as_given(self, x: Array) -> Array:
        """This variable's values in one data set, in a form that `data` takes."""
        if self.kept is None:
            return self.unpack(x)
        values = np.full(self.rv_shape, np.nan)
        values[self.kept] = self.unpack(x)
        return values

    def unpack(self, x: Array) -> Array:
        """A new array of this variable's values, with any leading axes of `x`."""
        values = x[..., self.span].reshape(x.shape[:-1] + self.shape)
        return values.astype(np.int64 if self.discrete else np.float64)


@dataclass(frozen=True)
class Source:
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
        return _is_discrete(self.rv, self.values)


def shared_data(outputs: list[Tensor]) -> list[Tensor]:
    """The `pm.Data` and other shared arrays that these variables depend on."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and hasattr(v, "dtype")]


def frozen_data(outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Constants of our own. PyTensor's may be views of arrays that the user goes on to change."""
    roots = [v for v in ancestors(outputs) if v.owner is None and type(v.type) is pt.TensorType]
    values = {v: v.get_value() for v in roots if isinstance(v, SharedVariable)}
    values |= {v: v.data.copy() for v in roots if isinstance(v, Constant) and v.data.size > 4}
    return {v: pt.constant(value, name=v.name, dtype=v.dtype) for v, value in values.items()}


def uncast(value: Tensor) -> Tensor:
    while value.owner is not None and is_a(value.owner.op, ps.Cast):
        value = value.owner.inputs[0]
    return value


def _sources(model: pm.Model) -> dict[str, Source]:
    sources = {}
    for rv in model.observed_RVs:
        values = evaluate([uncast(model.rvs_to_values[rv])])[0].astype(float)
        name = rv.name.removesuffix("_observed")
        if isinstance(rv.owner.op, PartialObservedRV):
            whole, missing = rv.owner.inputs[0], evaluate([rv.owner.inputs[1]])[0]
            full = np.full(missing.shape, np.nan)
            full[~missing] = values
            sources[name] = Source(whole, full)
        elif (present := _present_entries(model, name, rv, values.shape)) is not None:
            sources[name] = Source(rv, values, present)
        else:
            sources[rv.name] = Source(rv, values)
    return sources


def imputed_part(model: pm.Model, name: str) -> Tensor | None:
    """The free variable that PyMC makes for the missing values of an observed one."""
    observed, imputed = (
        model.named_vars.get(f"{name}_{end}") for end in ("observed", "unobserved")
    )
    if model.named_vars.get(name) not in model.deterministics or imputed not in model.free_RVs:
        return None
    # A user may choose the same names, but only PyMC writes both parts into an empty array.
    graph = list(ancestors([model[name]], model.basic_RVs))
    parts = {v for v in graph if v in model.basic_RVs}
    empty = any(v.owner and is_a(v.owner.op, AllocEmpty) for v in graph)
    return imputed if empty and parts >= {observed, imputed} else None


def _present_entries(
    model: pm.Model, name: str, rv: Tensor, shape: tuple[int, ...]
) -> Array | None:
    if name == rv.name or (imputed := imputed_part(model, name)) is None:
        return None
    marks = {rv: pt.ones(shape), imputed: pt.zeros(shape_of(imputed))}
    return evaluate(substitute([model[name]], marks))[0] == 1


def shape_of(rv: Tensor) -> tuple[int, ...]:
    if None not in rv.type.shape:
        return tuple(rv.type.shape)
    (shape,) = constant_fold(substitute([rv.shape], frozen_data([rv])))
    return tuple(int(n) for n in shape)


def _given_values(name: str, source: Source, data: Any) -> Array:
    given = as_floats(name, data)
    if source.present is not None and (full := fitted_to(given, source.present.shape)) is not None:
        if not np.isnan(full[~source.present]).all():
            raise ValueError(
                f"The data for {name!r} have values where the model's are missing. "
                "Build the model with these data."
            )
        given = full[source.present].reshape(shape_of(source.rv))
    if source.values is not None and (values := fitted_to(given, source.values.shape)) is not None:
        return values
    shape = shape_of(source.rv)
    if (values := fitted_to(given, shape)) is None:
        raise ValueError(
            f"The data for {name!r} have shape {given.shape}, and the model's variable has shape "
            f"{shape}. Pass data of that length, or build the model with the shape of these."
        )
    return values


def _is_custom(rv: Tensor) -> bool:
    op = rv.owner.op
    if isinstance(op, TruncatedRV):
        return is_users(op.base_rv_op)
    parts = [v for v in rv.owner.inputs if v.owner and isinstance(v.owner.op, MeasurableOp)]
    # A law that is part of another has no name; a parameter has.
    return is_users(op) or any(_is_custom(part) for part in parts if part.name is None)


def _is_discrete(rv: Tensor, values: Array) -> bool:
    """A first guess: counts often have a float dtype, and draws from the model may correct it."""
    if isinstance(rv.owner.op, CensoredRV):
        return _is_discrete(rv.owner.inputs[0], values)
    whole = bool(
        (np.isnan(values) | ((values == np.round(values)) & (np.abs(values) < 1e15))).all()
    )
    return not rv.dtype.startswith("float") or (_is_custom(rv) and whole)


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
            "with none missing, or write the law of the observed values alone." + WITH_A_POSTERIOR
        )
    return kept


def read_sources(model: pm.Model, data: Any, needed: bool = True) -> dict[str, Source]:
    """The model's data variables with their values, which are `data` where it gives any."""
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
    sources |= {name: Source(rv, None) for name, rv in free.items() if name in given}
    if needed and not sources:
        raise UnsupportedModelError(
            "The model has no observed variable. Give one `observed=`, or pass data as a mapping "
            "from a variable's name to its values."
            + (f" {SURVIVAL_RECIPE}" if model.potentials else "")
        )
    for name, source in sources.items():
        if name in given:
            sources[name] = source = replace(
                source, values=_given_values(name, source, given[name])
            )
        if not source.values.size:
            raise ValueError(f"{name!r} holds no values. Pass some observed rows.")
        check_values(name, source.whole, source.discrete)
    return sources


def read_data(model: pm.Model, data: Any) -> tuple[list[Observed], Array]:
    """The data variables, and all of their observed values in one vector."""
    variables, pieces, start = [], [], 0
    for name, source in read_sources(model, data).items():
        values, discrete = source.values, source.discrete
        origin = None if source.present is None else np.argwhere(source.present)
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


def wrapping_concerns(model: pm.Model, data: Any) -> list[Concern]:
    """PyMC narrows observed integers without a word, and the true values are then lost."""
    concerns = []
    single = (
        any(rv.dtype == "float32" for rv in model.free_RVs) or pytensor.config.floatX == "float32"
    )
    for rv in model.observed_RVs:
        held, name = uncast(model.rvs_to_values[rv]), rv.name.removesuffix("_observed")
        given = data.get(name, data.get(rv)) if isinstance(data, Mapping) else data
        counts = rv.dtype[0] == "i" and not isinstance(rv.owner.op, BernoulliRV | CategoricalRV)
        # An array is widened again, so only the model's floats show that it was once int16.
        narrow = given is None and counts and (held.dtype == "int16" or single)
        if narrow and np.abs(evaluate([held])[0]).max(initial=0) <= 2**15:
            concerns.append(
                Concern(
                    "wrapped counts",
                    f"PyMC holds the counts of {name!r} as int16, so any above 32,767 have wrapped "
                    "round, and p is then wrong. Pass the counts themselves as `data`.",
                )
            )
    return concerns
