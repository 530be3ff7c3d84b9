"""Where a study's data sets come from. Each is a function of the seed and its run's number."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from pymc_acss._model.cache import Cache
from pymc_acss._model.for_draw import ModelWithIncompleteData
from pymc_acss._model.reading import read_for_draw, read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._study.prior import PriorSampler

# A Dask worker runs several threads, and only one at a time may build PyTensor graphs.
GRAPH_LOCK = threading.RLock()


class Truth(NamedTuple):
    """True parameters, as an estimate that has no noise, and a pilot that simulates from them."""

    pilot: Pilot
    estimate: Estimate


@dataclass(eq=False)
class DataSet:
    """One run's data, read for either route when that is first needed."""

    source: "DataSource"
    given: Any  # in a form that `data` takes
    covariates: Mapping[str, Array] = field(default_factory=dict)
    drawn: Point | None = None  # the parameters, where they come from the prior
    named: bool | None = None  # whether T gets a dict, where `given` does not tell

    def _read(self, read: Callable[..., Any]) -> Any:
        found = self.source.read(read, self.given, self.covariates)
        return found if self.named is None else replace(found, named=self.named)

    @cached_property
    def for_estimate(self) -> ModelWithData:
        return self._read(read_for_estimate)

    @cached_property
    def for_draw(self) -> ModelWithIncompleteData:
        return self._read(read_for_draw)

    @property
    def read(self) -> ModelWithData:
        """As the study as a whole reads its model."""
        return self.for_estimate if self.source.is_regular else self.for_draw


@dataclass(eq=False)
class DataSource:
    """Makes each run's data: by `generate`, from the prior, or from the model at a truth."""

    model: pm.Model
    data: Any
    truth: Mapping[str, Any] | str | None
    generate: Callable[[Rng], Any] | None
    options: Options
    is_regular: bool  # whether the model is read as for a perturbed estimate
    _cached: Cache = field(default_factory=dict)

    @cached_property
    def template(self) -> DataSet:
        """A data set that shows the shapes of all, and where values are missing or censored."""
        if self.data is None and self.generate is not None:
            return self.data_set(0)
        return DataSet(self, self.data)

    @cached_property
    def _own_model(self) -> pm.Model:
        """A copy whose `pm.Data` may be changed."""
        return cloudpickle.loads(cloudpickle.dumps(self.model))

    def read(self, read: Callable[..., Any], data: Any, covariates: Mapping[str, Array]) -> Any:
        """What `read` makes of the model with these data, and these values of its `pm.Data`."""
        with GRAPH_LOCK:
            if not covariates:
                return read(self.model, data, self._cached)
            # Every container is set, so that no run sees what another left behind.
            for container in self.model.data_vars:
                self._own_model[container.name].set_value(container.get_value())
            pm.set_data(covariates, self._own_model)
            return replace(read(self._own_model, data, self._cached), covariates=covariates)

    @cached_property
    def prior(self) -> PriorSampler:
        with GRAPH_LOCK, numerics():
            return PriorSampler(self.model, self.template.for_draw.null_model)

    @cached_property
    def fixed_truth(self) -> Truth:
        """The true parameters: `truth`, or else the fitted ones."""
        if not isinstance(self.truth, Mapping):
            return self._fitted()
        if not self.is_regular:
            return self.truth_at(self.template, self._point_of(self.truth))
        pilot = self.template.for_estimate.null_model.pilot
        theta = pilot.parameters.theta_of(self.truth, "truth")
        return Truth(pilot, Estimate(pilot.parameters.point(theta), is_ssosp=True, _theta=theta))

    def _fitted(self) -> Truth:
        pilot, estimate = baselines.fitted(self.template.for_estimate, self.options)
        failure = estimate._failure
        if failure is not None:
            raise ValueError(
                f"Pass truth: the model has no fitted values, because {failure.detail}"
            )
        return Truth(pilot, estimate)

    def _point_of(self, truth: Mapping[str, Any]) -> Point:
        """The user's values, checked, and cut down to those that the data depend on."""
        null_model = self.template.for_draw.null_model
        names = [latent.name for latent in null_model.latents]
        unknown = truth.keys() - names
        if unknown:
            raise ValueError(f"truth names {quoted(unknown)}. Use only {quoted(names)}.")
        parameters = null_model.parameters
        used = {name: value for name, value in truth.items() if name in parameters.spans}
        return parameters.point(parameters.theta_of(used, "truth"))

    def truth_at(self, data_set: DataSet, point: Point) -> Truth:
        """A point as the truth, for the model as it is read for a posterior draw."""
        null_model = data_set.for_draw.null_model
        with GRAPH_LOCK, numerics():
            pilot = null_model.at(null_model.theta_of(point), np.random.default_rng(0))
        return Truth(pilot, Estimate(point, is_ssosp=True, _theta=pilot.theta))

    def data_set(self, run: int) -> DataSet:
        rng = stream(self.options.seed, "data", run)
        if self.generate is not None:
            return self._generated(self.generate(rng))
        with numerics():
            if self.truth == "prior":
                drawn, x = self.prior(rng)
                return self._as_observed(x, drawn)
            pilot, estimate = self.fixed_truth
            x = pilot.simulate(estimate._theta, 1, rng)[0]
        return self._whole(x) if self.is_regular else self._as_observed(x)

    def _generated(self, data: Any) -> DataSet:
        """From what `generate` returned, which may bring new values for the model's `pm.Data`."""
        if data is None:
            raise TypeError("generate returned None. It must return a data set.")
        if not isinstance(data, Mapping):
            return DataSet(self, data)
        names = {container.name for container in self.model.data_vars}
        covariates = {name: np.array(values) for name, values in data.items() if name in names}
        observed = {name: values for name, values in data.items() if name not in names}
        return DataSet(self, observed, covariates)

    def _whole(self, x: Array) -> DataSet:
        """From simulated data as one flat vector."""
        template = self.template.for_estimate
        given = {variable.name: variable.as_given(x) for variable in template.null_model.variables}
        data_set = DataSet(self, given, named=template.named)
        data_set.for_estimate = replace(template, x=x)  # which saves reading the model again
        return data_set

    def _as_observed(self, x: Array, drawn: Point | None = None) -> DataSet:
        """The same, censored and with values missing as the model's own are.

        `x` is changed in place. The values that go missing are added to `drawn`.
        """
        template = self.template.for_draw
        given = {}
        for variable, gaps in zip(template.null_model.variables, template.gaps, strict=True):
            values = x[variable.span]
            missing = np.isnan(template.x[variable.span])
            if drawn is not None and gaps.stored_as:
                drawn[gaps.stored_as] = values[missing]
            if gaps.lower is not None and gaps.upper is not None:
                np.clip(values, gaps.lower.ravel(), gaps.upper.ravel(), out=values)
            values[missing] = np.nan
            given[variable.name] = values.reshape(variable.shape).copy()
        data_set = DataSet(self, given, drawn=drawn, named=template.named)
        data_set.for_draw = replace(template, x=x)
        return data_set
