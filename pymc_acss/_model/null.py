"""From a user's model to the loss: which parameters are estimated, and with what penalty."""

import hashlib
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_acss._base import Array, Tensor, UnsupportedModelError, quoted
from pymc_acss._model import limits, refusals
from pymc_acss._model.data import check_values
from pymc_acss._model.family import Family, NoSimulationError, WrongKindError, rank
from pymc_acss._model.leaks import LeakCheck
from pymc_acss._model.likelihood import Likelihood, reading
from pymc_acss._model.objective import Objective, Penalty, same_matrices
from pymc_acss._model.observed import (
    Observed,
    frozen_data,
    read_data,
    resolve_model,
    shared_data,
    uncast,
)
from pymc_acss._model.parameters import Latent, Parameters, read_latents

PenaltyOption = str | Callable[[dict[str, Tensor]], Tensor] | None

_CACHE: "weakref.WeakKeyDictionary[pm.Model, dict[Any, NullModel]]" = weakref.WeakKeyDictionary()
_CACHED_PER_MODEL = 4


class NullModel:
    """A model read for one set of covariates. It holds no reference to the `pm.Model`."""

    def __init__(self, model: pm.Model, variables: list[Observed]) -> None:
        self.variables = variables
        self.dims = dict(model.named_vars_to_dims)
        self.coords: dict[Any, Any] = {
            name: values for name, values in model.coords.items() if values is not None
        }
        rvs = [variable.rv for variable in variables]
        inputs = [v for rv in rvs for v in rv.owner.inputs]
        direct = refusals.parents(model, inputs)
        if lost := [rv.name for rv in direct if rv in model.observed_RVs and rv not in rvs]:
            raise UnsupportedModelError(
                f"{lost[0]!r} has missing values, and another observed variable depends on it. "
                "Drop the incomplete rows from every variable."
            )
        refusals.refuse_discrete([rv for rv in direct if rv not in rvs])
        refusals.refuse_covariates(variables, model.basic_RVs, np.isnan)
        refusals.refuse_data_as_covariate(model, variables)
        self._latents = read_latents(model, rvs)
        self._used = [latent for latent in self._latents if latent.rv in direct]
        sizes = {latent.name: latent.initial.size for latent in self._latents}
        limits.check_model_size(variables[-1].span.stop, sum(sizes[v.name] for v in self._used))
        refusals.refuse_potentials(model, variables, sizes)
        known = {latent.rv for latent in self._latents}
        self._potentials = [
            p for p in model.potentials if known.issuperset(refusals.parents(model, [p]))
        ]
        self._frozen = frozen_data(rvs + self._potentials)
        self.family = self._family(self._used)
        covariates = refusals.fixed_arrays(inputs, model.basic_RVs)
        self._leaks = LeakCheck(self.family, [array for _, array in covariates])

    def _family(self, free: list[Latent]) -> Family:
        likelihood = Likelihood(self.variables, Parameters(self._latents, free, self._frozen))
        try:
            return Family(likelihood)
        except WrongKindError as error:
            wrong = error.variable
            self.variables = [
                replace(v, discrete=not v.discrete) if v is wrong else v for v in self.variables
            ]
            return self._family(free)
        except NoSimulationError:
            refusals.refuse_covariates(self.variables, [v.rv for v in self._latents], np.isinf)
            raise UnsupportedModelError(
                f"The law of {quoted(v.name for v in self.variables)} is not valid at the "
                "parameters' starting values. Give them an `initval` at which it is."
            ) from None

    def check_data(self, x: Array) -> None:
        for variable in self.variables:
            if variable.discrete and variable.origin is None:
                check_values(variable.name, x[variable.span].reshape(variable.shape), True)
        self.family.check_support(x)
        self._leaks.run(x)

    def objective(self, penalty: PenaltyOption) -> Objective:
        if callable(penalty):
            parameters = self.family.parameters
            named = {latent.name: parameters.natural[latent.rv] for latent in self._latents}
            value = pt.as_tensor(penalty(named))
            if value.ndim:
                raise ValueError("penalty must return a scalar tensor. Sum it over its entries.")
            return Objective(
                self.family, Penalty(parameters, parameters.given(value)), self._null()
            )
        if penalty == "prior" or (penalty == "auto" and not self._identified):
            return self._penalised
        return self._plain

    @cached_property
    def _identified(self) -> bool:
        latents = {latent.rv for latent in self._latents}
        grouped = any(
            latent.initial.size > 1 and latents.intersection(ancestors(latent.rv.owner.inputs))
            for latent in self._used
        )
        return not grouped and rank(self.family.information) == self.family.parameters.size

    def _null(self, free: list[Latent] | None = None) -> str:
        free = self._used if free is None else free
        if not self._used:
            return "the model as it stands; it has no free parameter"
        null = f"the likelihood holds for some value of {', '.join(v.name for v in self._used)}"
        if held := [latent.name for latent in self._latents if latent not in free]:
            null += f"; conditional on the group effects, with {', '.join(held)} held fixed"
        if self._potentials:
            null += f"; {', '.join(p.name for p in self._potentials)} read as part of the prior"
        return null

    @cached_property
    def _plain(self) -> Objective:
        return Objective(self.family, None, self._null())

    @cached_property
    def _penalised(self) -> Objective:
        if not self._used:
            return self._plain
        free = self._without_scales()
        family = self.family if free == self._used else self._family(free)
        return Objective(family, self._prior(family.parameters), self._null(free))

    def _prior(self, parameters: Parameters) -> Penalty:
        terms = [parameters.given(potential).sum() for potential in self._potentials]
        data = {variable.rv for variable in self.variables}
        for latent in parameters.free:
            if data.intersection(ancestors([latent.rv])):
                raise UnsupportedModelError(
                    f"The prior of {latent.name!r} depends on the data, so it cannot be the "
                    "penalty. Pass penalty=None, or a function of the parameters alone."
                )
            with reading(latent.name):
                value = parameters.natural[latent.rv]
                terms.append(pm.logp(parameters.given(latent.rv), value, warn_rvs=False).sum())
        return Penalty(parameters, -pt.sum(terms))

    def _without_scales(self) -> list[Latent]:
        """The latents to estimate under the prior: all but the scales of group effects.

        The joint mode would send such a scale to zero, or leave it to the prior alone.
        """
        information, spans = self.family.information, self.family.parameters.spans
        whole, entries, free = rank(information), np.ones(len(information), dtype=bool), []
        for latent in self._latents:
            constrained = latent.transform is not None or not latent.rv.dtype.startswith("float")
            if latent in self._used:
                rest = entries.copy()
                rest[spans[latent.name]] = False
                if constrained and rank(information[np.ix_(rest, rest)]) == whole:
                    entries = rest
                    continue
            elif constrained or self._bends_the_prior(latent):
                continue
            free.append(latent)
        return free

    def _bends_the_prior(self, hyper: Latent) -> bool:
        free = [latent for latent in self._latents if latent is hyper or latent in self._used]
        parameters = Parameters(self._latents, free, self._frozen)
        points = np.tile(parameters.initial + 0.1, (2, 1))
        points[1, parameters.spans[hyper.name]] += 0.5
        others = np.delete(np.arange(parameters.size), parameters.spans[hyper.name])
        hessians = self._prior(parameters).expand(points).hessian
        return not same_matrices(hessians[:, others[:, None], others])


@dataclass(frozen=True, eq=False)
class Problem:
    """A null model with a data set."""

    null: NullModel
    x: Array
    named: bool  # whether statistics get a dict of arrays
    covariates: Mapping[str, Array] = field(default_factory=dict)  # passed along in that dict

    def unpack(self, x: Array) -> Any:
        """Flat data sets in the form that a statistic gets. The arrays are new."""
        values = {variable.name: variable.unpack(x) for variable in self.null.variables}
        for name, covariate in self.covariates.items():
            values[name] = np.broadcast_to(covariate, x.shape[:-1] + covariate.shape)
        return values if self.named else next(iter(values.values()))


def _fingerprint(model: pm.Model, variables: list[Observed]) -> tuple[Any, ...]:
    """Changes whenever the likelihood does, as after `pm.set_data` on a covariate."""
    responses = {uncast(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    digest = hashlib.blake2b()
    for shared in shared_data([*model.basic_RVs, *model.potentials]):
        value = np.asarray(shared.get_value(borrow=True))
        digest.update(repr(value.shape).encode())
        if shared not in responses:
            digest.update(value.tobytes())
    for variable in variables:
        digest.update(repr((variable.name, variable.rv_shape, variable.discrete)).encode())
        digest.update(b"" if variable.kept is None else variable.kept.tobytes())
    for value in model.rvs_to_initial_values.values():
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    digest.update(repr(model.coords).encode())
    return (digest.digest(), *model.basic_RVs, *model.potentials)


def read_problem(model: Any, data: Any) -> Problem:
    model = resolve_model(model)
    refusals.refuse_foreign_variables(model)
    variables, x = read_data(model, data)
    limits.check_model_size(len(x), 0)
    cache, key = _CACHE.setdefault(model, {}), _fingerprint(model, variables)
    with np.errstate(all="ignore"):
        if key not in cache:
            if len(cache) >= _CACHED_PER_MODEL:
                del cache[next(iter(cache))]
            # Recording where each node was made takes a quarter of the time to build a graph.
            with pytensor.config.change_flags(traceback__limit=0):
                cache[key] = NullModel(model, variables)
        cache[key].check_data(x)
    return Problem(cache[key], x, isinstance(data, Mapping) or len(variables) > 1)
