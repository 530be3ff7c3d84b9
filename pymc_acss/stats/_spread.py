"""Statistics of a spread that changes from row to row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.bases import spread_terms
from pymc_acss._design.design import Design
from pymc_acss._residuals.residuals import LEAST_SPREAD, Residuals, mean_square
from pymc_acss._variables.frame import Column
from pymc_acss.stats._arguments import along, numeric_column
from pymc_acss.stats._kind import Kind, Measure, Probe
from pymc_acss.stats._mean import FITTED_VALUES, Smooth, largest_square, names_of, parents_in
from pymc_acss.stats._statistic import Statistic


class _OfSpread(Kind):
    looks_for = "unequal variance"
    sees_shape = True


def _relative(explained: Array, residuals: Residuals) -> Array:
    """In units of the variance of the residuals' sizes, so that heavy tails do not count."""
    return explained / np.maximum(mean_square(residuals.sizes), LEAST_SPREAD)


def _along_any(design: Design, columns: list[Column], has_parents: bool = False) -> Measure:
    terms = [np.zeros((design.size, 0)), *map(spread_terms, columns)]
    directions = np.asfortranarray(np.hstack(terms))

    def measure(residuals: Residuals) -> Array:
        sizes = residuals.sizes
        parents = parents_in(design, residuals) if has_parents else []
        of_parents = [np.vecdot(sizes, parent.T) ** 2 / design.size for parent in parents]
        return _relative(
            np.max([largest_square(sizes, directions), *of_parents], axis=0), residuals
        )

    return measure


class Spread(_OfSpread):
    """A change in the size of the residuals, along a covariate or the fitted values."""

    name = "spread"
    by_name = True

    def __init__(self, column: Column | None = None) -> None:
        self._column = column

    def suits(self, design: Design) -> bool:
        return design.means_differ and not design.is_binary

    def along(self, design: Design) -> tuple[str, ...]:
        return (FITTED_VALUES,)

    def prepare(self, design: Design) -> Measure:
        explained = Smooth(design, self._column, degree=2)
        return lambda residuals: _relative(explained(residuals, residuals.sizes), residuals)


class ColumnSpread(_OfSpread):
    """The largest change in the size of the residuals along one of the model's own covariates."""

    name = "column_spread"
    weight = 0.4  # `spread` already sees much of this
    pools = False

    def suits(self, design: Design) -> bool:
        # With one fixed covariate, the fitted values follow it.
        return (
            len(design.own) > 1 or bool(design.parents or design.of_spread)
        ) and not design.is_binary

    def along(self, design: Design) -> tuple[str, ...]:
        return names_of(design.own + design.of_spread, design.parents)

    def prepare(self, design: Design) -> Measure:
        return _along_any(design, design.own + design.of_spread, has_parents=True)


class OmittedSpread(_OfSpread):
    """The largest change in the size of the residuals along a column that the model lacks."""

    name = "omitted_spread"

    def on_columns(self, design: Design) -> Iterator[Probe]:
        if design.others and not design.is_binary:
            names = tuple(column.name for column in design.others if spread_terms(column).size)
            yield Probe(_along_any(design, design.others), along=names)


def spread(covariate: Any = None) -> Statistic:
    """A change in the size of the residuals, along a covariate or the fitted values.

    It is the share of the absolute residuals that a quadratic in the covariate's ranks explains,
    times their number.

    Parameters
    ----------
    covariate : array_like, optional
        A number for each row. None means the fitted values.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import pandas as pd, pymc_acss as pm_acss
    >>> pm_acss.stats.spread(pd.Series([31, 45, 28], name="age"))
    Statistic('spread(age)')
    """
    column = numeric_column(covariate)
    return along(Spread(column), covariate, column)
