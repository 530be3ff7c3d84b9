"""One observed variable's values, as the search for causes reads them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import SUSPECT, Evidence, Tested
from pymc_acss._causes.working import Intervals, Working
from pymc_acss._design.bases import pairs_of, products
from pymc_acss._design.design import Design
from pymc_acss._linalg import new_directions, orthonormal, standardised
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.marginals import EDGE
from pymc_acss._residuals.residuals import Remembers
from pymc_acss._variables.frame import Column
from pymc_acss._variables.laws import law_of
from pymc_acss.stats._kind import Kind

MOST_DUMMIES = 10  # levels that may each get a coefficient of their own
_MOST_ROWS = 50_000  # any fault worth naming shows in this many
_FARTHEST_KEPT = 3  # among them, so that outliers are not lost
_MOST_COLUMNS = 60  # a model with more is stood in for by its fitted values
_LEAST_TAIL = 1e-14
_FAR_FALL = (18, 1e6)  # in log density: from that of 6 sds, where `EDGE` lies, to a finite cap
_LEAST_MEAN = 1e-3
_RARE_COUNT_WEIGHT = 0.15  # the score of a rare count still moves about this much, squared
# A mean square of n normal scores has variance 2/n. Well below that, the model fits the spread.
_FITTED_SPREAD = 1.3
_USUAL_SQUARES = (0.05, 4)  # the range of the copies' mean square that is believed
_ROWS_FOR_AN_IDENTITY = 1500  # are enough to show that one column is made from others
_FOLLOWS = 0.64  # with this share of their variance, the fitted values are a covariate in disguise
_COLUMN_CHARGE = 1.2  # in log-likelihood, for a column's one parameter
_RIVAL_CHARGE = 0.7  # times the log of the number of columns that were tried


def intervals_of(data: Batch) -> Intervals:
    """The normal scores of a batch of one."""
    low = np.array(data.normal[0])
    high = low.copy()
    if data.steps is None:
        return Intervals(low, high, data.x[0] == 0)
    upper = data.steps.upper[0]
    lower = upper - data.steps.mass[0]
    far = (upper < EDGE) | (lower > 1 - EDGE)
    wide = (data.steps.mass[0] > 0) & ~far
    if data.steps.excess is not None:
        wide &= data.steps.excess[0] == 0
    low[wide] = scipy.special.ndtri(lower[wide].clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    high[wide] = scipy.special.ndtri(upper[wide].clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    logp = data.logp_at(data.x) if far.any() else None
    if logp is not None:
        # Far out, the deviance residual is near the normal score.
        typical = data.logp_at(data.fit.pool[:1])
        assert typical is not None
        fall = np.nan_to_num(np.nanmax(typical) - logp[0][far]).clip(*_FAR_FALL)
        low[far] = high[far] = np.copysign(np.sqrt(2 * fall), low[far])
    return Intervals(low, high, data.x[0] == 0)


class SuspectColumn(NamedTuple):
    """A column along which a statistic looked, and saw something."""

    column: Column
    pvalue: float
    charge: float
    surprise: float  # a gain that the statistic vouches for, where a fit would show less


class Rows(Remembers):
    """All of the values, or a random part of many with the most extreme among them.

    Attributes
    ----------
    places
        Which of the variable's values those are. The other arrays have a row for each.
    all_residuals
        The normal scores of all of its values.
    unit
        Takes `x`, `fitted` and `sd` to the user's units, where a library rescaled them.
    """

    def __init__(self, evidence: Evidence, design: Design, data: Batch) -> None:
        self.evidence = evidence
        self.design = design
        self.variable = design.variable
        intervals = intervals_of(data).take(design.span)
        self.all_residuals = np.asarray(intervals.middle)
        self.places = np.arange(design.size)
        if design.size > _MOST_ROWS:
            some = np.random.default_rng(0).permutation(design.size)[:_MOST_ROWS]
            farthest = np.argsort(-np.abs(self.all_residuals))[:_FARTHEST_KEPT]
            self.places = np.union1d(some, farthest)
        self.share = len(self.places) / design.size
        self.intervals = intervals.take(self.places)
        entries = design.span.start + self.places
        self.x = data.x[0][entries]
        self.fitted = evidence.fitted[entries]
        self.sd = evidence.fit.marginals.sd[entries]
        self.typical = evidence.fit.marginals.mean[entries]
        self.unit = design.unit[self.places]
        self.own = self.taken(design.own)
        self.law = law_of(self.variable.rv)
        self.law_name = self.law.name if self.law else ""

    def taken(self, columns: list[Column]) -> list[Column]:
        return [column.take(self.places) for column in columns]

    def whole_column(self, name: str) -> Column:
        """With a row for every value, where `taken` gives one for each of `places`."""
        others = [column for column in self.design.others if column.name == name]
        column = others[0] if others else self.evidence.column_named(self.design, name)
        if column is not None:
            return column
        given = [tested.about.column for tested in self.evidence.tested if tested.about.column]
        return self._own_part(next(column for column in given if column.name == name))

    def _own_part(self, column: Column) -> Column:
        """This variable's rows of a column that runs over all the variables."""
        given = np.arange(len(column.values))
        observed = self.evidence.designs.whole.observed_rows(column.name, given)
        return column.take(observed[self.design.span])

    @cached_property
    def basic(self) -> list[Column]:
        """The model's columns, less the products of those that the user has named."""
        names = {column.name for column in self.design.used}
        some = np.arange(len(self.x))[:: -(-len(self.x) // _ROWS_FOR_AN_IDENTITY)]
        named = [column.take(some) for column in self.own if column.name in names]
        pairs = pairs_of(named)
        if len(named) == len(self.own) or not 0 < 2 * len(pairs) < len(some):
            return self.own
        lines = [np.ones(len(some)), *(standardised(column.values) for column in named)]
        made = orthonormal(np.column_stack([*lines, products(pairs)]))
        return [
            column
            for column in self.own
            if column.name in names or new_directions(made, column.values[some, None]).size
        ]

    @cached_property
    def covariates(self) -> dict[str, Column]:
        """One column for each name: the user's own, or else the model's first."""
        found: dict[str, Column] = {}
        for column in self.basic:
            found.setdefault(column.name, column)
        for column in self.taken(self.design.used):
            is_numeric = column.levels is None
            if is_numeric or (column.name in found and len(column.levels or ()) <= MOST_DUMMIES):
                found[column.name] = column
        return found

    def best(self, *kinds: type[Kind]) -> Tested | None:
        return self.evidence.best(*kinds, variable=self.variable.name)

    @cached_property
    def weights(self) -> Array:
        """A column: how far each normal score moves with the linear predictor."""
        if not self.design.is_counts:
            return np.ones((len(self.x), 1))
        # The sds are those at typical latent values, and a count's grows with the root of its mean.
        growth = np.maximum(self.fitted, _LEAST_MEAN) / np.maximum(self.typical, _LEAST_MEAN)
        sd = self.sd * np.sqrt(growth)
        slopes = np.minimum(sd, np.abs(self.fitted) / sd)
        return np.sqrt(slopes**2 + _RARE_COUNT_WEIGHT)[:, None]

    @cached_property
    def fitted_name(self) -> str:
        """With one covariate, what follows the fitted value follows that. Otherwise it is ""."""
        if len(self.covariates) != 1 or not self.own or self.evidence.fit.has_modes:
            return ""
        # Exposures or numbers of trials may move the fitted values more than the covariate does.
        basis = orthonormal(standardised(np.column_stack([column.values for column in self.own])))
        share = np.mean(np.square(basis @ (standardised(self.fitted) @ basis)))
        return next(iter(self.covariates)) if share > _FOLLOWS else ""

    @cached_property
    def scale_columns(self) -> Array:
        """For a spread that is free, and may grow with a count's mean."""
        return np.column_stack([np.ones(len(self.x)), np.log(self.weights)])

    @cached_property
    def has_scale(self) -> bool:
        """Whether the model fits the spread itself. The copies then barely differ in it."""
        squares = self.evidence.mean_squares[self.variable.name]
        variation = self.design.size * squares.var() / squares.mean() ** 2
        return not self.design.is_binary and bool(variation < _FITTED_SPREAD)

    def model(self) -> Working:
        """The working model, with the freedom that the fitted model has."""
        squares = self.evidence.mean_squares[self.variable.name]
        columns = self.design.matrix[self.places]
        if not 0 < columns.shape[1] <= _MOST_COLUMNS:
            columns = standardised(self.fitted)[:, None]
        start = Working.plain(self.intervals, np.sqrt(np.clip(squares.mean(), *_USUAL_SQUARES)))
        mean = self.weights * np.column_stack([np.ones(len(self.x)), columns])
        return start.extended(mean, self.scale_columns if self.has_scale else None)

    def suspect_columns(self, *kinds: type[Kind]) -> Iterator[SuspectColumn]:
        evidence = self.evidence
        own = [t for t in evidence.tested if t.about.variable in ("", self.variable.name)]
        tried = [(tested, tested.about.column) for tested in own if tested.about.column]
        for tested, column in tried:
            if tested.pvalue > SUSPECT or not tested.is_a(*kinds):
                continue
            if len(column.values) != self.design.size:
                column = self._own_part(column)
            charge = _COLUMN_CHARGE + _RIVAL_CHARGE * np.log(len(tried))
            # At their modes, latent variables hide part of what a covariate would explain.
            surprise = tested.surprise if evidence.fit.has_modes else 0.0
            yield SuspectColumn(column.take(self.places), tested.pvalue, charge, surprise)
