"""Whole sweeps over a table of the rows, with no call to the model's graph.

A table of continuous values is read with an error, which the kernel corrects for once a block.
"""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.proposals import typical
from pymc_acss.steps._lanes import in_lanes
from pymc_acss.steps._loops import FINE, compiled, sweep_cells
from pymc_acss.steps._row_terms import RowTerms
from pymc_acss.steps._tables import Table, table_for

_MOST_ERROR = 0.15  # of a reading, in W g and the log density; more would reject many blocks
_ERROR_DRAWS = 32  # data sets enough for a rough size of that error
_LARGEST_ENTRY = 1e30  # finite in single precision, so that differences of entries are too

_REACH = 2.0  # the longest step from a row's median, in typical distances between two draws
_REACH_GROWTH = 0.7  # added for each cell from the median, so that an outlier comes in quickly
_LONGEST_JUMP = 4.5  # in W g; a step that throws it further is all but never accepted
_SEEDS = 2**64  # the states of the loops' generator


class Cells:
    """Moves on the places of the rows in their table. Inside, the rows are in `_order`.

    Attributes
    ----------
    exact : bool
        Whether the table has the true density, as for counts.
    error : float
        The standard deviation of its error in W g and the log density, over simulated data.
    """

    def __init__(self, terms: RowTerms, target: Target, table: Table, fresh_share: float) -> None:
        rows, cells, _ = table.entries.shape
        self.exact = table.log_slope is None
        self._place = table.place
        self._value = table.value
        self._log_slope = table.log_slope
        self._fresh_share = fresh_share
        self._size = target.size

        # The rows of a stretch trade score mostly with each other, so they are drawn at random.
        self._order = np.random.default_rng(0).permutation(rows)
        self._back = np.argsort(self._order)
        self._entries = np.ascontiguousarray(table.entries[self._order])
        if not self.exact:  # half the size stays in cache, and each block corrects the rounding
            self._entries = self._entries.clip(-_LARGEST_ENTRY, _LARGEST_ENTRY).astype(np.float32)
        self._end = cells if self.exact else cells - 1  # all places lie below it
        self._cumulative = _distribution_functions(self._entries[:, : self._end, 0])
        self._basis = in_lanes(terms.basis[self._order])

        # The totals of `sweep_cells` before any row is added.
        self._offset = np.append(in_lanes(target.offset), [0.0, 0.0])
        self._reach = np.ascontiguousarray(self._reaches(terms, target.pool))
        self.error = 0.0
        if not self.exact:
            self._measure_error(terms, target.pool[:_ERROR_DRAWS])

    def _reaches(self, terms: RowTerms, pool: Array) -> Array:
        """From each cell: the longest step, in grains, and its log. The shape is (rows, cells, 2).

        It is shorter where the score is steep, or an outlier could never come in.
        """
        rows, cells, _ = self._entries.shape
        if cells <= 2:  # binary rows flip, and read no reach
            return np.ones((rows, 1, 2), np.float32)
        spread = typical(np.diff(self._place(pool), axis=0))[self._order]
        changes = np.gradient(self._entries[..., 1:], axis=1)
        metric = (terms.basis @ terms.basis.mT)[self._order]
        jump_a_cell = np.sqrt(np.abs(np.vecdot(changes @ metric, changes)))
        median = (self._cumulative < 0.5).sum(axis=1)
        distance = np.abs(np.arange(cells) - median[:, None])
        longest = np.minimum(
            _REACH * spread[:, None] + _REACH_GROWTH * distance, _LONGEST_JUMP / jump_a_cell
        )
        grain = 1 if self.exact else FINE
        grains = np.ceil(np.maximum(longest / grain, 1))
        return np.stack([grains, np.log(grains)], axis=-1).astype(np.float32)

    def _measure_error(self, terms: RowTerms, pool: Array) -> None:
        """Set `error`, and take the table's mean error in W g out of the offset."""
        pool = pool[self.holds(pool)]
        if not pool.size:
            return
        logp, slopes = terms.evaluate(pool)
        read_logp, read_gradient = self._read(pool)
        gaps = np.column_stack(
            [read_gradient - terms.gradient(slopes), read_logp - logp.sum(axis=1)]
        )
        self._offset[: self._size] -= gaps.mean(axis=0)[:-1]
        self.error = float(np.sqrt(gaps.var(axis=0).sum()))

    def holds(self, x: Array) -> Array:
        """For each data set, whether all its values are on the table."""
        places = self._place(x)
        return (places.min(axis=1) >= 0) & (places.max(axis=1) < self._end)

    def _sweep(self, places: Array, sweeps: int, seeds: Array) -> Array:
        """Move `places` in place, and return the totals of `sweep_cells`."""
        totals = np.tile(self._offset, (len(places), 1))
        arrays = (places, totals, self._entries, self._cumulative, self._basis, self._reach)
        settings = (sweeps, self._fresh_share, not self.exact, seeds)
        compiled(sweep_cells)(*arrays, *settings)
        return totals

    def _read(self, x: Array) -> tuple[Array, Array]:
        """The log density and W g, as a table of continuous values has them."""
        assert self._log_slope is not None
        places = self._place(x).take(self._order, axis=1)
        totals = self._sweep(places, sweeps=0, seeds=np.zeros(len(x), np.uint64))
        logp = totals[:, -2] - self._log_slope(x).sum(axis=1)
        return logp, totals[:, : self._size]

    def log_density(self, x: Array) -> Array:
        """The density that the sweeps keep. NaN for a data set that the table does not hold."""
        held = self.holds(x)
        logp, gradient = self._read(x[held])
        found = np.full(len(x), np.nan)
        found[held] = logp - 0.5 * np.square(gradient).sum(axis=1)
        return found

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        """As `Moves.run`, for data sets that the table holds."""
        start = self._place(x)
        places = start.take(self._order, axis=1)
        seeds = rng.integers(_SEEDS, size=len(x), dtype=np.uint64)
        accepted = self._sweep(places, steps, seeds)[:, -1]
        places = places.take(self._back, axis=1)
        new = self._value(places)
        if not self.exact:  # the way to a place and back would round a value that never moved
            new = np.where(places == start, x, new)
        return new, accepted / (steps * x.shape[1])


def _distribution_functions(logp: Array) -> Array:
    """From log masses of shape (rows, cells), each known up to its row's constant."""
    logp = logp.astype(float)
    cumulative = np.exp(logp - logp.max(axis=1, keepdims=True)).cumsum(axis=1)
    return cumulative / cumulative[:, -1:]


def cells_for(target: Target, terms: RowTerms, fresh_share: float) -> Cells | None:
    """Sweeps over a table, if one is accurate enough and holds every simulated data set."""
    table = table_for(target, terms)
    if table is None:
        return None
    cells = Cells(terms, target, table, fresh_share)
    usable = cells.error < _MOST_ERROR and cells.holds(target.pool).all()
    return cells if usable else None
