"""Whole sweeps over a table of the rows, with no call to the model's graph.

A table of continuous values is read with an error, which the kernel corrects for once a block.
"""

import numpy as np
import scipy

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.proposals import typical
from pymc_acss._linalg import TINY
from pymc_acss.steps._loops import FINE, compiled, read_cells, sweep_cells
from pymc_acss.steps._row_terms import RowTerms
from pymc_acss.steps._tables import Table, table_for

_MOST_ERROR = 0.15  # of a reading, in W g and the log density; more would reject many blocks
_ERROR_DRAWS = 32  # data sets enough for a rough size of that error
_LARGEST_ENTRY = 1e30  # finite in single precision, so that differences of entries are too

_REACH = 2.0  # the longest step from a row's median, in typical distances between two draws
_REACH_GROWTH = 0.7  # added for each cell from the median, so that an outlier comes in quickly
_LONGEST_JUMP = 4.5  # in W g; a step that throws it further is all but never accepted

_FEW_SLOPES = 2  # as for a mean and a scale; no more are worth a search for fewer
_NO_SLOPE = 1e-14  # of a row's largest eigenvalue; so little is rounding
_MOST_VISITS = 12  # to one row in a sweep
_TRACE = 1e-6  # a cell with less chance is left out of a row's leverage, which may have no bound


class Cells:
    """Moves on the places of the rows in their table.

    Attributes
    ----------
    exact : bool
        Whether the table has the true density, as for counts.
    error : float
        The standard deviation of its error in W g and the log density, over simulated data.
    """

    def __init__(self, terms: RowTerms, target: Target, table: Table, fresh_share: float) -> None:
        self.exact = table.log_slope is None
        self._place = table.place
        self._value = table.value
        self._log_slope = table.log_slope
        self._fresh_share = fresh_share

        self._entries, basis = _with_fewest_slopes(table.entries, terms.basis)
        if not self.exact:  # half the size stays in cache, and each block corrects the rounding
            self._entries = self._entries.clip(-_LARGEST_ENTRY, _LARGEST_ENTRY).astype(np.float32)
        self._end = table.end
        log_chances = self._entries[..., 0].astype(float)
        if not self.exact:  # the grid's last cell is there only to be read
            log_chances[:, self._end] = -np.inf
        self._cumulative = _distribution_functions(log_chances)
        self._metric = basis @ basis.mT
        # With an effect for each group, a row moves only a few entries of W g.
        rows, predictors, d = basis.shape
        self._basis = scipy.sparse.csr_array(basis.reshape(rows * predictors, d))
        self._offset = target.offset.copy()
        self._reach = np.ascontiguousarray(self._reaches(target.pool))
        self._visits = self._order_of_visits()
        self.error = 0.0
        if not self.exact:
            self._measure_error(terms, target.pool[:_ERROR_DRAWS])

    def _order_of_visits(self) -> Array:
        """A row with more leverage takes as much longer to forget its value, and gets more visits.

        A row trades score mostly with those that are visited next, so the order is random.
        """
        chances = np.diff(self._cumulative, axis=1)[..., None]
        slopes = np.where(chances > _TRACE, self._entries[..., 1:], 0.0)
        slopes -= (chances * slopes).sum(axis=1, keepdims=True)
        leverages = np.vecdot(chances * slopes @ self._metric, slopes).sum(axis=1)
        counts = (leverages / max(leverages.mean(), TINY)).round().clip(1, _MOST_VISITS)
        visits = np.arange(len(counts), dtype=np.uint32).repeat(counts.astype(int))
        return np.random.default_rng(0).permutation(visits)

    def _reaches(self, pool: Array) -> Array:
        """From each cell: the longest step, in grains, and its log. The shape is (rows, cells, 2).

        It is shorter where the score is steep, or an outlier could never come in.
        """
        rows = len(self._entries)
        cells = self._end if self.exact else self._end + 1
        if cells <= 2:  # binary rows flip, and read no reach
            return np.ones((rows, 1, 2), np.float32)
        spread = typical(np.diff(self._place(pool).clip(max=self._end), axis=0))
        changes = np.gradient(self._entries[:, :cells, 1:], axis=1)
        jump_a_cell = np.sqrt(np.abs(np.vecdot(changes @ self._metric, changes)))
        median = (self._cumulative[:, 1:] < 0.5).sum(axis=1)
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
        self._offset -= gaps.mean(axis=0)[:-1]
        self.error = float(np.sqrt(gaps.var(axis=0).sum()))

    def holds(self, x: Array) -> Array:
        """For each data set, whether all its values are on the table."""
        places = self._place(x)
        return (places.min(axis=1) >= 0) & (places.max(axis=1) < self._entries.shape[1])

    def _totals(self, places: Array) -> tuple[Array, Array]:
        """For places of shape (rows, chains): the table's log density, and W g as (d, chains)."""
        rows, _, layers = self._entries.shape
        chains = places.shape[1]
        readings = np.empty((rows, layers, chains))
        compiled(read_cells)(places, self._entries, readings)
        slopes = readings[:, 1:].reshape(rows * (layers - 1), chains)
        return readings[:, 0].sum(axis=0), self._basis.T @ slopes + self._offset[:, None]

    def _read(self, x: Array) -> tuple[Array, Array]:
        """The log density and W g, as a table of continuous values has them."""
        assert self._log_slope is not None
        logp, gradient = self._totals(self._place(x).T.copy())
        return logp - self._log_slope(x).sum(axis=1), gradient.T

    def log_density(self, x: Array) -> Array:
        """The density that the sweeps keep. NaN for a data set that the table does not hold."""
        held = self.holds(x)
        logp, gradient = self._read(x[held])
        found = np.full(len(x), np.nan)
        found[held] = logp - 0.5 * np.square(gradient).sum(axis=1)
        return found

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        """As `Moves.run`, for data sets that the table holds.

        Each chain tosses a coin to go forwards or backwards, and that makes the whole reversible.
        """
        start = self._place(x)
        end = np.empty(x.shape)
        accepted = np.empty(len(x))
        goes_back = rng.random(len(x)) < 0.5
        for chains, visits in [(~goes_back, self._visits), (goes_back, self._visits[::-1].copy())]:
            places = start[chains].T.copy()
            accepted[chains] = self._sweep(places, steps, visits, rng)
            end[chains] = places.T
        new = self._value(end)
        if not self.exact:  # the way to a place and back would round a value that never moved
            new = np.where(end == start, x, new)
        return new, accepted / (steps * len(self._visits))

    def _sweep(self, places: Array, steps: int, visits: Array, rng: Rng) -> Array:
        """Move `places` in place, and return the number of moves that each chain accepted."""
        chains = places.shape[1]
        accepted = np.zeros(chains)
        if not chains:
            return accepted
        gradient = np.ascontiguousarray(self._totals(places)[1])
        basis = self._basis
        sparse = (basis.indptr.astype(np.uint32), basis.indices.astype(np.uint32), basis.data)
        for _ in range(steps):
            compiled(sweep_cells)(
                places,
                gradient,
                visits,
                rng.random(chains) < self._fresh_share,
                rng.random((len(visits), chains)),
                rng.standard_exponential((len(visits), chains)),
                self._entries,
                self._cumulative,
                self._reach,
                sparse,
                self._metric,
                self._end,
                not self.exact,
                accepted,
            )
        return accepted


def _with_fewest_slopes(entries: Array, basis: Array) -> tuple[Array, Array]:
    """The same shares of W g, from only as many slopes as a row's values can move apart.

    A model whose predictors cannot be read off its graph has a slope for every score.
    """
    if basis.shape[1] > _FEW_SLOPES:
        lengths = np.maximum(np.linalg.norm(basis, axis=2, keepdims=True), TINY)
        slopes = entries[..., 1:] * lengths.mT  # in units of W g
        # Each cell counts alike, or the far tails would hide what the others need.
        unit = slopes / np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), TINY)
        sizes, directions = np.linalg.eigh(unit.mT @ unit)
        rank = (sizes > _NO_SLOPE * sizes[:, -1:]).sum(axis=1).max()
        if 0 < rank < basis.shape[1]:
            kept = directions[..., -rank:]
            entries = np.concatenate([entries[..., :1], slopes @ kept], axis=2)
            basis = kept.mT @ (basis / lengths)
    return np.ascontiguousarray(entries), basis


def _distribution_functions(logp: Array) -> Array:
    """From 0 to 1, for log masses of shape (rows, cells) that are known up to a row's constant."""
    cumulative = np.exp(logp - logp.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.pad(cumulative / cumulative[:, -1:], [(0, 0), (1, 0)])


def cells_for(target: Target, terms: RowTerms, fresh_share: float) -> Cells | None:
    """Sweeps over a table, if one is accurate enough and holds every simulated data set."""
    table = table_for(target, terms)
    if table is None:
        return None
    cells = Cells(terms, target, table, fresh_share)
    usable = cells.error < _MOST_ERROR and cells.holds(target.pool).all()
    return cells if usable else None
