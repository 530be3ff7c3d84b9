"""Statistics of dependence: along the rows, between a matrix's columns, and on a map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from pymc_acss._arguments import check_count
from pymc_acss._base import Array, Sparse
from pymc_acss._design.design import Design
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import LEAST_SPREAD, Residuals
from pymc_acss.stats._kind import Kind, Measure, Probe
from pymc_acss.stats._statistic import Statistic

_MOST_COLUMNS = 300  # their correlations take the square of this for each data set


class _OfDependence(Kind):
    looks_for = "dependence"


def _sum_of_squares(residuals: Residuals) -> Array:
    centred = residuals.centred_scores
    return np.maximum(np.vecdot(centred, centred), LEAST_SPREAD)


def _serial_correlation(effects: Effects, batch: Batch) -> Array:
    modes = effects.of(batch)
    return (modes[..., 1:] * modes[..., :-1]).mean(axis=(1, 2))


class Autocorrelation(_OfDependence):
    """The absolute autocorrelation of the residuals at one lag, in the order of the rows."""

    name = "autocorrelation"
    by_name = True

    def __init__(self, lag: int = 1) -> None:
        self._lag = lag

    def suits(self, design: Design) -> bool:
        return True

    def prepare(self, design: Design) -> Measure:
        step = self._lag * design.row_width

        def measure(residuals: Residuals) -> Array:
            centred = residuals.centred_scores
            products = np.vecdot(centred[:, step:], centred[:, :-step])
            return np.abs(products) / _sum_of_squares(residuals)

        return measure

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        yield Probe(lambda batch: _serial_correlation(effects, batch))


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

    def suits(self, design: Design) -> bool:
        shape = design.variable.shape
        is_matrix = len(design.variables) == 1 and len(shape) == 2
        is_read = design.fit.reads_arrays or len(design.fit.likelihood.variables) > 1
        return (
            is_read
            and is_matrix
            and design.terms == design.size
            and 1 < min(shape) <= _MOST_COLUMNS
        )

    def prepare(self, design: Design) -> Measure:
        shape = design.variable.shape

        def measure(residuals: Residuals) -> Array:
            matrices = residuals.scores.reshape(-1, *shape)
            tall = matrices if shape[0] >= shape[1] else matrices.mT
            centred = tall - tall.mean(axis=1, keepdims=True)
            lengths = np.linalg.norm(centred, axis=1, keepdims=True)
            unit = centred / np.maximum(lengths, LEAST_SPREAD)
            return (np.square(unit.mT @ unit).sum(axis=(1, 2)) - min(shape)) / 2

        return measure


class MoransI(_OfDependence):
    """Moran's I of the residuals, for a square matrix of weights."""

    name = "morans_i"

    def __init__(self, weights: Sparse = None) -> None:
        self._weights = weights

    def prepare(self, design: Design) -> Measure:
        weights = design.observed_rows("weights", self._weights)
        weights = design.observed_rows("weights", weights.T)
        scale = design.size / weights.sum()

        def measure(residuals: Residuals) -> Array:
            centred = residuals.centred_scores
            return scale * np.vecdot(centred @ weights, centred) / _sum_of_squares(residuals)

        return measure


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
