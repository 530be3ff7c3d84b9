"""A short run of PyMC's samplers on each data set of a study, compiled once."""

import threading
from collections.abc import Mapping

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import CompoundStep
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_acss._base import Array, Rng, Tensor
from pymc_acss._compat import reseed_step
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.layout import input_name

# A test conditions on one draw, so nearly all of the work goes to reaching the posterior,
_TUNE = 300
# and few draws are kept to choose it from.
_DRAWS = 30

_DISCRETE_STEPS = {
    BernoulliRV: pm.BinaryGibbsMetropolis,
    CategoricalRV: pm.CategoricalGibbsMetropolis,
}


def _steps(model: pm.Model) -> CompoundStep:
    """The steps that `pm.sample` assigns."""
    steps = []
    continuous = model.continuous_value_vars
    if continuous:
        try:
            steps.append(pm.NUTS(continuous, model=model))
        except (NotImplementedError, TypeError):  # a logp with no gradient
            steps.append(pm.Slice(continuous, model=model))
    for value in model.discrete_value_vars:
        op = model.values_to_rvs[value].owner.op
        step = _DISCRETE_STEPS.get(type(op), pm.Metropolis)
        steps.append(step([value], model=model))
    return CompoundStep(steps)


def _observe(model: pm.Model, name: str, example: Array) -> Tensor:
    """Make a variable observed, at values that the returned container holds."""
    rv = model[name]
    if rv in model.free_RVs:
        model.free_RVs.remove(rv)
        model.observed_RVs.append(rv)
        model.rvs_to_transforms[rv] = None
        model.rvs_to_initial_values.pop(rv)
    container = pytensor.shared(np.asarray(example).astype(rv.dtype), shape=rv.type.shape)
    model.values_to_rvs.pop(model.rvs_to_values[rv], None)
    model.rvs_to_values[rv] = container
    model.values_to_rvs[container] = rv
    return container


def _fill(container: Tensor, values: Array) -> None:
    container.set_value(np.asarray(values).astype(container.dtype))


class ShortChain:
    """Samples the posterior of a copy of the model, whose data can be changed.

    `observed` is an example of the values of each observed variable.
    """

    def __init__(self, model: pm.Model, observed: Mapping[Tensor, Array]) -> None:
        own = cloudpickle.loads(cloudpickle.dumps(model))
        self._model = own
        self._lock = threading.Lock()
        self._observed = {rv.name: _observe(own, rv.name, x) for rv, x in observed.items()}
        self._covariates = {container.name: container.get_value() for container in own.data_vars}
        self._start = own.initial_point(random_seed=0)
        self._step = _steps(own)
        self._untuned = self._step.sampling_state
        inputs = {input_name(v): (v, self._start[v.name]) for v in own.value_vars}
        self._to_users_scale = Tape(inputs, own.replace_rvs_by_values(own.free_RVs))

    def __call__(
        self, observed: Mapping[Tensor, Array], covariates: Mapping[str, Array], rng: Rng
    ) -> dict[str, Array]:
        """Each free variable's draws, along a leading axis and on the user's scale."""
        with self._lock:
            for name, values in {**self._covariates, **covariates}.items():
                _fill(self._model[name], values)
            for rv, values in observed.items():
                _fill(self._observed[rv.name], values)
            points = self._sample(rng)
        inputs = {
            input_name(value): np.array([point[value.name] for point in points])[:, None]
            for value in self._model.value_vars
        }
        draws = self._to_users_scale(**inputs)
        return {rv.name: v[:, 0] for rv, v in zip(self._model.free_RVs, draws, strict=True)}

    def _sample(self, rng: Rng) -> list[dict[str, Array]]:
        """A chain that owes nothing to those before it."""
        self._step.sampling_state = self._untuned
        reseed_step(self._step, rng, _TUNE, _DRAWS)
        point = dict(self._start)
        for _ in range(_TUNE):
            point = self._step.step(point)[0]
        self._step.stop_tuning()
        points = []
        for _ in range(_DRAWS):
            point = self._step.step(point)[0]
            points.append({name: np.array(value) for name, value in point.items()})
        return points
