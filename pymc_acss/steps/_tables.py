"""Tables of each row's log density and slopes, for rows of one value each.

A table of counts is exact. One of continuous values is read between its cells. After those come
any point masses, as under censoring. A table must hold all but a trace of each row's mass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array
from pymc_acss._likelihood.atoms import atoms
from pymc_acss._likelihood.counts import by_row, rows_are_counts, whole_law
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._likelihood.proposals import Link, link_for, middle, stride_of, typical
from pymc_acss.steps._row_terms import RowTerms

_MOST_ENTRIES = 2**23  # 64 MB; a continuous table may have half as many
_CELLS = 256  # a continuous row; more would be read with less error, but leave the cache sooner
_COARSE_CELLS = 65  # a first pass only has to find where each row's mass ends
_SQUEEZE = 4.0  # typical distances from the centre that fill the middle half of (-1, 1)
_END = 0.999  # of the first pass, in (-1, 1): 4,000 typical distances from the centre
_FALL = 28.0  # in the log density; e⁻²⁸ is under 10⁻¹², so only a trace lies beyond
_INSIDE = 1e-9  # in (-1, 1): a grid that ends at a censoring bound stops this far short of it
_MASS_ERROR = 3e-4  # more than a sum over the cells is off by, for a smooth density


class Table(NamedTuple):
    """Each row's cells, and the maps between its values and places among them.

    A place is a cell's number, with a fraction for a value between two cells.
    """

    entries: Array  # of shape (rows, cells, 1 + predictors): the log density, and then the slopes
    place: Callable[[Array], Array]
    value: Callable[[Array], Array]
    # Of the value in the place, up to a constant. It is part of the log density. None for counts.
    log_slope: Callable[[Array], Array] | None
    end: int  # the places of counts and of continuous values lie below this, and atoms above


def table_for(target: Target, terms: RowTerms) -> Table | None:
    """A table, if the rows are all counts or all continuous, and one of a fair size holds them."""
    variables = target.likelihood.variables
    if rows_are_counts(target.pilot):
        has_gaps = any(stride_of(v, target.pool[:, v.span]) > 1 for v in variables)
        return None if has_gaps else _of_counts(target, terms)
    if terms.rows.width == 1 and len(variables) == 1:
        return _of_continuous(target, terms)
    return None


def _entries_a_cell(terms: RowTerms) -> int:
    """Over all rows."""
    rows, predictors, _ = terms.basis.shape
    return rows * (1 + predictors)


def _of_counts(target: Target, terms: RowTerms) -> Table | None:
    found = whole_law(terms.evaluate, target.pool, _MOST_ENTRIES // _entries_a_cell(terms))
    if found is None:
        return None
    grid, entries = found
    return Table(
        entries, lambda x: x - grid.low, lambda place: place + grid.low, None, entries.shape[1]
    )


@dataclass(frozen=True, eq=False)
class _SqueezedGrid:
    """Even cells on a line that is squeezed into (-1, 1), so that they are finest in the middle."""

    link: Link
    centre: Array  # of each row, on the link's scale
    spread: Array
    low: Array | float  # the first cell, in (-1, 1)
    width: Array | float  # from one cell to the next

    def _standard(self, x: Array) -> Array:
        return (self.link.forward(x) - self.centre) / self.spread

    def squeezed(self, x: Array) -> Array:
        z = self._standard(x)
        return z / (1 + np.abs(z))

    def place(self, x: Array) -> Array:
        return (self.squeezed(x) - self.low) / self.width

    def value(self, place: Array) -> Array:
        squeezed = self.low + self.width * place
        return self.link.inverse(self.centre + self.spread * squeezed / (1 - np.abs(squeezed)))

    def log_slope(self, x: Array) -> Array:
        return 2 * np.log1p(np.abs(self._standard(x))) + self.link.log_slope(x)

    def tabulate(self, terms: RowTerms, cells: int) -> Array:
        rows, predictors, _ = terms.basis.shape
        entries = np.empty((rows, cells, 1 + predictors))
        for places in batches_of(np.arange(cells), rows):
            x = self.value(places[:, None])
            logp, slopes = terms.evaluate(x)
            entries[:, places] = by_row(logp + self.log_slope(x), slopes)
        return entries


@dataclass(frozen=True, eq=False)
class _WithAtoms:
    """The grid's cells, and then a cell for each point mass."""

    grid: _SqueezedGrid
    atoms: list[Array]

    def place(self, x: Array) -> Array:
        places = self.grid.place(x)
        places[places >= _CELLS - 1] = np.nan  # off the grid, and not to be taken for an atom
        for cell, atom in enumerate(self.atoms, _CELLS):
            places[x == atom] = cell
        return places

    def value(self, place: Array) -> Array:
        x = self.grid.value(place)
        for cell, atom in enumerate(self.atoms, _CELLS):
            x = np.where(place == cell, atom, x)
        return x

    def log_slope(self, x: Array) -> Array:
        """An atom gets the constant that the grid leaves out, so that all cells weigh alike."""
        slopes = self.grid.log_slope(x)
        for atom in self.atoms:
            slopes = np.where(x == atom, -np.log(self.grid.spread * self.grid.width), slopes)
        return slopes

    def tabulate(self, terms: RowTerms) -> Array:
        entries = self.grid.tabulate(terms, _CELLS)
        if not self.atoms:
            return entries
        # A last, empty cell lets an atom be read as any other place is.
        x = np.array([*self.atoms, np.full(len(entries), np.nan)])
        logp, slopes = terms.evaluate(x)
        logp = np.where(np.isfinite(x), logp + self.log_slope(x), -np.inf)
        return np.hstack([entries, by_row(logp, slopes)])


def _of_continuous(target: Target, terms: RowTerms) -> Table | None:
    if _CELLS * _entries_a_cell(terms) > _MOST_ENTRIES // 2:
        return None
    masses = atoms(target.likelihood, target.whole_theta, target.pool)[0]
    grid = _grid_over_the_mass(target, terms, masses)
    if grid is None:
        return None
    cells = _WithAtoms(grid, masses)
    entries = cells.tabulate(terms)
    logp = entries[..., 0]
    # The first pass may have stepped over a narrow mode far from the rest.
    in_cells = np.exp(logp).sum(axis=1) - np.exp(logp[:, [0, _CELLS - 1]]).sum(axis=1) / 2
    is_whole = np.abs(in_cells * grid.spread * grid.width - 1) < _MASS_ERROR
    if not is_whole.all() or _ends_abruptly(logp[:, :_CELLS]):
        return None
    return Table(entries, cells.place, cells.value, cells.log_slope, _CELLS - 1)


def _grid_over_the_mass(
    target: Target, terms: RowTerms, masses: list[Array]
) -> _SqueezedGrid | None:
    """A grid that ends where each row's density has fallen away, or at an atom that bounds it.

    None if a tail is too heavy.
    """
    link = link_for(target.likelihood, 0, target.whole_theta, target.pool)
    linked = link.forward(target.pool)
    spread = _SQUEEZE * typical(np.diff(linked, axis=0))
    step = 2 * _END / (_COARSE_CELLS - 1)
    coarse = _SqueezedGrid(link, middle(linked), spread, -_END, step)
    logp = coarse.tabulate(terms, _COARSE_CELLS)[..., 0]
    matters = logp > logp.max(axis=1, keepdims=True) - _FALL
    if matters[:, [0, -1]].any() or not matters.any(axis=1).all():
        return None
    before = matters.argmax(axis=1) - 1
    after = _COARSE_CELLS - matters[:, ::-1].argmax(axis=1)
    low = before * step - _END
    high = after * step - _END
    rows = np.arange(len(logp))
    for bound in map(coarse.squeezed, masses):
        starts_here = np.isinf(logp[rows, before]) & (np.abs(bound - low) < step + _INSIDE)
        ends_here = np.isinf(logp[rows, after]) & (np.abs(bound - high) < step + _INSIDE)
        low = np.where(starts_here, bound + _INSIDE, low)
        high = np.where(ends_here, bound - _INSIDE, high)
    return replace(coarse, low=low, width=(high - low) / (_CELLS - 1))


def _ends_abruptly(logp: Array) -> bool:
    """Whether a cell that matters lies beside one with no density, as in a truncated law.

    The table cannot be read between two such cells.
    """
    logp = logp - logp.max(axis=1, keepdims=True)
    at_an_edge = np.isinf(logp[:, 1:]) != np.isinf(logp[:, :-1])
    matters = np.maximum(logp[:, 1:], logp[:, :-1]) > -_FALL
    return bool((at_an_edge & matters).any())
