"""Statistics of dependence: along time or the rows, between a matrix's columns, and on a map."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from pymc_acss._arguments import check_count
from pymc_acss._base import Array, Sparse
from pymc_acss._design.design import Design
from pymc_acss._design.orders import has_series_within, series_along
from pymc_acss._design.places import LEAST_PLACES
from pymc_acss._design.reading import designs_of
from pymc_acss._design.series import ROW_ORDER, Series
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import LEAST_SPREAD, Residuals, Stretch
from pymc_acss._variables.frame import Column
from pymc_acss.stats._kind import Kind, Measure, Probe
from pymc_acss.stats._statistic import Statistic

_LEAST_FOR_SEASONS = 24  # values in a series
_LEAST_CYCLES = 3  # a slower wave is a trend
_PADDING = 4  # frequencies for each of Fourier's, as a period seldom divides the length
_MOST_COLUMNS = 300  # their correlations take the square of this for each data set


class _OfDependence(Kind):
    looks_for = "dependence"


def _sum_of_squares(residuals: Residuals) -> Array:
    centred = residuals.centred_scores
    return np.maximum(np.vecdot(centred, centred), LEAST_SPREAD)


def _serial_correlation(effects: Effects, batch: Batch) -> Array:
    modes = effects.of(batch)
    return (modes[..., 1:] * modes[..., :-1]).mean(axis=(1, 2))


def _in_row_order(design: Design, lag: int) -> Measure:
    step = lag * design.row_width

    def measure(residuals: Residuals) -> Array:
        centred = residuals.centred_scores
        products = np.vecdot(centred[:, step:], centred[:, :-step])
        return np.abs(products) / _sum_of_squares(residuals)

    return measure


def _along_series(design: Design, series: list[Series]) -> Measure:
    """The largest score, on the scale of a correlation in one series of all the values."""

    def measure(residuals: Residuals) -> Array:
        scores = np.abs([one.score(residuals.scores) for one in series])
        return scores.max(axis=0) / np.sqrt(design.size)

    return measure


def _at_lag(series: list[Series], lag: int) -> Measure:
    def measure(residuals: Residuals) -> Array:
        found = [one.correlogram(residuals.scores, lag) for one in series]
        at_lag = np.hstack([correlations[:, lags == lag] for lags, correlations in found])
        return np.abs(at_lag).max(axis=1, initial=0.0)

    return measure


def _probe(design: Design, time: Column | None, label: str = "") -> Iterator[Probe]:
    series = series_along(design, time)
    if series:
        along = tuple(one.in_words for one in series)
        measure = _along_series(design, series)
        yield Probe(measure, label=label, along=along, time=time, follows_rows=time is None)


class Autocorrelation(_OfDependence):
    """The absolute autocorrelation of the residuals at one lag, in the order of the rows.

    In `check` it follows `time` where that is given, and is the largest over all the rows together,
    within each grouping, and along each axis of a matrix.
    """

    name = "autocorrelation"
    by_name = True

    def __init__(self, lag: int = 1) -> None:
        self._lag = lag

    def prepare(self, design: Design) -> Measure:
        timed = [one for one in designs_of(design.fit).each.values() if one.time]
        if timed and len(design.variables) > 1:
            parts = [(one.span, self.prepare(one)) for one in timed]
            return lambda residuals: np.max(
                [part(Stretch(residuals, span)) for span, part in parts], axis=0
            )
        series = series_along(design, design.time) if design.time else []
        if not series:
            return _in_row_order(design, self._lag)
        return _along_series(design, series) if self._lag == 1 else _at_lag(series, self._lag)

    def on_rows(self, design: Design) -> Iterator[Probe]:
        is_pooled = len(design.variables) > 1
        if is_pooled and design.fit.context and design.fit.context.time:
            return  # each variable follows the time for itself
        if design.time or (not is_pooled and has_series_within(design)):
            yield from _probe(design, design.time)
        else:
            yield Probe(_in_row_order(design, 1), along=(ROW_ORDER,), follows_rows=True)

    def on_columns(self, design: Design) -> Iterator[Probe]:
        for date in design.dates:
            yield from _probe(design, date, date.name)

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        # Groups are often numbered as they come in the file.
        follows_rows = not effects.is_series
        yield Probe(lambda batch: _serial_correlation(effects, batch), follows_rows=follows_rows)


def strongest_cycle(residuals: Residuals) -> tuple[Array, Array]:
    """For each data set: the peak of its periodogram, over its mean; and the period there."""
    centred = residuals.centred_scores
    length = scipy.fft.next_fast_len(_PADDING * centred.shape[1], real=True)
    first = _PADDING * _LEAST_CYCLES
    power = np.square(np.abs(scipy.fft.rfft(centred, length)[:, first:]))
    return power.max(axis=1) / _sum_of_squares(residuals), length / (first + power.argmax(axis=1))


class Periodicity(Kind):
    """The peak of the residuals' periodogram, for a model of a series. It sees a missing season.

    Such a model fits the correlation of neighbours, and so hides a season from `autocorrelation`.
    """

    name = "periodicity"
    looks_for = "seasons"
    weight = 0.6  # a rarer fault than the others in the battery
    pools = False

    def on_rows(self, design: Design) -> Iterator[Probe]:
        fit = design.fit
        has_states = any(one.is_series and one.count == design.size for one in fit.effects.values())
        is_one_line = max(design.variable.shape, default=1) == design.size
        is_series = is_one_line and (fit.has_dependent_values or has_states)
        if is_series and design.size >= _LEAST_FOR_SEASONS:
            yield Probe(lambda residuals: strongest_cycle(residuals)[0], follows_rows=True)


class Zigzag(_OfDependence):
    """Modes of a latent process that go up and down by turns, as when they fit the rows' noise."""

    name = "zigzag"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        is_process = effects.is_series or not effects.population.separate
        if effects.is_continuous and is_process:
            yield Probe(lambda batch: -_serial_correlation(effects, batch))


class Neighbours(_OfDependence):
    """Moran's I of a latent variable's modes, on the map that the model itself holds."""

    name = "neighbours"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        weights = effects.neighbours
        if weights is None:
            return

        def measure(batch: Batch) -> Array:
            modes = effects.of(batch).reshape(-1, effects.count)
            products = ((modes @ weights) * modes).sum(axis=1) / weights.sum()
            return products.reshape(len(batch.x), -1).mean(axis=1)

        yield Probe(measure)


class CorrelatedColumns(_OfDependence):
    """The sum of the squared correlations between the columns of a matrix of residuals."""

    name = "correlated_columns"
    is_of_one_variable = True
    pools = False

    def suits(self, design: Design) -> bool:
        shape = design.layout.shape if design.layout else ()
        return len(shape) == 2 and min(shape) > 1 and design.terms == design.size

    def along(self, design: Design) -> tuple[str, ...]:
        return ("between columns",)

    def unseen(self, design: Design) -> Iterator[str]:
        if self.suits(design) and design.layout and min(design.layout.shape) > _MOST_COLUMNS:
            yield f"correlations past the first {_MOST_COLUMNS} columns of {design.variable.name}"

    def prepare(self, design: Design) -> Measure:
        def measure(residuals: Residuals) -> Array:
            correlations = column_correlations(design, residuals.scores)
            return (np.square(correlations).sum(axis=(1, 2)) - correlations.shape[1]) / 2

        return measure


def column_correlations(design: Design, scores: Array) -> Array:
    """For each data set, between the entries of a matrix's shorter axis. What is missing is 0."""
    assert design.layout is not None
    matrices = design.layout.filled(scores)
    tall = matrices if matrices.shape[1] >= matrices.shape[2] else matrices.mT
    centred = tall[..., :_MOST_COLUMNS] - tall[..., :_MOST_COLUMNS].mean(axis=1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), LEAST_SPREAD)
    return unit.mT @ unit


def moran(weights: Sparse, values: Array) -> Array:
    """Moran's I of each row of `values`."""
    centred = values - values.mean(axis=1, keepdims=True)
    squares = np.maximum(np.vecdot(centred, centred), LEAST_SPREAD)
    return values.shape[1] / weights.sum() * np.vecdot(centred @ weights, centred) / squares


class MoransI(_OfDependence):
    """Moran's I of the residuals, for a square matrix of weights.

    In `check`, the weights are those of each place's eight nearest neighbours.
    """

    name = "morans_i"

    def __init__(self, weights: Sparse = None) -> None:
        self._weights = weights

    def weights_for(self, design: Design) -> Sparse | None:
        """The user's own, with a row and a column for each value."""
        if self._weights is None:
            return None
        rows = self._weights.shape[0]
        if design.layout is not None and design.layout.shape[0] == rows < design.size:
            within_columns = scipy.sparse.eye_array(math.prod(design.layout.shape[1:]))
            long = scipy.sparse.kron(self._weights, within_columns, format="csr")
            entries = np.ravel_multi_index(tuple(design.layout.index), design.layout.shape)
            return long[entries][:, entries]
        return design.observed_rows("weights", design.observed_rows("weights", self._weights).T)

    def prepare(self, design: Design) -> Measure:
        weights = self.weights_for(design)
        return lambda residuals: moran(weights, residuals.scores)

    def on_columns(self, design: Design) -> Iterator[Probe]:
        places = design.places
        if places is None or len(places.cells) < LEAST_PLACES:
            return

        def measure(residuals: Residuals) -> Array:
            return moran(places.weights, places.cells.pooled(residuals.centred_scores))

        yield Probe(measure, label=places.name, along=(f"in space by {places.name}",))


def autocorrelation(lag: int = 1) -> Statistic:
    """The absolute autocorrelation of the residuals at one lag, in the order of the rows.

    Parameters
    ----------
    lag : int
        The number of rows between the two values of a pair.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import pymc_acss as pm_acss
    >>> pm_acss.stats.autocorrelation(lag=12)
    Statistic('autocorrelation(12)')
    """
    check_count("lag", lag)
    return Autocorrelation(lag).alone(None if lag == 1 else f"autocorrelation({lag})")


def morans_i(weights: Any) -> Statistic:
    """Moran's I of the residuals. It sees neighbours that are alike.

    Parameters
    ----------
    weights : array_like or sparse array
        A square matrix with a row for each row of the data: how near each other row is.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import numpy as np, pymc_acss as pm_acss
    >>> pm_acss.stats.morans_i(np.eye(20, k=1) + np.eye(20, k=-1))
    Statistic('morans_i')
    """
    is_sparse = scipy.sparse.issparse(weights)
    matrix = scipy.sparse.csr_array(weights if is_sparse else np.atleast_2d(weights))
    if matrix.shape[0] != matrix.shape[1] or not 0 < matrix.sum() < np.inf:
        raise ValueError("weights must be a square matrix of finite numbers with a positive sum.")
    return MoransI(matrix).alone()
