"""Statistics of a mean that is off along the fitted values or the model's own covariates."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from pymc_acss._arguments import check_count
from pymc_acss._base import Array
from pymc_acss._design.bases import (
    FARTHEST,
    curved_columns,
    mean_terms,
    members_of,
    pairs_of,
    products,
    smooth_basis,
)
from pymc_acss._design.design import Design
from pymc_acss._design.tracing import Parent
from pymc_acss._linalg import TINY, standardised
from pymc_acss._residuals.residuals import Residuals
from pymc_acss._variables.frame import Column
from pymc_acss.stats._arguments import along, numeric_column
from pymc_acss.stats._kind import Kind, Measure, Probe
from pymc_acss.stats._statistic import Statistic

FITTED_VALUES = "fitted values"
_CUBIC = 3
_MANY_COLUMNS = 10  # from here on they may be group effects, which fit much of any curve
_MOSTLY_FITTED = 0.1  # a direction that keeps less of its length than this has only noise left
_ROUNDING = 1e-9
_MOST_WITH_A_PARENT = 5  # its products differ between data sets, and so are dear
_LEAST_VARIANCE = 1e-12  # of a bin's count, for a bin whose outcome is certain


def largest_square(scores: Array, directions: Array) -> Array:
    """The largest score statistic for any of the directions, which have unit length."""
    return np.square(scores @ directions).max(axis=1, initial=0.0)


def names_of(columns: list[Column], parents: list[Parent]) -> tuple[str, ...]:
    return (*(column.name for column in columns), *(parent.name for parent in parents))


def parents_in(design: Design, residuals: Residuals) -> list[Array]:
    """Each data set's own values of each parent, standardised, of shape (values, data sets)."""
    x = residuals.every_variable
    return [standardised(x[:, p.entries].T).clip(-FARTHEST, FARTHEST) for p in design.parents]


def _square_beyond(design: Design, scores: Array, parent: Array, term: Array) -> Array:
    """The score statistic for a term made from a parent, past the model's columns and its line."""
    line = design.unfitted(design.weighted(parent))
    term = design.weighted(term)
    added = design.unfitted(term)
    added -= line * np.vecdot(added.T, line.T) / np.maximum(np.vecdot(line.T, line.T), TINY)
    lengths = np.vecdot(added.T, added.T)
    is_new = lengths > _ROUNDING * np.vecdot(term.T, term.T)
    return is_new * np.vecdot(scores, added.T) ** 2 / np.maximum(lengths, TINY)


class Smooth:
    """The sum of squares that a polynomial in the ranks of a covariate explains.

    With no covariate it is in the ranks of the fitted values, which may differ between data sets.
    """

    def __init__(self, design: Design, column: Column | None, degree: int) -> None:
        self._design = design
        self._column = column
        self._degree = degree
        self._basis: Array | None = None

    def __call__(self, residuals: Residuals, values: Array) -> Array:
        has_own_order = self._column is None and residuals.fitted.ndim > 1
        if has_own_order:
            values = residuals.in_fitted_order(values)
        if self._basis is None and has_own_order:
            self._basis = smooth_basis(np.arange(values.shape[1]), self._degree)
        elif self._basis is None:
            self._basis = self._shared_basis(residuals.fitted)
        return np.square(values @ self._basis).sum(axis=1)

    def _shared_basis(self, fitted: Array) -> Array:
        if self._column is None:
            return smooth_basis(fitted, self._degree)
        values = self._design.observed_rows("covariate", self._column.values)
        return smooth_basis(values, self._degree)


class _SmoothBeyondTheModel(Smooth):
    def _shared_basis(self, fitted: Array) -> Array:
        added = self._design.unfitted(super()._shared_basis(fitted))
        directions, lengths, _ = np.linalg.svd(added, full_matrices=False)
        return directions[:, lengths > _MOSTLY_FITTED]


class Trend(Kind):
    """A smooth trend in the residuals, along a covariate or the fitted values.

    It is the sum of squares that a cubic in the covariate's ranks explains. Along the fitted values
    of a model with ten columns or more, it leaves out what those columns explain.
    """

    name = "trend"
    looks_for = "curves"
    by_name = True

    def __init__(self, column: Column | None = None) -> None:
        self._column = column

    def suits(self, design: Design) -> bool:
        return design.means_differ

    def along(self, design: Design) -> tuple[str, ...]:
        return (FITTED_VALUES,)

    def prepare(self, design: Design) -> Measure:
        is_wide = design.matrix.shape[1] >= _MANY_COLUMNS or design.absorbed
        smooth = _SmoothBeyondTheModel if is_wide and self._column is None else Smooth
        explained = smooth(design, self._column, _CUBIC)
        return lambda residuals: explained(residuals, residuals.scores)


class Curvature(Kind):
    """The largest score statistic for the square of one of the model's own covariates."""

    name = "curvature"
    looks_for = "curves"
    by_name = True
    pools = False

    def suits(self, design: Design) -> bool:
        return bool(design.parents or design.of_spread) or curved_columns(design.matrix).size > 0

    def along(self, design: Design) -> tuple[str, ...]:
        curved = [c for c in design.own if curved_columns(c.values[:, None]).size]
        return names_of([*curved, *design.of_spread], design.parents)

    def unseen(self, design: Design) -> Iterator[str]:
        if design.has_unread:
            yield f"faults along some of the many covariates of {design.variable.name}"

    def prepare(self, design: Design) -> Measure:
        # A covariate of the spread may belong in the mean too.
        lines = [mean_terms(column)[:, :2] for column in design.of_spread]
        squares = design.beyond_the_model(np.hstack([curved_columns(design.matrix) ** 2, *lines]))

        def measure(residuals: Residuals) -> Array:
            scores = residuals.scores
            parents = parents_in(design, residuals)
            of_parents = [_square_beyond(design, scores, one, one**2) for one in parents]
            return np.max([largest_square(scores, squares), *of_parents], axis=0)

        return measure


class Interaction(Kind):
    """The largest score statistic for the product of two of the model's own covariates."""

    name = "interaction"
    looks_for = "interactions"
    weight = 0.6  # one of many pairs is a rarer fault than the others in the battery
    pools = False

    def on_rows(self, design: Design) -> Iterator[Probe]:
        pairs = pairs_of(design.own)
        directions = design.beyond_the_model(products(pairs)) if pairs else design.matrix[:, :0]
        partners = [standardised(c.values)[:, None] for c in design.own[:_MOST_WITH_A_PARENT]]

        def measure(residuals: Residuals) -> Array:
            found = [largest_square(residuals.scores, directions)]
            parents = parents_in(design, residuals)
            for place, parent in enumerate(parents):
                for partner in (*partners, *parents[:place]):
                    found.append(_square_beyond(design, residuals.scores, parent, parent * partner))
            return np.max(found, axis=0)

        if directions.size or (design.parents and len(design.own) + len(design.parents) > 1):
            yield Probe(measure)

    def unseen(self, design: Design) -> Iterator[str]:
        count = len(pairs_of(design.own))
        every = sum(a.name != b.name for a, b in combinations(design.own, 2))
        if count < every or (design.parents and len(design.own) > _MOST_WITH_A_PARENT):
            yield f"interactions among the later covariates of {design.variable.name}"


class HosmerLemeshow(Kind):
    """For binary data: the Hosmer-Lemeshow statistic, over bins of the fitted probability."""

    name = "calibration"
    looks_for = "curves"
    by_name = True

    def __init__(self, bins: int = 10) -> None:
        self._bins = bins

    def suits(self, design: Design) -> bool:
        return design.is_binary and design.means_differ

    def along(self, design: Design) -> tuple[str, ...]:
        return (FITTED_VALUES,)

    def prepare(self, design: Design) -> Measure:
        if not np.isin(design.fit.pool[:, design.span], (0, 1)).all():
            raise ValueError("The statistic calibration needs binary data. Use trend instead.")

        @cache
        def bins(in_own_order: bool) -> Any:
            ranks = np.arange(design.size)
            if not in_own_order:
                ranks = scipy.stats.rankdata(design.fit.marginals.mean[design.span], "min") - 1
            return members_of((ranks * self._bins // design.size).astype(int))

        def measure(residuals: Residuals) -> Array:
            chances = residuals.fitted
            gaps = residuals.x - chances
            variances = chances * (1 - chances)
            if chances.ndim > 1:
                gaps = residuals.in_fitted_order(gaps)
                variances = residuals.in_fitted_order(variances)
            members = bins(chances.ndim > 1)
            squares = np.square(gaps @ members) / np.maximum(variances @ members, _LEAST_VARIANCE)
            return squares.sum(axis=1)

        return measure


def trend(covariate: Any = None) -> Statistic:
    """A smooth trend in the residuals, along a covariate or the fitted values.

    It is the sum of squares that a cubic in the covariate's ranks explains. Along the fitted values
    of a model with ten columns or more, it leaves out what those columns explain.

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
    >>> pm_acss.stats.trend(pd.Series([31, 45, 28], name="age"))
    Statistic('trend(age)')
    """
    column = numeric_column(covariate)
    return along(Trend(column), covariate, column)


def calibration(bins: int = 10) -> Statistic:
    """For binary data: the Hosmer-Lemeshow statistic, over bins of the fitted probability.

    Parameters
    ----------
    bins : int
        The number of bins. They hold equal numbers of rows.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import pymc_acss as pm_acss
    >>> pm_acss.stats.calibration(bins=5)
    Statistic('calibration')
    """
    check_count("bins", bins)
    return HosmerLemeshow(bins).alone()
