"""Other laws for a continuous response, compared on the data before one is advised."""

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.rows import Rows
from pymc_acss._design.bases import smooth_basis
from pymc_acss._linalg import TINY, orthonormal, standardised, without

_MOST_COLUMNS = 60
_ITERATIONS = 12
_LONGEST_STEP = 3.0  # on the log scale
_LOG_SHAPES = (-2.0, 4.0)  # the range of a Weibull law's
_ROUGHLY = 0.02
# In log-likelihood. A rival must gain this much, so that advice never goes round in a circle.
_LEAST_GAIN = 2.0
_FOR_LOGNORMAL = 2.0  # which samples most easily, and so wins a near tie
_MANY_ZEROS = 0.05  # as a share


def _normal(values: Array, basis: Array) -> float:
    variance = max(np.mean(without(basis, values) ** 2), TINY)
    return -0.5 * len(values) * (np.log(2 * np.pi * variance) + 1)


def _log_means(y: Array, basis: Array) -> Array:
    """Of a gamma regression with a log link."""
    eta = np.log(y) - without(basis, np.log(y))
    for _ in range(_ITERATIONS):
        step = basis @ (basis.T @ np.expm1(np.log(y) - eta))
        eta += step / max(np.abs(step).max() / _LONGEST_STEP, 1)
    return eta


def _gamma(y: Array, basis: Array) -> float:
    ratios = y / np.exp(_log_means(y, basis))
    gap = max(np.mean(ratios - 1 - np.log(ratios)), TINY)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka's approximation
    return float(
        np.sum(scipy.stats.gamma.logpdf(ratios, shape, scale=1 / shape) + np.log(ratios / y))
    )


def _weibull(y: Array, basis: Array) -> float:
    """A power of a Weibull value is exponential."""
    centred = np.exp(without(basis, np.log(y)))

    def loss(log_shape: float) -> float:
        powers = centred ** np.exp(log_shape)
        ratios = powers / np.exp(_log_means(powers, basis))
        return -float(np.sum(log_shape + np.log(ratios / y) - ratios))

    options = {"xatol": _ROUGHLY}
    return -scipy.optimize.minimize_scalar(loss, bounds=_LOG_SHAPES, options=options).fun


def _likelihoods(rows: Rows) -> dict[str, float]:
    """Of each law, with the model's own covariates on the scale that is usual for it."""
    columns = rows.design.matrix[rows.places]
    if columns.shape[1] > _MOST_COLUMNS:
        columns = columns[:, :0]
    if rows.evidence.fit.has_modes or not columns.size:
        fitted = np.log(rows.fitted) if rows.fitted.min() > 0 else rows.fitted
        columns = np.column_stack([columns, rows.fitted, fitted, smooth_basis(rows.fitted, 2)])
    basis = orthonormal(np.column_stack([np.ones(len(rows.x)), standardised(columns)]))
    y = rows.x
    return {
        "Normal": _normal(y, basis),
        "LogNormal": _normal(np.log(y), basis) - np.log(y).sum(),
        "Gamma": _gamma(y, basis),
        "Weibull": _weibull(y, basis),
    }


def trying(*laws: str) -> Remedy:
    return Remedy(f"Try {' or '.join(f'pm.{law}' for law in laws)}.", Change.LAW, laws=laws)


def for_positive_values(rows: Rows, least: float = 0.0) -> Remedy | None:
    """A law for positive values, if the data allow one and it gains this much on the present."""
    name = rows.law_name
    prefix = "Hurdle" if name.startswith("Hurdle") else ""
    present = {"StudentT": "Normal", "Exponential": "Normal"}.get(name, name.removeprefix(prefix))
    if rows.x.min() <= 0 or present not in ("Normal", "LogNormal", "Gamma", "Weibull"):
        return None
    found = _likelihoods(rows)
    bar = -np.inf if name == "Exponential" else found[present] + max(least, _LEAST_GAIN)
    offered = (
        ["LogNormal", "Gamma"]
        if prefix or present == "Normal"
        else ["LogNormal", "Gamma", "Weibull"]
    )
    if name == "Exponential":
        offered.append("Weibull")
    better = [law for law in offered if found[law] > bar]
    better.sort(key=lambda law: -found[law] - _FOR_LOGNORMAL * (law == "LogNormal"))
    return trying(*(prefix + law for law in better[:2])) if better else None


def for_values_from_zero(rows: Rows) -> Remedy | None:
    """In place of a normal law, for values that pile up at zero and are never below it."""
    if rows.law_name != "Normal" or rows.x.min() != 0 or rows.law.bounds is not None:
        return None
    if (rows.x == rows.x.round()).all():
        return trying("NegativeBinomial")
    return trying("HurdleGamma") if np.mean(rows.x == 0) > _MANY_ZEROS else None
