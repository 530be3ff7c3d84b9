"""Statistics of one observed variable among several, and of the columns of a matrix."""

from collections.abc import Callable

import numpy as np

from pymc_acss._base import Array
from pymc_acss._variables.observed import Observed
from pymc_acss.stats import _distribution as shape
from pymc_acss.stats._fit import Fit, Sample
from pymc_acss.stats._statistic import Statistic

_MOST_COLUMNS = 300


def _on(variable: Observed, statistic: Statistic) -> Statistic:
    def evaluate(sample: Sample) -> Array:
        parts = (
            values[:, variable.span] for values in (sample.residuals, sample._scores, sample._x)
        )
        return statistic.function(sample._part(*parts))

    return Statistic(
        evaluate, f"{variable.name}: {statistic.name}", variable.name, _kind=statistic._kind
    )


def _correlated_columns(variable: Observed) -> Callable[[Sample], Array]:
    def evaluate(sample: Sample) -> Array:
        matrices = sample._scores[:, variable.span].reshape(-1, *variable.shape)
        matrices = matrices if variable.shape[0] >= variable.shape[1] else matrices.mT
        centred = matrices - matrices.mean(axis=1, keepdims=True)
        unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-150)
        return (np.square(unit.mT @ unit).sum(axis=(1, 2)) - unit.shape[2]) / 2

    return evaluate


def of_parts(fit: Fit) -> list[Statistic]:
    variables, found = fit.likelihood.variables, []
    for variable, terms in zip(variables, fit.likelihood.counts, strict=True):
        size, pool = variable.span.stop - variable.span.start, fit.pilot.pool[:, variable.span]
        if len(variables) > 1 and size >= 5 and not np.isin(pool, (0, 1)).all():
            chosen = [shape.overdispersion, shape.underdispersion, shape.outliers, shape.skewness]
            chosen.append(shape.excess_zeros if variable.discrete else shape.heavy_tails)
            found += [_on(variable, statistic) for statistic in chosen]
        if len(variable.shape) == 2 and terms == size and 1 < min(variable.shape) <= _MOST_COLUMNS:
            name = f"{variable.name}: " * (len(variables) > 1) + "correlated_columns"
            found.append(
                Statistic(
                    _correlated_columns(variable), name, variable.name, _kind="correlated_columns"
                )
            )
    return found
