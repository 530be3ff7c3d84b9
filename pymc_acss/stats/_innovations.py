"""One-step prediction errors of any series, by predictors fitted to data simulated from it."""

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._variables.observed import Observed

_LAGS = 5
_MEMORIES = (0.5, 0.9)  # of the running means of past errors' sizes
_FITTED_ON = 400_000  # values


def _lagged(values: Array, lag: int) -> Array:
    return np.pad(values[:, :-lag], [(0, 0), (lag, 0)])


def _recent_sizes(errors: Array) -> list[Array]:
    past = _lagged(np.abs(errors) - 0.8, 1)
    return [scipy.signal.lfilter([1 - keep], [1, -keep], past, axis=1) for keep in _MEMORIES]


def _least_squares(columns: list[Array], wanted: Array, start: int) -> Array:
    design = np.column_stack([column[:, start:].ravel() for column in columns])
    return np.linalg.lstsq(design, wanted[:, start:].ravel())[0]


class Series:
    def __init__(self, pool: Array, shape: tuple[int, ...], sized: bool = True) -> None:
        n, width = pool.shape[1], int(np.prod(shape[1:]))
        lags = {*range(1, _LAGS + 1), width, 2 * width}
        self._lags, self._centre = (
            sorted(lag for lag in lags if 3 * lag <= n),
            np.median(pool, axis=0),
        )
        self._weights, self._sizes = np.zeros(0), None
        few = pool[: max(2, _FITTED_ON // n)] - self._centre
        if self._lags:
            columns = [_lagged(few, lag) for lag in self._lags]
            self._weights = _least_squares(columns, few, max(self._lags))
        errors = self._errors(pool)
        self._mean, spread = errors.mean(axis=0), errors.std(axis=0)
        self._spread = np.maximum(spread, max(1e-3 * np.median(spread), 1e-150))
        if self._lags and sized:
            errors = (errors[: len(few)] - self._mean) / self._spread
            columns = [np.ones(errors.shape), *_recent_sizes(errors)]
            sizes = _least_squares(columns, np.abs(errors), 1)
            self._sizes = sizes / 0.8 if sizes[1:].sum() > 0.1 else None

    def _errors(self, values: Array) -> Array:
        taps = np.zeros(max(self._lags, default=0) + 1)
        taps[0], taps[self._lags] = 1, -self._weights
        return scipy.signal.lfilter(taps, [1.0], values - self._centre, axis=1)

    def __call__(self, values: Array) -> Array:
        errors = (self._errors(values) - self._mean) / self._spread
        if self._sizes is None:
            return errors
        parts = zip(self._sizes[1:], _recent_sizes(errors), strict=True)
        return errors / np.maximum(self._sizes[0] + sum(w * size for w, size in parts), 0.2)


class Innovations:
    """Each value less a linear prediction from those before it, over a prediction of its size."""

    def __init__(self, variables: list[Observed], pool: Array) -> None:
        self._series = [(v.span, Series(pool[:, v.span], v.shape)) for v in variables]

    def __call__(self, x: Array) -> Array:
        return np.hstack([series(x[:, span]) for span, series in self._series])
