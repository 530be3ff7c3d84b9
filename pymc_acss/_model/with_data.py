"""A null model with a data set."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_acss._base import Array, Concern
from pymc_acss._model.null_model import NullModel

Model = TypeVar("Model", bound=NullModel)


@dataclass(frozen=True, eq=False)
class ModelWithData(Generic[Model]):
    """A null model with one data set. Unlike the null model, it is made anew for each call."""

    null_model: Model
    x: Array  # (n,): the values of every variable, end to end
    named: bool  # whether statistics get a dict of arrays
    concerns: tuple[Concern, ...] = ()
    covariates: Mapping[str, Array] = field(default_factory=dict)  # passed along in that dict
    as_given: Array | None = None  # x before it was completed

    @property
    def bounds(self) -> list[Array]:
        """Values at which the data are cut off. Each array has one for every entry of x, or NaN."""
        return self.null_model.bounds

    @property
    def given(self) -> Array:
        """The data as the user gave them, with NaN for what is missing."""
        return self.x if self.as_given is None else self.as_given

    @property
    def interval_ends(self) -> list[Array]:
        """For data known only to an interval: its ends, as for `bounds`."""
        return []

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.null_model.variables]

    def as_users(self) -> Any:
        """The data in the form that a statistic gets, but as floats if a value is missing."""
        values = self._by_name(np.nan_to_num(self.x))
        for variable in self.null_model.variables:
            own = self.x[variable.span]
            if np.isnan(own).any():
                values[variable.name] = own.reshape(variable.shape).copy()
        return values if self.named else values[self.names[0]]

    def unpack(self, x: Array) -> Any:
        """Flat data sets, (..., n), in the form that a statistic gets. The arrays are new."""
        values = self._by_name(x)
        return values if self.named else next(iter(values.values()))

    def _by_name(self, x: Array) -> dict[str, Array]:
        values = {variable.name: variable.unpack(x) for variable in self.null_model.variables}
        for name, covariate in self.covariates.items():
            values[name] = np.broadcast_to(covariate, x.shape[:-1] + covariate.shape)
        return values
