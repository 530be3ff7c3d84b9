"""Statistics of the residuals' distribution."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss.stats._fit import Sample
from pymc_acss.stats._statistic import statistic


def _midpoints(n: int) -> Array:
    return (np.arange(n) + 0.5) / n


def _moment(sample: Sample, order: int) -> Array:
    centred = sample.residuals - sample.residuals.mean(axis=1, keepdims=True)
    squares = centred * centred
    powers = squares * (centred if order == 3 else squares)
    return powers.mean(axis=1) / np.maximum(squares.mean(axis=1), 1e-100) ** (order / 2)


@statistic
def ks(sample: Sample) -> Array:
    """The Kolmogorov-Smirnov distance of the quantile residuals from their law."""
    quantiles = sample._ordered_quantiles
    n = quantiles.shape[1]
    return np.abs(quantiles - _midpoints(n)).max(axis=1) + 0.5 / n


@statistic
def cramer_von_mises(sample: Sample) -> Array:
    """The Cramér-von Mises statistic of the quantile residuals."""
    quantiles = sample._ordered_quantiles
    n = quantiles.shape[1]
    return np.square(quantiles - _midpoints(n)).sum(axis=1) + 1 / (12 * n)


@statistic
def anderson_darling(sample: Sample) -> Array:
    """The Anderson-Darling statistic of the quantile residuals."""
    quantiles = sample._ordered_quantiles
    n = quantiles.shape[1]
    return -n - 2 * (np.log(quantiles) + np.log1p(-quantiles[:, ::-1])) @ _midpoints(n)


@statistic
def overdispersion(sample: Sample) -> Array:
    """The mean squared residual: Pearson's for discrete data, else the quantile residual."""
    return np.square(sample._scores).mean(axis=1)


@statistic
def underdispersion(sample: Sample) -> Array:
    """The reciprocal of `overdispersion`."""
    return 1 / np.maximum(overdispersion.function(sample), 1e-100)


@statistic
def excess_zeros(sample: Sample) -> Array:
    """The number of zeros."""
    return (sample._x == 0).sum(axis=1)


@statistic
def outliers(sample: Sample) -> Array:
    """The largest absolute quantile residual."""
    return np.abs(sample.residuals).max(axis=1)


@statistic
def skewness(sample: Sample) -> Array:
    """The absolute skewness of the quantile residuals."""
    return np.abs(_moment(sample, 3))


@statistic
def heavy_tails(sample: Sample) -> Array:
    """The excess kurtosis of the quantile residuals."""
    return _moment(sample, 4) - 3


@statistic
def light_tails(sample: Sample) -> Array:
    """The negative of `heavy_tails`."""
    return 3 - _moment(sample, 4)
