"""A variable's values as series: along a time or the rows, all together or within groups."""

from functools import cached_property

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.cells import Cells
from pymc_acss._residuals.residuals import LEAST_SPREAD
from pymc_acss._variables.frame import Column

ROW_ORDER = "along the rows"
_USUAL_CORRELATION = 0.5  # at the usual step: pairs are weighted as is best for finding this
_LEAST_STEPS = 3  # about its own mean, a series of two always goes up and down
_LEAST_PAIRS = 3


class Series:
    """Values at one time in one group form a cell, and each cell follows the one before it.

    Parameters
    ----------
    times
        A number for each value.
    along
        The column that those are, or None for the order of the rows.
    within
        The groups that each have a series of their own, or None for one series.
    words
        How it runs, if that is along an axis of a matrix.
    """

    def __init__(
        self,
        times: Array,
        along: Column | None = None,
        within: Column | None = None,
        words: str = "",
    ) -> None:
        self.along = along
        self.within = within
        self._words = words
        self.cells = Cells(np.zeros(len(times)) if within is None else within.values, times)
        groups, times = self.cells.keys
        self.starts = np.flatnonzero(np.diff(groups, prepend=np.nan))
        self.lengths = np.diff(self.starts, append=len(groups))
        self.follows = np.diff(groups) == 0  # for each cell but the first
        if along is None:
            times = np.arange(len(times), dtype=float)
        gaps = np.diff(times)[self.follows]
        self.step = float(np.median(gaps)) if gaps.size else 1.0
        self.steps = times / self.step  # each cell's time, in usual steps

    @property
    def in_words(self) -> str:
        if self._words:
            return self._words
        along = ROW_ORDER if self.along is None else f"in {self.along.name}"
        return along if self.within is None else f"{along} within {self.within.name}"

    @cached_property
    def _weights(self) -> Array:
        """For each cell and the next."""
        gaps = np.where(self.follows, np.diff(self.steps), np.inf)
        is_long = np.repeat(self.lengths >= _LEAST_STEPS, self.lengths)[1:]
        return _USUAL_CORRELATION ** (gaps - 1) * is_long

    @property
    def is_usable(self) -> bool:
        return bool(np.count_nonzero(self._weights) >= _LEAST_PAIRS)

    @cached_property
    def _bias(self) -> Array:
        """Times the squares: how far centring lowers the products, on average over all orders."""
        totals = np.add.reduceat(np.append(self._weights, 0), self.starts)
        return np.repeat(totals / np.maximum(self.lengths * (self.lengths - 1), 1), self.lengths)

    def centred(self, scores: Array) -> Array:
        """From (data sets, values) to (data sets, cells), less each group's mean.

        So a difference between groups is not taken for dependence within them.
        """
        pooled = self.cells.pooled(scores)
        roots = np.sqrt(self.cells.sizes)
        sizes = np.add.reduceat(self.cells.sizes, self.starts)
        means = np.add.reduceat(pooled * roots, self.starts, axis=1) / sizes
        pooled -= roots * np.repeat(means, self.lengths, axis=1)
        return pooled

    def score(self, scores: Array) -> Array:
        """For each data set, the correlation of neighbours in standard errors, with its sign."""
        centred = self.centred(scores)
        squares = centred * centred
        products = (centred[:, 1:] * centred[:, :-1]) @ self._weights + squares @ self._bias
        variance = squares.sum(axis=1) / (len(self.cells) - len(self.starts))
        return products / np.linalg.norm(self._weights) / np.maximum(variance, LEAST_SPREAD)

    def correlation(self, scores: Array) -> Array:
        """The same as a correlation, at the usual step."""
        return (self.score(scores) / np.linalg.norm(self._weights)).clip(-1, 1)

    def correlogram(self, scores: Array, most: int) -> tuple[Array, Array]:
        """The lags up to `most` usual steps that occur, and each data set's correlation at them."""
        centred = self.centred(scores)
        groups = self.cells.keys[0]
        sums = np.zeros((len(scores), most + 1))
        counts = np.zeros(most + 1)
        for apart in range(1, min(most + 1, len(groups))):
            lags = np.maximum(np.rint(self.steps[apart:] - self.steps[:-apart]), 1)
            pairs = np.flatnonzero((groups[apart:] == groups[:-apart]) & (lags <= most))
            lags = lags[pairs].astype(int)
            products = centred[:, pairs] * centred[:, pairs + apart]
            sums += [np.bincount(lags, row, most + 1) for row in products]
            counts += np.bincount(lags, minlength=most + 1)
        seen = np.flatnonzero(counts >= _LEAST_PAIRS)
        variance = np.maximum(np.mean(centred**2, axis=1, keepdims=True), LEAST_SPREAD)
        return seen, sums[:, seen] / counts[seen] / variance

    def past(self, values: Array, lags: int) -> Array:
        """Of shape (values, lags): the mean of each earlier cell, faded where it lies far back."""
        means = self.cells.pooled(values[None])[0] / np.sqrt(self.cells.sizes)
        groups = self.cells.keys[0]
        columns = []
        for lag in range(1, lags + 1):
            earlier = np.zeros(len(means))
            gaps = np.where(
                groups[lag:] == groups[:-lag], self.steps[lag:] - self.steps[:-lag], np.inf
            )
            earlier[lag:] = means[:-lag] * _USUAL_CORRELATION ** np.maximum(gaps / lag - 1, 0)
            columns.append(self.cells.for_values(earlier))
        return np.column_stack(columns)

    def stays_in(self, groups: Column) -> bool:
        """Whether most of its steps lie within one of these groups."""
        codes = groups.values[self.cells.order[self.cells.starts]]
        return bool(np.mean(codes[1:] == codes[:-1]) > 0.5)
