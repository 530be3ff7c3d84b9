"""One-step prediction errors of any series, by predictors fitted to data simulated from it."""

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._residuals.residuals import LEAST_SPREAD
from pymc_acss._variables.observed import Observed

_LAGS = 5  # enough for the usual orders; a matrix also gets its last two rows
_VALUES_A_LAG = 3  # a lag needs a series this many times as long
_MEMORIES = (0.5, 0.9)  # of the running means of past errors' sizes: a short one and a long one
_FITTED_ON = 400_000  # values; more would not sharpen the few weights
_NORMAL_SIZE = 0.8  # the mean absolute value of a standard normal
_CLUSTERING = 0.1  # below this, past sizes predict too little to divide by
_LEAST_SIZE = 0.2  # a floor for a predicted size, since the prediction is linear
_LEAST_SHARE = 1e-3  # a floor for an error's spread, as a share of the usual one


def _lagged(values: Array, lag: int) -> Array:
    return np.pad(values[:, :-lag], [(0, 0), (lag, 0)])


def _recent_sizes(errors: Array) -> list[Array]:
    past = _lagged(np.abs(errors) - _NORMAL_SIZE, 1)
    return [scipy.signal.lfilter([1 - keep], [1, -keep], past, axis=1) for keep in _MEMORIES]


def _least_squares(columns: list[Array], wanted: Array, start: int) -> Array:
    """One set of weights for all series and all times from `start` on."""
    design = np.column_stack([column[:, start:].ravel() for column in columns])
    return np.linalg.lstsq(design, wanted[:, start:].ravel())[0]


class Series:
    """From series of shape (data sets, values) to their standardised prediction errors.

    Parameters
    ----------
    pool
        Simulated series, to which the predictors are fitted.
    shape
        The shape of one series. Its first axis is time.
    sized
        Whether to predict each error's size too, as under changing volatility.
    """

    def __init__(self, pool: Array, shape: tuple[int, ...], sized: bool = True) -> None:
        length = pool.shape[1]
        width = int(np.prod(shape[1:]))
        lags = {*range(1, _LAGS + 1), width, 2 * width}
        self._lags = sorted(lag for lag in lags if _VALUES_A_LAG * lag <= length)
        self._centre = np.median(pool, axis=0)
        few = pool[: max(2, _FITTED_ON // length)] - self._centre
        self._weights = np.zeros(0)
        if self._lags:
            columns = [_lagged(few, lag) for lag in self._lags]
            self._weights = _least_squares(columns, few, max(self._lags))
        errors = self._errors(pool)
        self._mean = errors.mean(axis=0)
        spread = errors.std(axis=0)
        self._spread = np.maximum(spread, max(_LEAST_SHARE * np.median(spread), LEAST_SPREAD))
        self._size_weights = None
        if self._lags and sized:
            self._size_weights = self._fit_sizes((errors[: len(few)] - self._mean) / self._spread)

    @staticmethod
    def _fit_sizes(errors: Array) -> Array | None:
        """An intercept and a weight for each memory, or None if sizes do not cluster."""
        weights = _least_squares([np.ones(errors.shape), *_recent_sizes(errors)], np.abs(errors), 1)
        return weights / _NORMAL_SIZE if weights[1:].sum() > _CLUSTERING else None

    def _errors(self, values: Array) -> Array:
        taps = np.zeros(max(self._lags, default=0) + 1)
        taps[0] = 1
        taps[self._lags] = -self._weights
        return scipy.signal.lfilter(taps, [1.0], values - self._centre, axis=1)

    def __call__(self, values: Array) -> Array:
        errors = (self._errors(values) - self._mean) / self._spread
        if self._size_weights is None:
            return errors
        intercept, *weights = self._size_weights
        recent = zip(weights, _recent_sizes(errors), strict=True)
        predicted = intercept + sum(weight * size for weight, size in recent)
        return errors / np.maximum(predicted, _LEAST_SIZE)


class Innovations:
    """Each value less a linear prediction from those before it, over a prediction of its size."""

    def __init__(self, variables: list[Observed], pool: Array) -> None:
        self._series = [(v.span, Series(pool[:, v.span], v.shape)) for v in variables]

    def __call__(self, x: Array) -> Array:
        return np.hstack([series(x[:, span]) for span, series in self._series])
