"""Other laws for a continuous response, compared on the data before one is advised."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.rows import Rows
from pymc_acss._design.bases import smooth_basis
from pymc_acss._design.censoring import censoring_of
from pymc_acss._linalg import TINY, orthonormal, standardised, without

_MOST_COLUMNS = 60
_ITERATIONS = 40
_STEP = 1e-6  # of the differences that give the gradient
_IMPOSSIBLE = -1e6  # a finite log density for the optimiser to back away from
_MOST_LOG_SPREAD = 4.0  # from its start
# In log-likelihood. A rival must gain this much, so that advice never goes round in a circle.
_LEAST_GAIN = 2.0
_FOR_LOGNORMAL = 2.0  # which samples most easily, and so wins a near tie
_MANY_ZEROS = 0.05  # as a share

# For each law of positive values: SciPy's law of their logs, and its arguments for a given spread.
_OF_LOGS: dict[str, Callable[[Array], tuple[Any, dict[str, Array]]]] = {
    "LogNormal": lambda spread: (scipy.stats.norm, {"scale": spread}),
    "Gamma": lambda spread: (scipy.stats.loggamma, {"c": spread**-2, "loc": 2 * np.log(spread)}),
    "Weibull": lambda spread: (scipy.stats.gumbel_l, {"scale": spread}),
}


def _best_fit(name: str, values: Array, censored: Array, basis: Array) -> float:
    """The log-likelihood of a regression. `censored` is 1 from above, -1 from below, or else 0."""
    start = without(basis, values)
    spread = max(start.std(), TINY)
    count = len(values)

    def terms(residuals: Array, log_spread: float) -> Array:
        law, arguments = _OF_LOGS[name](spread * np.exp(log_spread))
        found = law.logpdf(residuals, **arguments)
        for side, tail in ((1, law.logsf), (-1, law.logcdf)):
            if (censored == side).any():
                found[censored == side] = tail(residuals[censored == side], **arguments)
        return np.nan_to_num(found, nan=_IMPOSSIBLE).clip(_IMPOSSIBLE)

    def loss(vector: Array) -> tuple[float, Array]:
        residuals = start - basis @ vector[1:] * spread * np.sqrt(count)
        at = terms(residuals, vector[0])
        wider = (terms(residuals, vector[0] + _STEP) - at).sum()
        moved = (terms(residuals - spread * _STEP, vector[0]) - at) @ basis * np.sqrt(count)
        return -at.mean(), -np.append(wider, moved) / _STEP / count

    bounds = [(-_MOST_LOG_SPREAD, _MOST_LOG_SPREAD)] + [(None, None)] * basis.shape[1]
    options = {"maxiter": _ITERATIONS}
    best = scipy.optimize.minimize(
        loss, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options
    )
    return -count * float(best.fun)


def _basis(rows: Rows) -> Array:
    """The model's own columns. The fitted values stand in for any that are not at hand."""
    columns = rows.design.matrix[rows.places]
    if columns.shape[1] > _MOST_COLUMNS:
        columns = columns[:, :0]
    if rows.evidence.fit.has_modes or rows.design.absorbed or not columns.size:
        logs = np.log(rows.fitted) if rows.fitted.min() > 0 else rows.fitted
        columns = np.column_stack([columns, rows.fitted, logs, smooth_basis(rows.fitted, 2)])
    return orthonormal(np.column_stack([np.ones(len(rows.x)), standardised(columns)]))


def _gains(rows: Rows, present: str) -> dict[str, float]:
    """Of each law on the present one, with the covariates on the scale that is usual for it."""
    y = rows.x
    censored: Array = np.zeros(len(y))
    censoring = censoring_of(rows.design)
    if censoring is not None:
        given = censoring.values[rows.places]
        y = np.where(np.isnan(given), y, censoring.sign * given)
        censored = censoring.sign * (given >= censoring.bounds[rows.places])
    if y.min() <= 0:
        return {}
    basis = _basis(rows)
    stretch = np.log(y[censored == 0]).sum()
    found = {name: _best_fit(name, np.log(y), censored, basis) - stretch for name in _OF_LOGS}
    if present == "Exponential":  # each of the others is freer, so the best of them is advised
        return {max(found, key=lambda name: found[name]): np.inf}
    now = found[present] if present in found else _best_fit("LogNormal", y, censored, basis)
    data = rows.evidence.data
    logp = data.logp_at(data.x)
    if logp is not None and censoring is None and not rows.law_name.startswith("Hurdle"):
        # The model may have what these regressions lack, such as a spread that varies.
        now = max(now, logp[0, rows.design.span][rows.places].sum())
    return {name: value - now for name, value in found.items()}


def trying(*laws: str) -> Remedy:
    return Remedy(f"Try {' or '.join(f'pm.{law}' for law in laws)}.", Change.LAW, laws=laws)


def for_positive_values(rows: Rows, least: float = 0.0) -> Remedy | None:
    """A law for positive values, if the data allow one and it gains this much on the present."""
    prefix = "Hurdle" if rows.law_name.startswith("Hurdle") else ""
    present = rows.law_name.removeprefix(prefix)
    is_known = present in ("Normal", "StudentT", "Exponential", *_OF_LOGS)
    if not is_known or rows.x.min() <= 0 or (rows.law and rows.law.wrapper == "Truncated"):
        return None
    gains = rows.once(_gains, lambda: _gains(rows, present))
    # Weibull's is a law for durations, and PyMC has no hurdle for it.
    unsuited = ["Weibull"] if prefix or present in ("Normal", "StudentT") else []
    better = [law for law in gains if law not in unsuited and gains[law] > max(least, _LEAST_GAIN)]
    better.sort(key=lambda law: -gains[law] - _FOR_LOGNORMAL * (law == "LogNormal"))
    return trying(*(prefix + law for law in better[:2])) if better else None


def for_values_from_zero(rows: Rows) -> Remedy | None:
    """In place of a normal law, for values that pile up at zero and are never below it."""
    if rows.law is None or rows.law.name != "Normal" or rows.law.wrapper or rows.x.min() != 0:
        return None
    if (rows.x == rows.x.round()).all():
        return trying("NegativeBinomial")
    return trying("HurdleGamma") if np.mean(rows.x == 0) > _MANY_ZEROS else None
