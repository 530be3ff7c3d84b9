"""Whether a stored study is this one.

Folders hold these digests, so a change to any of them, or to a constant that enters one, stops
every stored study from resuming.
"""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from pymc_acss._anchors.penalties import loss_for
from pymc_acss._base import Array
from pymc_acss._copies.options import Options
from pymc_acss._copies.samplers import numerics
from pymc_acss._likelihood.joint import JointDensity
from pymc_acss._report.snapshot import global_names, is_library
from pymc_acss._residuals.fit import Fit, FitAtDraw
from pymc_acss._study.runs import Record, Study
from pymc_acss._study.sources import DataSet
from pymc_acss.stats._statistic import evaluate

SETTINGS = "methods settings"

# Hexadecimal digits: 64 bits, which do not agree by accident.
_DIGEST_LENGTH = 16
# The model and the statistic are told by what they do on a few of the study's own data sets.
_TRIAL_DATA_SETS = 6
# A large array is thinned to about this many values, to bound the cost of printing them.
_MOST_VALUES = 2000
# Any step would do. It tells apart two priors that agree at the start.
_STEP_FROM_START = 0.3
# How far to follow the values that a function holds, which may hold the function in turn.
_MOST_DEPTH = 4
# The seed is stored by itself, and the others change no p-value.
_IGNORED_OPTIONS = ("seed", "cores", "progressbar", "vectorized")

# A user's method is run again on this many stored runs: more than one, as p-values may tie.
_RUNS_TO_REDO = 3
# It counts as not random if it gives the same p-value this many more times.
_REPEATS = 4
# P-values from another machine may differ by rounding.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-12


def digest(content: Any) -> str:
    """A short hash of anything that JSON can hold."""
    text = json.dumps(content, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]


def identity(study: Study) -> dict[str, str]:
    """A digest of what each part of the study does, which is the same in any process."""
    with numerics():
        data_sets = [study.source.data_set(run) for run in range(_TRIAL_DATA_SETS)]
        x, loss, fit = _behaviour(study, data_sets)
    truth: Any = study.truth
    if isinstance(truth, Mapping):
        truth = _rounded(study.source.fixed_truth.estimate._theta)
    parts = {
        "truth": digest(truth),
        "data": digest(_rounded(x)),
        "model": digest(_rounded(loss)),
        "statistic": digest(_rounded(evaluate([study.statistic], fit, x[0], x[1:], 0))),
        **identity_of_arguments(study),
    }
    if study.uses("posterior"):
        with numerics():
            prior = _prior(study)
        parts["posterior"] = digest([_describe(study.posterior), _settings(study.posterior), prior])
    return parts


def identity_of_arguments(study: Study) -> dict[str, str]:
    """The parts that are read from the methods and the options, with nothing run."""
    return {
        "methods": digest({name: _describe(method) for name, method in study.methods.items()}),
        "options": digest(_describe(study.options)),
        SETTINGS: digest([_settings(part) for part in (*study.methods.values(), study.options)]),
    }


def _behaviour(study: Study, data_sets: list[DataSet]) -> tuple[Array, Array, Fit]:
    """The data sets as rows, the loss or the logp on each, and a fit to try the statistic at."""
    first = data_sets[0].read
    x = np.vstack([data_set.read.x for data_set in data_sets])
    if study.source.is_regular:
        objective = loss_for(first.null_model, study.options.penalty)
        theta = objective.pilot.theta
        loss = objective.loss(theta[None, objective.free], x)
        return x, loss, Fit(first, objective.pilot, theta, 0)
    parameters = first.null_model.parameters
    point = data_sets[0].drawn or parameters.point(parameters.initial)
    pilot = study.source.truth_at(data_sets[0], point).pilot
    simulated = pilot.pool[0]
    x = np.where(np.isnan(x), simulated, x)
    # A model with no logp is told by what it simulates.
    logp = pilot.likelihood.logp(pilot.theta[None], x) if pilot.likelihood.has_logp else simulated
    return x, logp, FitAtDraw(first, pilot, pilot.theta, 0)


def _prior(study: Study) -> list[str]:
    """A posterior depends on the prior too: its density at the start, and a step away."""
    model = study.model
    latents = study.source.template.for_draw.null_model.latents
    if study.truth == "prior" or not latents or model.potentials:
        return [str(potential.name) for potential in model.potentials]
    density = JointDensity(model, {}, {latent.name: latent.initial[None] for latent in latents})
    steps = np.outer([0, _STEP_FROM_START], density.continuous)
    return _rounded(density.logp(density.points + steps))


def _rounded(values: Array) -> list[str]:
    """Few enough digits to be the same on another machine."""
    flat = np.ravel(values)
    stride = max(1, len(flat) // _MOST_VALUES)
    return [f"{value:.6g}" for value in flat[::stride]]


def _describe(value: Any) -> str:
    """A method or an option as text. A function is told by the names and numbers in it."""
    if isinstance(value, Options):
        # Only what is set, so that an option added later leaves a stored study as it is.
        chosen = [
            field.name for field in fields(value) if getattr(value, field.name) != field.default
        ]
        names = sorted(name for name in chosen if name not in _IGNORED_OPTIONS)
        return repr({name: _describe(getattr(value, name)) for name in names})
    if inspect.isfunction(value):
        numbers = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        return repr((value.__name__, value.__code__.co_names, sorted(numbers)))
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return repr(float(value)) if isinstance(value, int | float | np.number) else str(value)


def _constants(code: CodeType, docstring: str | None) -> list[str]:
    """The text and tuples in a function, which `_describe` leaves out."""
    found = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            found += _constants(constant, None)
        elif isinstance(constant, str | tuple) and constant != docstring:
            found.append(repr(constant))
    return sorted(found)


def _held_by(function: FunctionType) -> list[Any]:
    """A function's constants and defaults, and what it reads from its module and its closure."""
    names = sorted(global_names(function.__code__) & function.__globals__.keys())
    return [
        *_constants(function.__code__, function.__doc__),
        function.__defaults__,
        tuple((function.__kwdefaults__ or {}).items()),
        *(function.__globals__[name] for name in names),
        *inspect.getclosurevars(function).nonlocals.values(),
    ]


def _settings(value: Any, depth: int = _MOST_DEPTH) -> Any:
    """The plain values that a method holds or reads.

    Lists and the like are left out: a method may keep its own records in them.
    """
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
        parts = _held_by(value)
    elif callable(value):
        return getattr(value, "__name__", None)
    return [_settings(part, depth - 1) for part in parts] if depth else None


def has_changed_method(study: Study, records: Mapping[int, Record]) -> bool:
    """Whether a user's own method gives other p-values than it did. A random one cannot be told."""
    own = [name for name, method in study.methods.items() if callable(method)]
    redone = list(records.values())[:_RUNS_TO_REDO]
    return any(_differs(study, name, record) for name in own for record in redone)


def _differs(study: Study, name: str, record: Record) -> bool:
    data_set = study.source.data_set(record["run"])
    now = study.own_pvalue(name, data_set)
    if np.isclose(now, record["pvalues"][name], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE):
        return False
    return all(study.own_pvalue(name, data_set) == now for _ in range(_REPEATS))
