"""Tables of the law of independent counts. θ is fixed, so one table serves all data sets.

`CountGrid.tabulate` makes every table. It is kept in one of three forms: `whole_law` for sweeps
that never leave the table, `CountLookup` for those that may, and `CountTable` for residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_acss._base import Array
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import Pilot

# From data sets: log densities of shape (data sets, rows), and their slopes in each predictor,
# of shape (predictors, data sets, rows).
Evaluate = Callable[[Array], tuple[Array, Array]]

_LEFT_OUT = 1e-10  # the mass of a row that may lie off its table: too little for a test to meet
_MOST_MASS = 1 + 1e-6  # more than rounding explains, so the logp is not that of counts

# How far a grid starts below a row's least simulated count: in its ranges, and then in counts.
_CDF_MARGIN = (2, 8)
_SWEEP_MARGIN = (3, 10)  # wider, as a kernel has fewer simulated data sets to go by

_SPARE_COUNTS = 8  # tried past the largest simulated count, as a short range hides its tail
_MOST_SWEEP_COUNTS = 4096  # a row; the search for the end of a heavy tail stops here

_LOOKUP_ENTRIES = 2**17  # few enough to stay in cache
_LOOKUP_HEADROOM = 1.5  # times the largest simulated count, as copies pass it now and then
_FEW_COUNTS = 4  # with no more than these, as for binary data, a lookup is not worth making

_MOST_CDF_SPAN = 500  # counts a row; past it, ranks among simulated data are cheaper
_MOST_CDF_ENTRIES = 10**8  # 800 MB of floats; half as many may be kept
_CDF_BLOCK_ENTRIES = 2**16  # evaluated at once: enough to hide Python's overhead
_TAIL_SPANS = 8  # a tail that outlasts this many times the simulated span is too heavy...
_TAIL_COUNTS = 30  # ...with these counts more, for rows whose span is tiny


def rows_are_counts(pilot: Pilot) -> bool:
    """Whether each independent row is one discrete value."""
    discrete = all(variable.discrete for variable in pilot.likelihood.variables)
    return discrete and pilot.rows.width == 1


def least_count(pool: Array) -> float:
    """0, unless the simulated data show that values can be negative."""
    return 0.0 if pool.min() >= 0 else -np.inf


@dataclass(frozen=True, eq=False)
class CountGrid:
    """Cell k of row i stands for the count `low[i] + k`."""

    low: Array
    span: int  # the number of cells that it takes to hold every simulated count

    @classmethod
    def around(cls, pool: Array, margin: tuple[int, int]) -> "CountGrid":
        """The grid that starts a margin below each row of `pool`, of shape (data sets, rows)."""
        ranges, counts = margin
        least = pool.min(axis=0)
        most = pool.max(axis=0)
        low = np.maximum(least - ranges * (most - least) - counts, least_count(least))
        return cls(low, int((most - low).max()) + 1)

    def tabulate(self, evaluate: Evaluate, start: int, stop: int) -> Array:
        """The log density and then its slopes, with shape (1 + predictors, stop - start, rows)."""
        pieces = []
        for cells in batches_of(np.arange(start, stop, dtype=float), len(self.low)):
            logp, slopes = evaluate(self.low + cells[:, None])
            pieces.append(np.concatenate([logp[None], slopes]))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


def by_row(logp: Array, slopes: Array) -> Array:
    """What an `Evaluate` gives for each cell, with shape (rows, cells, 1 + predictors).

    A cell with any number that is not finite gets no mass, so that no move ends on it.
    """
    usable = np.isfinite(logp + slopes.sum(axis=0))
    table = np.empty((*logp.T.shape, 1 + len(slopes)))
    table[..., 0] = np.where(usable, logp, -np.inf).T
    table[..., 1:] = finite(slopes).T
    return table


def whole_law(evaluate: Evaluate, pool: Array, most_cells: int) -> tuple[CountGrid, Array] | None:
    """A grid, and a table `by_row` that holds all but a trace of each row's mass.

    None if that takes more than `most_cells` a row.
    """
    grid = CountGrid.around(pool, _SWEEP_MARGIN)
    may_be_binary = grid.span <= 2
    cells = 2 if may_be_binary else 2 * grid.span + _SPARE_COUNTS
    while cells <= min(most_cells, _MOST_SWEEP_COUNTS):
        layers = grid.tabulate(evaluate, 0, cells)
        table = by_row(layers[0], layers[1:])
        mass = np.exp(table[..., 0]).sum(axis=1)
        if (np.abs(mass - 1) < _LEFT_OUT).all():
            return grid, table
        cells = 2 * cells + _SPARE_COUNTS
    return None


class CountLookup:
    """An `Evaluate` that reads the usual counts from a table, and passes on the others."""

    def __init__(self, evaluate: Evaluate, grid: CountGrid) -> None:
        """The grid must start at 0 in every row."""
        self._evaluate = evaluate
        self._table = grid.tabulate(evaluate, 0, grid.span)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        depth, cells, rows = self._table.shape
        index = x.astype(np.intp) * rows + np.arange(rows)
        found = self._table.reshape(depth, -1).take(index, axis=1, mode="clip")
        logp = found[0]
        slopes = found[1:]
        beyond = (x.min(axis=1) < 0) | (x.max(axis=1) >= cells)
        if beyond.any():
            logp[beyond], slopes[:, beyond] = self._evaluate(x[beyond])
        return logp, slopes


def with_lookup(evaluate: Evaluate, pool: Array) -> Evaluate:
    """Counts repeat, and their special functions are slow, so look them up where that fits."""
    rows = pool.shape[1]
    cells = int(min(_LOOKUP_HEADROOM * pool.max(), _LOOKUP_ENTRIES)) + 1
    if cells <= _FEW_COUNTS or cells * rows > _LOOKUP_ENTRIES:
        return evaluate
    return CountLookup(evaluate, CountGrid(np.zeros(rows), cells))


class CountTable:
    """Each row's distribution function, `mean` and `variance`.

    Parameters
    ----------
    low : array of shape (rows,)
        The count in each row's first cell.
    lengths : array of shape (rows,)
        The number of cells that each row has.
    layers : list of arrays
        Entry k has the distribution function at cell k, for the rows that are that long.
        The list is emptied, to free its memory.
    moments : array of shape (2, rows)
        The mean of the cell's number, and of its square.
    """

    def __init__(self, low: Array, lengths: Array, layers: list[Array], moments: Array) -> None:
        self.mean = low + moments[0]
        self.variance = np.maximum(moments[1] - moments[0] ** 2, 0)
        # Rows lie end to end. Each reads 0, its distribution function, and 1, so that a value
        # outside it falls on an end.
        self._ends = np.cumsum(lengths + 2) - 1
        self._starts = self._ends - lengths - 1
        self._shift = self._starts + 1.0 - low
        self._cdf = np.zeros(self._ends[-1] + 1)
        self._cdf[self._ends] = 1.0
        while layers:
            length = len(layers)
            layer = layers.pop()
            self._cdf[self._starts[lengths >= length] + length] = layer

    def steps(self, x: Array) -> tuple[Array, Array]:
        """The distribution function at each value of x, and its step there."""
        cells = (x + self._shift).astype(np.intp)
        np.maximum(cells, self._starts, out=cells)
        np.minimum(cells, self._ends, out=cells)
        upper = self._cdf.take(cells)
        cells -= 1
        return upper, np.maximum(upper - self._cdf.take(cells), 0.0)


def count_table(pilot: Pilot, theta: Array, pool: Array) -> CountTable | None:
    """The law of each row at θ, given data simulated there.

    None unless the rows are counts with a logp, and their table is of a size to keep.
    """
    if not (rows_are_counts(pilot) and pilot.likelihood.has_logp):
        return None
    grid = CountGrid.around(pool, _CDF_MARGIN)
    if grid.span > _MOST_CDF_SPAN or grid.span * len(grid.low) > _MOST_CDF_ENTRIES:
        return None
    return _accumulate(grid, _log_masses(pilot.likelihood, theta))


def _log_masses(likelihood: Likelihood, theta: Array) -> Evaluate:
    """An `Evaluate` with no slopes."""
    tapes = [tape.bind(theta=theta[None, None]) for tape in likelihood.tapes]

    def evaluate(x: Array) -> tuple[Array, Array]:
        logp = np.hstack([tape(x=x[:, None])[0][:, 0] for tape in tapes])
        return logp, np.empty((0, *logp.shape))

    return evaluate


def _accumulate(grid: CountGrid, evaluate: Evaluate) -> CountTable | None:
    """Add up the masses, a block of cells at a time, until every row has all but a trace."""
    rows = len(grid.low)
    cdf = np.zeros(rows)
    moments = np.zeros((2, rows))
    lengths = np.zeros(rows, dtype=np.intp)
    layers: list[Array] = []
    block = int(np.clip(_CDF_BLOCK_ENTRIES // rows, 1, grid.span + _SPARE_COUNTS))
    for start in range(0, _TAIL_SPANS * grid.span + _TAIL_COUNTS, block):
        masses = np.nan_to_num(np.exp(grid.tabulate(evaluate, start, start + block)[0]))
        cells = np.arange(start, start + block, dtype=float)
        moments += np.stack([cells, cells**2]) @ masses
        for mass in masses:
            unfinished = cdf < 1 - _LEFT_OUT
            lengths += unfinished
            cdf += mass
            layers.append(cdf[unfinished])
        if cdf.min() >= 1 - _LEFT_OUT:
            is_a_law = cdf.max() < _MOST_MASS
            return CountTable(grid.low, lengths, layers, moments) if is_a_law else None
        if lengths.sum() > _MOST_CDF_ENTRIES // 2:
            break
    return None
