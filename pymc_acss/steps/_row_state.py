"""Each row's log density and its share of W g, for moves that change rows."""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._guards import limits

_TABLE_SIZE = 2**17


class RowTerms:
    def __init__(self, target: Target, step: str) -> None:
        likelihood, self.rows = target.likelihood, target.pilot.rows
        if self.rows.spans is None:
            raise UnsupportedModelError(
                f"step={step} needs independent rows, and the values of "
                f"{likelihood.variables[0].name!r} depend on each other. Use step=None."
            )
        self._offset = target.offset
        self._parts, used = [], np.zeros(self.rows.count, dtype=int)
        bases = []
        for part, span in zip(likelihood.parts, self.rows.spans, strict=True):
            evaluate, basis = part.row_scores(target.whole_theta, target.score_map)
            first = int(used[span.start])
            used[span] += basis.shape[1]
            self._parts.append((evaluate, span, first))
            bases.append((span, slice(first, first + basis.shape[1]), basis))
        size = self.rows.count * used.max() * (2 * target.size + used.max())
        limits.require_memory(size, f"The scores of the rows of {likelihood.variables[0].name!r}")
        self.basis = np.zeros((self.rows.count, used.max(), target.size))
        for span, predictors, basis in bases:
            self.basis[span, predictors] = basis
        self._table: Array | None = None

    def tabulate(self, target: Target) -> None:
        """Counts repeat, and their special functions are slow, so look them up where that fits."""
        likelihood, values = target.likelihood, int(min(1.5 * target.pool.max(), _TABLE_SIZE)) + 1
        counts = self.rows.width == 1 and all(v.discrete for v in likelihood.variables)
        if counts and values > 4 and values * likelihood.size <= _TABLE_SIZE:
            grid = np.repeat(np.arange(values, dtype=float)[:, None], likelihood.size, axis=1)
            logp, slopes = self.evaluate(grid)
            self._table = np.concatenate([logp[None], slopes])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Log densities of shape (chains, rows), and slopes of shape (predictors, chains, rows)."""
        if self._table is None:
            return self.evaluate(x)
        depth, values, n = self._table.shape
        cells = x.astype(np.intp) * n + np.arange(n)
        found = self._table.reshape(depth, -1).take(cells, axis=1, mode="clip")
        if (beyond := (x.min(axis=1) < 0) | (x.max(axis=1) >= values)).any():
            found[0, beyond], found[1:, beyond] = self.evaluate(x[beyond])
        return found[0], found[1:]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        logp = np.zeros((len(x), self.rows.count))
        slopes = np.zeros((self.basis.shape[1], *logp.shape))
        for evaluate, span, first in self._parts:
            terms, *columns = evaluate(x)
            logp[:, span] += terms
            for k, column in enumerate(columns, first):
                slopes[k, :, span] = column
        return logp, slopes

    def padded_basis(self, order: Array) -> Array:
        """With its rows in this order. Padded, so that models of about one size share a loop."""
        return np.pad(self.basis[order], [(0, 0), (0, 0), (0, -self.basis.shape[2] % 4)])

    def shift(self, slopes: Array) -> Array:
        return (slopes @ self.basis.swapaxes(0, 1)).sum(axis=0)

    def gradient(self, slopes: Array) -> Array:
        return self._offset + self.shift(slopes)

    def jumps(self, x: Array) -> Array:
        """The length of the change in W g as each row goes from one data set to the next."""
        size, metric, jumps = max(1, 2**18 // x.shape[1]), self.basis @ self.basis.mT, []
        for start in range(0, len(x) - 1, size):
            logp, slopes = self(x[start : start + size + 1])
            changes = np.diff(slopes + 0 * logp, axis=1).transpose(2, 1, 0)
            jumps.append(np.sqrt(np.abs(((changes @ metric) * changes).sum(axis=2))).T)
        return np.concatenate(jumps)
