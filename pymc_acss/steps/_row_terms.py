"""Each row's log density and its share of W g, for moves that change rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._guards import limits
from pymc_acss._likelihood.counts import Evaluate, rows_are_counts, with_lookup

_VALUES_A_BATCH = 2**18  # bounds the memory that `jumps` takes


class _Part(NamedTuple):
    """One observed variable. Variables that share rows have their predictors side by side."""

    evaluate: Callable[[Array], list[Array]]  # its log densities, and then each of its slopes
    rows: slice
    predictors: slice


class RowTerms:
    """W g as a sum over rows: each adds its slopes times its `basis`.

    A slope is the derivative of a row's log density in one of its predictors, such as its mean.
    `basis` has shape (rows, predictors, d), and does not depend on the data.
    """

    def __init__(self, target: Target, step: str) -> None:
        """`step` names the kernel, for the error if the rows are not independent."""
        likelihood = target.likelihood
        name = likelihood.variables[0].name
        self.rows = target.pilot.rows
        if self.rows.spans is None:
            raise UnsupportedModelError(
                f"step={step} needs independent rows, and the values of "
                f"{name!r} depend on each other. Use step=None."
            )
        self._offset = target.offset
        self._lookup: Evaluate | None = None
        self._parts: list[_Part] = []
        bases = []
        used = np.zeros(self.rows.count, dtype=int)
        for part, span in zip(likelihood.parts, self.rows.spans, strict=True):
            evaluate, basis = part.row_scores(target.whole_theta, target.score_map)
            first = int(used[span.start])
            used[span] += basis.shape[1]
            self._parts.append(_Part(evaluate, span, slice(first, first + basis.shape[1])))
            bases.append(basis)
        predictors = used.max()
        floats = self.rows.count * predictors * (2 * target.size + predictors)
        limits.require_memory(floats, f"The scores of the rows of {name!r}")
        self.basis = np.zeros((self.rows.count, predictors, target.size))
        for own, basis in zip(self._parts, bases, strict=True):
            self.basis[own.rows, own.predictors] = basis

    def look_up_counts(self, target: Target) -> None:
        """Make later calls faster, if the rows are counts."""
        if rows_are_counts(target.pilot):
            self._lookup = with_lookup(self.evaluate, target.pool)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Log densities of shape (chains, rows), and slopes of shape (predictors, chains, rows)."""
        return self.evaluate(x) if self._lookup is None else self._lookup(x)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The same as a call, but always from the model's graph."""
        logp = np.zeros((len(x), self.rows.count))
        slopes = np.zeros((self.basis.shape[1], *logp.shape))
        for part in self._parts:
            terms, *columns = part.evaluate(x)
            logp[:, part.rows] += terms
            for k, column in enumerate(columns, part.predictors.start):
                slopes[k, :, part.rows] = column
        return logp, slopes

    def shift(self, slopes: Array) -> Array:
        """What these slopes add to W g, with shape (chains, d)."""
        return (slopes @ self.basis.swapaxes(0, 1)).sum(axis=0)

    def gradient(self, slopes: Array) -> Array:
        """W g, with shape (chains, d)."""
        return self._offset + self.shift(slopes)

    def jumps(self, x: Array) -> Array:
        """The length of the change in W g as each row goes from one data set to the next.

        It has shape (data sets - 1, rows), and is NaN where either has no density.
        """
        size = max(1, _VALUES_A_BATCH // x.shape[1])
        metric = self.basis @ self.basis.mT
        jumps = []
        for start in range(0, len(x) - 1, size):
            logp, slopes = self(x[start : start + size + 1])
            slopes = np.where(np.isfinite(logp), slopes, np.nan)
            changes = np.diff(slopes, axis=1).transpose(2, 1, 0)
            squares = ((changes @ metric) * changes).sum(axis=2)
            jumps.append(np.sqrt(np.abs(squares)).T)
        return np.concatenate(jumps)
