"""The data variables, with all of their observed values laid end to end in one vector, x."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.simulator import SimulatorRV

from pymc_acss._base import WITH_A_POSTERIOR, Array, Tensor, refusal
from pymc_acss._variables.filtered import FilteredRV
from pymc_acss._variables.sources import has_custom_logp, read_sources


@dataclass(frozen=True, eq=False)
class Observed:
    """One data variable, and its place in the flat vector that holds all of the data."""

    name: str
    rv: Tensor
    rv_shape: tuple[int, ...]  # with any missing rows
    kept: Array | None  # a mask of the rows of `rv` that are observed, if some are not
    origin: Array | None  # (entries, ndim): the user's own index of each, if rows are missing
    span: slice  # its entries of x
    dims: tuple[str | None, ...]
    discrete: bool
    whole_shape: tuple[int, ...] | None = None  # the user's own, where `origin` is set

    def is_a(self, *laws: type) -> bool:
        """Whether its law is one of these, with PyMC's own logp."""
        return isinstance(self.rv.owner.op, laws) and not self.is_custom

    @property
    def is_simulator(self) -> bool:
        return isinstance(self.rv.owner.op, SimulatorRV)

    @property
    def is_filtered(self) -> bool:
        """Whether it is a state-space model's series."""
        return isinstance(self.rv.owner.op, FilteredRV)

    @cached_property
    def is_custom(self) -> bool:
        """Whether a user wrote its logp, or that of a law that it is made from."""
        return has_custom_logp(self.rv)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the observed rows alone."""
        if self.kept is None:
            return self.rv_shape
        return (int(self.kept.sum()), *self.rv_shape[self.kept.ndim :])

    def fill(self, values: Tensor) -> Tensor:
        """The observed rows in the shape of `rv`. A missing row borrows the first observed one."""
        if self.kept is None:
            return values
        place_among_kept = np.cumsum(self.kept).reshape(self.kept.shape) - 1
        return values[np.where(self.kept, place_among_kept, 0)]

    def as_given(self, x: Array) -> Array:
        """This variable's values in one data set, in a form that `data` takes."""
        if self.kept is None:
            return self.unpack(x)
        values = np.full(self.rv_shape, np.nan)
        values[self.kept] = self.unpack(x)
        return values

    def unpack(self, x: Array) -> Array:
        """A new array of this variable's values, (..., *shape), from data sets (..., n)."""
        values = x[..., self.span].reshape(x.shape[:-1] + self.shape)
        return values.astype(np.int64 if self.discrete else np.float64)


def read_data(model: pm.Model, data: Any) -> tuple[list[Observed], Array]:
    """The data variables, and their values, (n,). A row with a missing value is left out."""
    variables = []
    pieces = []
    start = 0
    for name, source in read_sources(model, data).items():
        values = source.values
        origin = None if source.present is None else np.argwhere(source.present)
        kept = _kept_rows(name, source.rv, values)
        if kept is not None:
            if origin is None:
                origin = np.argwhere(np.ones(values.shape))
            kept_entries = np.arange(values.size).reshape(values.shape)[kept].ravel()
            origin = origin[kept_entries]
            values = values[kept]
        variable = Observed(
            name=name,
            rv=source.rv,
            rv_shape=source.values.shape,
            kept=kept,
            origin=origin,
            span=slice(start, start + values.size),
            dims=tuple(model.named_vars_to_dims.get(name, ())),
            discrete=source.discrete,
            whole_shape=None if origin is None else source.whole.shape,
        )
        variables.append(variable)
        pieces.append(values.ravel())
        start += values.size
    return variables, np.concatenate(pieces)


def _kept_rows(name: str, rv: Tensor, values: Array) -> Array | None:
    """A mask of the complete rows, or None if all are. A row is what has a logp of its own."""
    missing = np.isnan(values)
    if not missing.any():
        return None
    row_axes = pm.logp(rv, rv.type(), warn_rvs=False).ndim
    kept = ~missing.any(axis=tuple(range(row_axes, values.ndim)))
    if missing.all() or (row_axes and not kept.any()):
        raise ValueError(f"Every row of {name!r} has a missing value. Pass some observed rows.")
    if not row_axes:
        raise refusal(
            f"{name!r} has missing values, and its values depend on each other. Test a stretch "
            "with none missing, or write the law of the observed values alone.",
            WITH_A_POSTERIOR,
        )
    return kept
