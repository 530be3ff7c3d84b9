"""One study's runs. A run is a function of the seed and its number, wherever it takes place."""

import hashlib
import inspect
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypedDict

import cloudpickle
import numpy as np
import pymc as pm

from pymc_acss._arguments import check_between, entropy, stream
from pymc_acss._base import Array, Rng
from pymc_acss._estimate.perturb import Estimate
from pymc_acss._inference import baselines
from pymc_acss._inference.copies import Copies, acss_copies
from pymc_acss._inference.options import Options
from pymc_acss._model.family import Family
from pymc_acss._model.null import Problem, read_problem
from pymc_acss._samplers import numerics
from pymc_acss._study.transport import dispatch_rules, register_rules
from pymc_acss.stats._catalogue import as_statistic
from pymc_acss.stats._fit import Fit
from pymc_acss.stats._statistic import Statistic, evaluate

METHODS = ("acss", "bootstrap", "css", "oracle")

_READING = threading.RLock()  # a Dask worker runs threads, and PyTensor builds graphs in one


class Record(TypedDict):
    run: int
    pvalues: dict[str, float]
    is_ssosp: bool | None


@dataclass(eq=False)
class Study:
    model: Any
    data: Any
    T: Any
    truth: Mapping[str, Any] | None
    generate: Callable[[Rng], Any] | None
    methods: Mapping[str, Any]
    options: Options

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**state, "rules": dispatch_rules(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        register_rules(state.pop("rules"))
        self.__dict__.update(state)

    @cached_property
    def _template(self) -> Problem:
        if self.data is None and self.generate is not None:
            return self._data_set(0)
        return read_problem(self.model, self.data)

    @cached_property
    def _own_model(self) -> Any:
        return cloudpickle.loads(cloudpickle.dumps(self.model))

    def _read(self, data: Any) -> Problem:
        """A generated data set, which may bring new values for the model's `pm.Data`."""
        names = {container.name for container in self.model.data_vars}
        given = data if isinstance(data, Mapping) else {}
        covariates = {name: np.array(given[name]) for name in given if name in names}
        with _READING:
            if not covariates:
                return read_problem(self.model, data)
            pm.set_data(covariates, self._own_model)
            rest = {name: values for name, values in given.items() if name not in names}
            return replace(read_problem(self._own_model, rest), covariates=covariates)

    @cached_property
    def _statistic(self) -> Statistic:
        return as_statistic(self.T, self.options.vectorized)

    @cached_property
    def source(self) -> tuple[Family, Estimate]:
        """The true parameters: `truth`, or else the fitted ones."""
        if self.truth is None:
            family, estimate = baselines.fitted(self._template, self.options)
            if estimate.cause is not None:
                cause = estimate.cause.partition(": ")[2]
                raise ValueError(f"Pass truth: the model has no fitted values, because {cause}")
            return family, estimate
        family = self._template.null.family
        theta = family.parameters.theta_of(self.truth, "truth")
        return family, Estimate(family.parameters.point(theta), True, _theta=theta)

    def _data_set(self, run: int) -> Problem:
        rng = stream(self.options.seed, "data", run)
        if self.generate is not None:
            if (data := self.generate(rng)) is None:
                raise TypeError("generate returned None. It must return a data set.")
            return self._read(data)
        family, estimate = self.source
        with numerics():
            return replace(self._template, x=family.simulate(estimate._theta, 1, rng)[0])

    def _copies(self, method: Any, problem: Problem, options: Options) -> Copies:
        if isinstance(method, Options):
            return acss_copies(
                problem, replace(method, seed=options.seed, cores=1, progressbar=False)
            )
        if method == "oracle":
            family, estimate = self.source
            family = family if self.generate is None else problem.null.family
            return baselines.plug_in_copies(problem, options, family, estimate, "Oracle")
        sample = baselines.css_copies if method == "css" else baselines.bootstrap_copies
        return sample(problem, options)

    def run(self, run: int) -> Record:
        problem, seed = self._data_set(run), entropy(stream(self.options.seed, "test", run))
        options = replace(self.options, seed=seed, cores=1, progressbar=False)
        record = Record(run=run, pvalues={}, is_ssosp=None)
        for name, method in self.methods.items():
            if callable(method):
                pvalue = method(problem.unpack(problem.x))
                pvalue = getattr(pvalue, "pvalue", pvalue)
                check_between(f"The p-value of the method {name!r}", pvalue, -1e-12, 1 + 1e-12)
            else:
                copies = self._copies(method, problem, options)
                alternative = getattr(method, "alternative", options.alternative)
                pvalue = copies.pvalue(self._statistic, alternative)
                if isinstance(method, Options) and record["is_ssosp"] is None:
                    record["is_ssosp"] = copies.estimate.is_ssosp
            record["pvalues"][name] = float(pvalue)
        return record

    def prepare(self) -> None:
        """Read the model, and fail on what no run could get past."""
        family = self._template.null.family
        if "css" in self.methods.values():
            baselines.exact_conditional(family)
        if self.generate is None or self.truth is not None:
            _ = self.source
        with numerics():
            self._template.null.objective(self.options.penalty)
        _ = self._statistic

    def identity(self) -> dict[str, str]:
        """Digests of what the parts of the study do, which are the same in any process."""
        problems, options = [self._data_set(run) for run in range(6)], self.options
        objective = problems[0].null.objective(options.penalty)
        family, x = objective.family, np.vstack([problem.x for problem in problems])
        fit = Fit(problems[0], family, family.probe, 0)
        with numerics():
            loss = objective.loss(family.probe[None], x)
        parts = {
            "truth": _rounded(self.source[1]._theta) if self.truth is not None else None,
            "data": _rounded(x),
            "model": _rounded(loss),
            "statistic": _rounded(evaluate([self._statistic], fit, x[0], x[1:], 0)),
            "methods": {name: _describe(method) for name, method in self.methods.items()},
            "options": _describe(options),
        }
        return {
            name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()[:16]
            for name, part in parts.items()
        }


def _rounded(values: Array) -> list[str]:
    """Few enough digits to be the same on another machine."""
    flat = np.ravel(values)
    return [f"{value:.6g}" for value in flat[:: max(1, len(flat) // 2000)]]


def _describe(value: Any) -> str:
    if isinstance(value, Options):
        # Only what is set, so that an option added later leaves a stored study as it is.
        chosen = [f.name for f in fields(value) if getattr(value, f.name) != f.default]
        names = sorted(set(chosen) - {"seed", "cores", "progressbar", "vectorized"})
        return repr({name: _describe(getattr(value, name)) for name in names})
    if inspect.isfunction(value):
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        return repr((value.__name__, value.__code__.co_names, sorted(constants)))
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return repr(float(value)) if isinstance(value, int | float | np.number) else str(value)


_LOADED: dict[str, Study] = {}


def run_batch(payload: bytes, runs: Sequence[int]) -> list[Record]:
    """A worker's task. The worker keeps the study, so it reads the model once."""
    key = hashlib.sha256(payload).hexdigest()
    with _READING:
        if key not in _LOADED:
            study = cloudpickle.loads(payload)
            study.prepare()
            if len(_LOADED) >= 4:
                del _LOADED[next(iter(_LOADED))]
            _LOADED[key] = study
        study = _LOADED[key]
    return [study.run(run) for run in runs]
