"""The extensions of one observed variable's model that the statistics give reason to try."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import SUSPECT, Evidence, Tested, intervals_of
from pymc_acss._causes.search import Extension
from pymc_acss._causes.working import Intervals, Working
from pymc_acss._design.frame import Column
from pymc_acss._linalg import standardised
from pymc_acss._variables.observed import Observed
from pymc_acss.stats._covariates import pairs_of, products, spread_terms, terms_of
from pymc_acss.stats._fit import Sample
from pymc_acss.stats._latent import LatentFit
from pymc_acss.stats._pattern import observed_rows, smooth_basis

FITTED = "the fitted value"
_MOST_ROWS, _MOST_COLUMNS = 50_000, 60
_OF_THE_MEAN = ("trend", "curvature", "interaction", "calibration")
_OF_THE_SPREAD = ("spread", "column_spread", "omitted_spread")


def plain_model(data: Intervals, scale: float = 1.0) -> Working:
    n = len(data.low)
    none = np.zeros((n, 0))
    start = Working(data, none, none, np.zeros(n), np.full(n, np.log(scale)), np.ones(n, bool))
    return start.extended(np.ones((n, 1)))


def shape_extensions(evidence: Evidence, name: str, extra: float = 0.0) -> Iterator[Extension]:
    if far := evidence.best("outliers", "heavy_tails", variable=name):
        yield Extension("outliers", -0.5, far.pvalue)
        yield Extension("heavy tails", 1.5 + extra, far.pvalue, shape="tails")
    if skewed := evidence.best("skewness", variable=name):
        yield Extension("skewness", 1.5 + extra, skewed.pvalue, shape="skew")


def group_effects(residuals: Array, codes: Array) -> tuple[Array, Array]:
    """Each value's group effect, predicted from the rows before it, and from all rows."""
    centred, sizes = residuals - residuals.mean(), np.bincount(codes)
    sums = np.bincount(codes, centred)
    between = float((sums**2 / np.maximum(sizes, 1)).sum())
    groups, n = int(np.count_nonzero(sizes)), len(codes)
    within = (float(centred @ centred) - between) / max(n - groups, 1)
    prior_rows = within / max((between - groups * within) / n, 0.01 * within, 1e-12) + 1e-6
    by_group = pd.Series(centred).groupby(codes)
    earlier = (by_group.cumsum() - centred) / (by_group.cumcount() + prior_rows)
    return earlier.to_numpy(), (sums / (sizes + prior_rows))[codes]


class Rows:
    """One variable's values, or a random part of many with the most extreme among them."""

    def __init__(self, evidence: Evidence, index: int, sample: Sample) -> None:
        self.evidence, self._index = evidence, index
        self.variable: Observed = evidence.fit.likelihood.variables[index]
        fit, span, whole = evidence.fit, self.variable.span, intervals_of(sample)
        self._residuals = np.asarray(whole.middle[span])
        self.size = n = len(self._residuals)
        self.places = np.arange(n)
        if n > _MOST_ROWS:
            far = np.argsort(-np.abs(self._residuals))[:3]
            self.places = np.union1d(np.random.default_rng(0).permutation(n)[:_MOST_ROWS], far)
        at = span.start + self.places
        self._data = Intervals(whole.low[at], whole.high[at], whole.is_zero[at])
        self.x, self.fitted, self.sd = sample._x[0][at], evidence.fitted[at], fit.sd[at]
        self.is_binary = self.variable.discrete and bool(np.isin(fit.pool[:20, span], (0, 1)).all())
        self.own = [c.take(self.places) for c in evidence.covariates.own]
        self._design = (
            fit.covariates[at]
            if 0 < fit.covariates.shape[1] <= _MOST_COLUMNS
            else standardised(self.fitted)[:, None]
        )
        # How far a count's normal score moves with the log of its mean.
        counts, sd = self.variable.discrete and not self.is_binary, self.sd
        if counts and isinstance(fit, LatentFit):
            sd = sd * np.sqrt(np.maximum(self.fitted, 1e-3) / np.maximum(fit.mean[at], 1e-3))
        self._weights = (
            np.sqrt(np.minimum(sd, np.abs(self.fitted) / sd) ** 2 + 0.15)[:, None]
            if counts
            else np.ones((len(at), 1))
        )

    @cached_property
    def _fitted_name(self) -> str:
        """With one covariate, what follows the fitted value follows that."""
        alone = len(self.own) == 1 and abs(np.corrcoef(self.own[0].values, self.fitted)[0, 1]) > 0.8
        return (
            self.own[0].name if alone and not isinstance(self.evidence.fit, LatentFit) else FITTED
        )

    def _best(self, *kinds: str) -> Tested | None:
        return self.evidence.best(*kinds, variable=self.variable.name)

    @cached_property
    def _scale_columns(self) -> Array:
        return np.column_stack([np.ones(len(self.x)), np.log(self._weights)])

    @cached_property
    def has_scale(self) -> bool:
        """Whether the model fits the spread itself. The copies then barely differ in it."""
        squares = self.evidence.mean_squares[self._index]
        return not self.is_binary and bool(self.size * squares.var() / squares.mean() ** 2 < 1.3)

    def model(self) -> Working:
        """With the freedom that the fitted model has."""
        usual = np.sqrt(np.clip(self.evidence.mean_squares[self._index].mean(), 0.05, 4))
        mean = self._weights * np.column_stack([np.ones(len(self.x)), self._design])
        return plain_model(self._data, usual).extended(
            mean, self._scale_columns if self.has_scale else None
        )

    def _of_shape(self) -> Iterator[Extension]:
        for cause in ("overdispersion", "underdispersion"):
            if not self.has_scale and (tested := self._best(cause)):
                yield Extension(cause, 1.0, tested.pvalue, scale=self._scale_columns)
        if tested := self._best("excess_zeros"):
            yield Extension("zero inflation", 1.0, tested.pvalue, shape="zeros")
        shapes = shape_extensions(self.evidence, self.variable.name, self.variable.discrete)
        yield from (e for e in shapes if not self.is_binary or e.cause == "outliers")

    def _bend(self, column: Column) -> Array:
        values = standardised(column.filled).clip(-4, 4)[:, None]
        return self._weights * values ** np.arange(1, 4)

    def _of_the_mean(self) -> Iterator[Extension]:
        if not (tested := self._best(*_OF_THE_MEAN)):
            return
        used = [
            c.take(self.places) for c in self.evidence.covariates.used.get(self.variable.name, [])
        ]
        curved = {c.name: c for c in self.own if len(np.unique(c.values)) > 2}
        curved |= {c.name: c for c in used if c.levels is None and len(np.unique(c.filled)) > 2}
        p = tested.pvalue
        for name, column in curved.items():
            bend = self._bend(column)
            for degree in (2, 3):
                charge = 1.2 * (degree - 1) + 0.5 * np.log(len(curved))
                yield Extension("nonlinearity", charge, p, name, bend[:, :degree], column=column)
        if np.ptp(self.fitted):
            yield Extension(
                "nonlinearity",
                4.0,
                p,
                self._fitted_name,
                self._weights * smooth_basis(self.fitted, 3),
            )
        pairs: dict[tuple[str, str], list[tuple[Column, Column]]] = {}
        for a, b in pairs_of(self.own):
            pairs.setdefault((a.name, b.name), []).append((a, b))
        for names, own in pairs.items():
            charge = 0.4 + 0.8 * len(own) + 0.5 * np.log(len(pairs))
            yield Extension(
                "interaction",
                charge,
                p,
                " × ".join(names),
                self._weights * products(own),
                column=own[0][0],
            )

    def _in_groups(
        self, column: Column, pvalue: float, charge: float, surprise: float
    ) -> Extension:
        residuals = self._residuals[self.places].clip(-8, 8)
        earlier, whole = (e[:, None] for e in group_effects(residuals, column.values))
        if (count := len(column.levels or ())) <= 3:
            earlier = whole = self._weights * np.eye(count)[column.values]
        # A factor with two levels is a covariate like any other.
        cause = "omitted groups" if count > 2 else "omitted covariate"
        return Extension(
            cause,
            charge,
            pvalue,
            column.name,
            earlier,
            column=column,
            afterwards=whole,
            surprise=surprise,
        )

    def _given_columns(self) -> Iterator[Extension]:
        fit, name = self.evidence.fit, self.variable.name
        given = [
            t
            for t in self.evidence.tested
            if t.statistic._column and t.statistic._variable in ("", name)
        ]
        for tested in (t for t in given if t.pvalue <= SUSPECT):
            statistic, charge = tested.statistic, 1.2 + 0.7 * np.log(len(given))
            column = statistic._column
            assert column is not None
            if len(column.values) != self.size:
                rows = observed_rows(column.name, np.arange(len(column.values)), fit)
                column = column.take(rows[self.variable.span])
            column = column.take(self.places)
            # At their modes, latent variables hide part of what a covariate would explain.
            surprise = tested.surprise if isinstance(fit, LatentFit) else 0.0
            if statistic._kind == "groups":
                yield self._in_groups(column, tested.pvalue, charge + 0.5, surprise)
            elif statistic._kind == "spread":
                yield Extension(
                    "unequal variance",
                    charge,
                    tested.pvalue,
                    column.name,
                    scale=smooth_basis(column.filled, 2),
                    column=column,
                )
            else:
                known = any(
                    abs(np.corrcoef(column.filled, c.values)[0, 1]) > 0.9999 for c in self.own
                )
                for count in (1, 3):
                    terms = self._weights * terms_of(column)[:, :count]
                    cause = "nonlinearity" if known else "omitted covariate"
                    yield Extension(
                        cause,
                        charge + 0.7 * (count - 1),
                        tested.pvalue,
                        column.name,
                        terms,
                        column=column,
                        surprise=surprise,
                    )

    def _of_the_spread(self) -> Iterator[Extension]:
        if self.is_binary or not (tested := self._best(*_OF_THE_SPREAD)):
            return
        others = self.evidence.covariates.others.get(self.variable.name, [])
        columns = self.own + [column.take(self.places) for column in others]
        by_name: dict[str, list[Column]] = {}
        for column in columns:
            by_name.setdefault(column.name, []).append(column)
        for name, own in by_name.items():
            terms = np.hstack([np.ones((len(self.x), 1)), *map(spread_terms, own)])
            charge = 0.8 * terms.shape[1] + 0.5 * np.log(len(by_name))
            yield Extension(
                "unequal variance", charge, tested.pvalue, name, scale=terms, column=own[0]
            )
        for degree in (1, 2) if np.ptp(self.fitted) else ():
            terms = np.column_stack([np.ones(len(self.x)), smooth_basis(self.fitted, degree)])
            yield Extension(
                "unequal variance",
                1.5 + 1.2 * degree,
                tested.pvalue,
                self._fitted_name,
                scale=terms,
            )

    @cached_property
    def lag(self) -> int:
        """From a value to the same one in the next row."""
        fit = self.evidence.fit
        return self.size // fit.likelihood.counts[self._index] if fit.pilot.has_short_rows else 1

    def _of_the_past(self) -> Iterator[Extension]:
        if tested := self._best("autocorrelation"):
            tamed = (self._residuals - self._residuals.mean()).clip(-6, 6)
            last = np.pad(tamed[: -self.lag], (self.lag, 0))
            past = np.column_stack([last, scipy.signal.lfilter([0.3], [1, -0.7], last)])
            for count in (1, 2):
                yield Extension(
                    "autocorrelation", 1.5 * count, tested.pvalue, mean=past[self.places, :count]
                )

    def extensions(self) -> list[Extension]:
        kinds = (
            self._of_shape,
            self._of_the_mean,
            self._given_columns,
            self._of_the_spread,
            self._of_the_past,
        )
        share = len(self.places) / self.size
        found = [extension for kind in kinds for extension in kind()]
        return [replace(e, charge=e.charge * share) for e in found]
