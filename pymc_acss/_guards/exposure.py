"""Survival written as Poisson counts, where the exposure is the time until the event.

That has the right likelihood for the rate, but it is no law for the data: an earlier event would
have made the exposure shorter. Only the values tell it from counts with a real exposure. Events
grow with a real exposure, and they cut short one that is the outcome.
"""

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.tensor.random.basic import PoissonRV

from pymc_acss._base import SURVIVAL_RECIPE, THEN_A_POSTERIOR, Array, Concern, Tensor, refusal
from pymc_acss._graph.rewrite import substitute
from pymc_acss._graph.tape import Tape, evaluate
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._linalg import standardised
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import depends_on, fixed_predictors

# Logs of the odds against true counts, which reach the first about once in 100,000 data sets.
_SURE = np.log(1e4)
_LIKELY = np.log(50)
# Against a yes or no whose chance grows with a real exposure. That is a misfit, for check to name.
_NOT_BINARY = 3.0

_FEWEST_VALUES = 5  # an array with fewer is a shape or a literal
_SHIFT = 0.1  # relative; from θ to another point, where an exposure must act as it does at θ
_SAME = 1e-4  # allows for a tiny constant that keeps a mean from zero
_MOST_LOG_MEAN = 30.0  # keeps the search for a maximum from overflowing


def refuse_outcome_exposure(likelihood: Likelihood, theta: Array, x: Array) -> list[Concern]:
    """Raise where that is sure, and give a concern where it is likely. `theta` is near the fit."""
    concerns = []
    for variable in likelihood.variables:
        y = x[variable.span]
        if not (variable.is_a(PoissonRV) and y.max() == 1):
            continue
        odds = _log_odds(likelihood, variable, theta, x)
        text = (
            f"{variable.name!r} looks like survival written as Poisson counts: no count is above "
            "1, and the events have too little exposure, as if they had ended it. The exposure is "
            "then the outcome, and the model does not say how to draw it."
        )
        if odds > _SURE:
            raise refusal(
                f"{text} {SURVIVAL_RECIPE} For a constant rate, the law is pm.Exponential. For one "
                "that changes by interval, it is a pm.CustomDist with `logp`, `logcdf` and "
                "`random`. If the exposure is real, the counts do not grow with it: take it out.",
                THEN_A_POSTERIOR,
            )
        if odds > _LIKELY:
            concerns.append(Concern("outcome exposure", f"{text} If so, p is wrong."))
    return concerns


def _log_odds(likelihood: Likelihood, variable: Observed, theta: Array, x: Array) -> float:
    mean, exposure = _mean_and_exposure(likelihood, variable, theta, x)
    y = x[variable.span]
    at_risk = (mean > 0) & (exposure > 0)
    if not np.ptp(exposure) or not y[at_risk].any():
        return 0.0
    rate = mean[at_risk] / exposure[at_risk]
    odds = _against_growth(y[at_risk], np.log(rate), np.log(exposure[at_risk]))
    if len(variable.shape) == 2:
        tables = [values.reshape(variable.shape) for values in (y, np.where(at_risk, mean, 0))]
        odds = max(odds, _against_ending(*tables), _against_ending(*(t.T for t in tables)))
    return odds


def _mean_and_exposure(
    likelihood: Likelihood, variable: Observed, theta: Array, x: Array
) -> tuple[Array, Array]:
    """Each value's mean, and the fixed factor in it, whether that is a multiplier or an offset."""
    (mean,) = variable.rv.owner.op.dist_params(variable.rv.owner)
    thetas = np.stack([theta, theta + _SHIFT * np.maximum(np.abs(theta), _SHIFT)])

    def means(changed: dict[Tensor, Tensor]) -> Array:
        graph = likelihood.parameters.given(mean, likelihood.data | changed)
        values = Tape(likelihood.inputs, [graph])(theta=thetas[:, None], x=x[None, None])[0][:, 0]
        values = np.broadcast_to(values, (len(thetas), *variable.rv_shape))
        return (values if variable.kept is None else values[:, variable.kept]).reshape(2, -1)

    whole = means({})
    exposure = np.ones(whole.shape[1])
    random = [*likelihood.parameters.natural, *likelihood.data]
    for fixed in dict.fromkeys(fixed_predictors([variable.rv], random)):
        if type(fixed.type) is not pt.TensorType or not depends_on([mean], [fixed]):
            continue
        (values,) = evaluate(substitute([fixed], likelihood.parameters.frozen))
        if values.size < _FEWEST_VALUES or values.dtype == bool or values.min() == values.max():
            continue
        for neutral in (1, 0):
            ratios = whole / means({fixed: pt.constant(np.full(values.shape, neutral))})
            is_fixed = np.allclose(ratios[0], ratios[1], _SAME, _SAME * ratios.mean())
            if is_fixed and np.isfinite(ratios).all():
                exposure *= ratios[0]
                break
    return whole[0], exposure


def _against_growth(y: Array, log_rate: Array, log_exposure: Array) -> float:
    """The log odds of a yes or no that grows less than its exposure does, against counts."""
    if not np.ptp(log_exposure) > _SAME:
        return 0.0
    # Each reading scales the fitted rates for itself, so that their noise favours none.
    columns = [np.ones(len(y))]
    if np.ptp(log_rate) > _SAME:
        columns.append(standardised(log_rate))
    centred = log_exposure - log_exposure.mean()
    as_counts, _ = _maximum(y, columns, centred, is_binary=False)
    as_binary, _ = _maximum(y, columns, centred, is_binary=True)
    as_survival, weights = _maximum(y, [*columns, centred], centred, is_binary=True)
    grows_less = weights[-1] < 0 and as_survival - as_binary > _NOT_BINARY
    # With nothing censored, every reading of a yes or no is perfect.
    return as_survival - as_counts if grows_less or y.all() else 0.0


def _maximum(y: Array, columns: list[Array], offset: Array, is_binary: bool) -> tuple[float, Array]:
    """The log-likelihood and weights of a Poisson regression, or of one on whether it is 0."""
    design = np.column_stack(columns)

    def loss(weights: Array) -> tuple[float, Array]:
        eta = np.clip(design @ weights + offset, -_MOST_LOG_MEAN, _MOST_LOG_MEAN)
        mean = np.exp(eta)
        event = np.log(-np.expm1(-mean)) if is_binary else eta - mean
        slope = np.exp(eta - mean - event) if is_binary else 1 - mean
        return -np.where(y, event, -mean).sum(), -np.where(y, slope, -mean) @ design

    start = np.zeros(len(columns))
    start[0] = np.log(y.sum() / np.exp(offset).sum())
    found = scipy.optimize.minimize(loss, start, jac=True)
    return -found.fun, found.x


def _against_ending(y: Array, mean: Array) -> float:
    """Minus the log of the chance that each row's event is in its last cell at risk, if it is."""
    last = mean.shape[1] - 1 - (mean[:, ::-1] > 0).argmax(axis=1)
    rows, cells = np.nonzero(y)
    if (cells != last[rows]).any():
        return 0.0
    return float(np.log(mean[rows].sum(axis=1) / mean[rows, cells]).sum())
