"""The built-in statistics by name, and the choice of them that suits a model."""

from typing import Any

import numpy as np
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import quoted
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss.stats import _distribution as shape
from pymc_acss.stats import _pattern as pattern
from pymc_acss.stats._fit import Fit
from pymc_acss.stats._statistic import Statistic, from_function, name_of

_FACTORIES = (pattern.trend, pattern.spread, pattern.autocorrelation, pattern.calibration)
_NEED_ARGUMENTS = {"groups": "labels", "morans_i": "weights"}
BY_NAME = {
    one.name: one
    for one in (
        *(value for value in vars(shape).values() if isinstance(value, Statistic)),
        pattern.curvature,
        *(factory() for factory in _FACTORIES),
    )
}


def as_statistic(T: Any, vectorized: bool) -> Statistic:
    if any(T is known for known in (*_FACTORIES, pattern.groups, pattern.morans_i)):
        T = T.__name__
    if isinstance(T, Statistic):
        return T
    if callable(T):
        return from_function(T, vectorized, name_of(T))
    if not isinstance(T, str):
        raise TypeError(f"T must be a function of the data or a statistic's name, not {T!r}.")
    if T in _NEED_ARGUMENTS:
        raise ValueError(f"T={T!r} needs an argument. Pass stats.{T}({_NEED_ARGUMENTS[T]}).")
    if T not in BY_NAME:
        raise ValueError(f"T={T!r} is no built-in statistic. Use one of {quoted(BY_NAME)}.")
    return BY_NAME[T]


def is_binary(pilot: Pilot) -> bool:
    likelihood = pilot.likelihood
    if not likelihood.has_logp:
        return bool(np.isin(pilot.pool, (0, 1)).all())
    twos = likelihood.terms(pilot.theta[None], np.full((1, likelihood.size), 2.0))
    discrete = all(variable.discrete for variable in likelihood.variables)
    return discrete and pilot.pool.max() <= 1 and not any(np.isfinite(t).any() for t in twos)


def is_counts(pilot: Pilot) -> bool:
    variables = pilot.likelihood.variables
    counts = all(variable.discrete and not variable.is_a(CategoricalRV) for variable in variables)
    return counts and not is_binary(pilot)


def suited_to(fit: Fit) -> list[Statistic]:
    """Chosen from the form of the model, and not from θ̂ or the data."""
    pilot = fit.pilot
    binary, varied = is_binary(pilot), fit.means_differ
    wanted = {
        "ks": not binary,
        "anderson_darling": not binary,
        "overdispersion": not binary,
        "underdispersion": not binary,
        "excess_zeros": is_counts(pilot),
        "outliers": not binary or varied,
        "skewness": not binary,
        "heavy_tails": not binary,
        "light_tails": not fit.discrete.any(),
        "calibration": binary and varied,
        "trend": varied,
        "spread": varied and not binary,
        "curvature": pattern.curved_columns(fit.covariates).size > 0,
        "autocorrelation": True,
    }
    return [BY_NAME[name] for name, suits in wanted.items() if suits]
