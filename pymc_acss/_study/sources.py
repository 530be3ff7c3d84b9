"""Where a study's data sets come from. Each is a function of the seed and its run's number."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm

from pymc_acss._anchors.choice import Point
from pymc_acss._anchors.estimate import Estimate
from pymc_acss._arguments import stream
from pymc_acss._base import Array, Rng, quoted
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import numerics
from pymc_acss._inference import baselines
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._model.reading import Cache, read_for_draw, read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._study.prior import PriorSampler

READING = threading.RLock()  # a Dask worker runs threads, and PyTensor builds graphs in one


@dataclass(eq=False)
class DataSet:
    """One run's data, read for either route when that is first needed."""

    source: "DataSource"
    given: Any  # in a form that `data` takes
    covariates: Mapping[str, Array] = field(default_factory=dict)
    drawn: Point | None = None  # the parameters, where they come from the prior
    named: bool | None = None

    def _read(self, read: Callable[..., Any]) -> Any:
        found = self.source.read(read, self.given, self.covariates)
        return found if self.named is None else replace(found, named=self.named)

    @cached_property
    def regular(self) -> ModelWithData:
        return self._read(read_for_estimate)

    @cached_property
    def open(self) -> ModelWithIncompleteData:
        return self._read(read_for_draw)

    @property
    def read(self) -> ModelWithData:
        return self.regular if self.source.is_regular else self.open


@dataclass(eq=False)
class DataSource:
    model: pm.Model
    data: Any
    truth: Mapping[str, Any] | str | None
    generate: Callable[[Rng], Any] | None
    options: Options
    is_regular: bool  # whether the model is read as for a perturbed estimate
    _cached: Cache = field(default_factory=dict)

    @cached_property
    def template(self) -> DataSet:
        if self.data is None and self.generate is not None:
            return self.data_set(0)
        return DataSet(self, self.data)

    @cached_property
    def _own_model(self) -> Any:
        return cloudpickle.loads(cloudpickle.dumps(self.model))

    def read(self, read: Callable[..., Any], data: Any, covariates: Mapping[str, Array]) -> Any:
        with READING:
            if not covariates:
                return read(self.model, data, self._cached)
            # Every container is set, so that no run sees what another left behind.
            for container in self.model.data_vars:
                self._own_model[container.name].set_value(container.get_value())
            pm.set_data(covariates, self._own_model)
            return replace(read(self._own_model, data, self._cached), covariates=covariates)

    @cached_property
    def prior(self) -> PriorSampler:
        with READING, numerics():
            return PriorSampler(self.model, self.template.open.null_model)

    @cached_property
    def fixed_truth(self) -> tuple[Pilot, Estimate]:
        """The true parameters: `truth`, or else the fitted ones."""
        if not isinstance(self.truth, Mapping):
            pilot, estimate = baselines.fitted(self.template.regular, self.options)
            if estimate.cause is not None:
                cause = estimate.cause.partition(": ")[2]
                raise ValueError(f"Pass truth: the model has no fitted values, because {cause}")
            return pilot, estimate
        if not self.is_regular:
            return self.at(self.template, self._checked_truth(self.truth))
        pilot = self.template.regular.null_model.pilot
        theta = pilot.parameters.theta_of(self.truth, "truth")
        return pilot, Estimate(pilot.parameters.point(theta), True, _theta=theta)

    def _checked_truth(self, truth: Mapping[str, Any]) -> Point:
        null_model = self.template.open.null_model
        names, own = [v.name for v in null_model.latents], null_model.parameters.spans
        if unknown := truth.keys() - names:
            raise ValueError(f"truth names {quoted(unknown)}. Use only {quoted(names)}.")
        theta = null_model.parameters.theta_of(
            {k: v for k, v in truth.items() if k in own}, "truth"
        )
        return null_model.parameters.point(theta)

    def at(self, data_set: DataSet, point: Point) -> tuple[Pilot, Estimate]:
        null_model = data_set.open.null_model
        with READING, numerics():
            pilot = null_model.at(null_model.theta_of(point), np.random.default_rng(0))
        return pilot, Estimate(point, True, _theta=pilot.theta)

    def data_set(self, run: int) -> DataSet:
        rng = stream(self.options.seed, "data", run)
        if self.generate is not None:
            return self._generated(self.generate(rng))
        with numerics():
            if self.truth == "prior":
                return self._as_observed(*self.prior(rng))
            pilot, estimate = self.fixed_truth
            x = pilot.simulate(estimate._theta, 1, rng)[0]
        if not self.is_regular:
            return self._as_observed(None, x)
        template = self.template.regular
        given = {v.name: v.as_given(x) for v in template.null_model.variables}
        data_set = DataSet(self, given, named=template.named)
        data_set.regular = replace(template, x=x)
        return data_set

    def _generated(self, data: Any) -> DataSet:
        """It may bring new values for the model's `pm.Data`."""
        if data is None:
            raise TypeError("generate returned None. It must return a data set.")
        names = {container.name for container in self.model.data_vars}
        if not isinstance(data, Mapping):
            return DataSet(self, data)
        covariates = {name: np.array(values) for name, values in data.items() if name in names}
        return DataSet(self, {k: v for k, v in data.items() if k not in names}, covariates)

    def _as_observed(self, drawn: Point | None, x: Array) -> DataSet:
        """Complete data, censored and with values missing as the model's own are."""
        template, given = self.template.open, {}
        for variable, gaps in zip(template.null_model.variables, template.gaps, strict=True):
            values, missing = x[variable.span], np.isnan(template.x[variable.span])
            if drawn is not None and gaps.stored_as:
                drawn[gaps.stored_as] = values[missing]
            if gaps.lower is not None and gaps.upper is not None:
                np.clip(values, gaps.lower.ravel(), gaps.upper.ravel(), out=values)
            values[missing] = np.nan
            given[variable.name] = values.reshape(variable.shape).copy()
        data_set = DataSet(self, given, drawn=drawn, named=template.named)
        data_set.open = replace(template, x=x)
        return data_set
