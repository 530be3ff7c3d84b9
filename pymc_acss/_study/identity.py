"""Whether a stored study is this one."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from pymc_acss._anchors.penalties import Stored, loss_for
from pymc_acss._base import Array, warn
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import numerics
from pymc_acss._likelihood.joint import JointDensity
from pymc_acss._report.snapshot import global_names, is_library
from pymc_acss._study.runs import Record, Study
from pymc_acss._study.sources import DataSet
from pymc_acss.stats._fit import Fit
from pymc_acss.stats._statistic import evaluate

SETTINGS = "methods settings"  # a part that folders may lack


def _behaviour(study: Study, data_sets: list[DataSet]) -> tuple[Array, Array, Fit]:
    """The data sets, the loss or the logp on each, and a fit at which to try the statistic."""
    first, x = data_sets[0].read, np.vstack([data_set.read.x for data_set in data_sets])
    if study.source.is_regular:
        objective = loss_for(first.null_model, study.options.penalty)
        theta = objective.pilot.theta
        loss = objective.loss(theta[None, objective.free], x)
        return x, loss, Fit(first, objective.pilot, theta, 0)
    parameters = first.null_model.parameters
    pilot = study.source.at(
        data_sets[0], data_sets[0].drawn or parameters.point(parameters.initial)
    )[0]
    x = np.where(np.isnan(x), pilot.pool[0], x)
    logp = (
        pilot.likelihood.logp(pilot.theta[None], x) if pilot.likelihood.has_logp else pilot.pool[0]
    )
    return x, logp, Fit(first, pilot, pilot.theta, 0)


def _prior(study: Study) -> list[str]:
    """A posterior depends on the prior too: its density at the start, and a step away."""
    model, source = study.model, study.source
    latents = source.template.open.null_model.latents
    if study.truth == "prior" or not latents or model.potentials:
        return [str(potential.name) for potential in model.potentials]
    density = JointDensity(model, {}, {v.name: v.initial[None] for v in latents})
    return _rounded(density.logp(density.points + np.outer([0, 0.3], density.continuous)))


def identity(study: Study) -> dict[str, str]:
    """Digests of what the parts of the study do, which are the same in any process."""
    source, options = study.source, study.options
    with numerics():
        x, loss, fit = _behaviour(study, [source.data_set(run) for run in range(6)])
    parts = {
        "truth": _rounded(source.fixed_truth[1]._theta)
        if isinstance(study.truth, Mapping)
        else study.truth,
        "data": _rounded(x),
        "model": _rounded(loss),
        "statistic": _rounded(evaluate([study.statistic], fit, x[0], x[1:], 0)),
        "methods": {name: _describe(method) for name, method in study.methods.items()},
        "options": _describe(options),
        SETTINGS: [_settings(part) for part in (*study.methods.values(), options)],
    }
    if study.uses("posterior"):
        with numerics():
            parts["posterior"] = [
                _describe(study.posterior),
                _settings(study.posterior),
                _prior(study),
            ]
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
        chosen = [name for name in chosen if getattr(value, name) is not Stored.AUTO]
        names = sorted(set(chosen) - {"seed", "cores", "progressbar", "vectorized"})
        return repr({name: _describe(getattr(value, name)) for name in names})
    if isinstance(value, Stored):
        return "prior"
    if inspect.isfunction(value):
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        return repr((value.__name__, value.__code__.co_names, sorted(constants)))
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return repr(float(value)) if isinstance(value, int | float | np.number) else str(value)


def _constants(code: CodeType, docstring: str | None) -> list[Any]:
    """The text and tuples in a function, which `_describe` leaves out."""
    found = [c for c in code.co_consts if isinstance(c, str | tuple) and c != docstring]
    inner = [_constants(c, None) for c in code.co_consts if isinstance(c, CodeType)]
    return sorted([*map(repr, found), *(c for part in inner for c in part)])


def _settings(value: Any, depth: int = 4) -> Any:
    """The plain values that a method holds or reads. Lists and the like may be its records."""
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, np.generic):
        return repr(value.item())
    parts: list[Any] = []
    if isinstance(value, Options):
        parts = [value.step]
    elif isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, partial):
        parts = [value.func, value.args, tuple(sorted(value.keywords.items()))]
    elif inspect.isfunction(value) and not is_library(value):
        names = sorted(global_names(value.__code__) & value.__globals__.keys())
        parts = [*_constants(value.__code__, value.__doc__), value.__defaults__]
        parts += [tuple((value.__kwdefaults__ or {}).items())]
        parts += [value.__globals__[name] for name in names]
        parts += inspect.getclosurevars(value).nonlocals.values()
    elif callable(value):
        return getattr(value, "__name__", None)
    return [_settings(part, depth - 1) for part in parts] if depth else None


def changed_methods(study: Study, records: Mapping[int, Record]) -> list[str]:
    """The user's own methods that give other p-values than they did. Random ones cannot be told."""
    changed = []
    for name, method in study.methods.items():
        for run in list(records)[:3] if callable(method) else ():
            data, stored = study.source.data_set(run), records[run]["pvalues"][name]
            now = study.own_pvalue(name, data)
            if not np.isclose(now, stored, 1e-6, 1e-12) and _repeats(study, name, data, now):
                changed.append(name)
                break
    return changed


def _repeats(study: Study, name: str, data: DataSet, pvalue: float) -> bool:
    return all(study.own_pvalue(name, data) == pvalue for _ in range(4))


def as_first_stored(study: Study) -> Study:
    """The study as it was run by a release that penalised group effects by their prior."""
    if not study.source.is_regular:
        return study
    null_model = study.source.template.regular.null_model

    def stored(options: Any) -> Any:
        if not isinstance(options, Options) or options.penalty not in ("auto", "prior"):
            return options
        if not loss_for(null_model, options.penalty).falls_back:
            return options
        return replace(options, penalty=Stored.AUTO if options.penalty == "auto" else Stored.PRIOR)

    methods, options = {k: stored(m) for k, m in study.methods.items()}, stored(study.options)
    if options is study.options and methods == study.methods:
        return study
    warn(
        "The stored runs penalised the effects by their prior, with its scale at the starting "
        "value, and new runs do the same to match. `test` does not: to study it, use a new folder."
    )
    return replace(study, methods=methods, options=options)
