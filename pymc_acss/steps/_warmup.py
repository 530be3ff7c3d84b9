"""`sweep_cells` in NumPy, for a first call that would end before the loop could be compiled.

Both use the same random numbers, and give the same copies. This one takes a single stretch.
"""

import numpy as np

from pymc_acss._base import Array
from pymc_acss.steps._loops import FINE, GAP, HALF_WORD, MULTIPLIERS, RESOLUTION, SHIFTS, STRETCH

_MOST_WORK = 12_000_000  # visits to rows that take about as long as compiling
_VISITS_A_STEP = 100  # what NumPy's overhead is worth
_sizes_seen: set[tuple[int, ...]] = set()


class Budget:
    """For the first kernel of each size in a process. A second one is a sign of more to come."""

    def __init__(self, rows: int, sizes: tuple[int, ...]) -> None:
        is_first = sizes not in _sizes_seen
        _sizes_seen.add(sizes)
        self._rows = rows
        self._left = _MOST_WORK if is_first and rows <= STRETCH else 0

    def covers(self, chains: int, sweeps: int) -> bool:
        """Charge these sweeps to the budget, and say whether any of it is left."""
        self._left -= (chains + _VISITS_A_STEP) * self._rows * sweeps
        return self._left > 0


def sweep_cells(
    places: Array,
    totals: Array,
    table: Array,
    cumulative: Array,
    basis: Array,
    reach: Array,
    sweeps: int,
    fresh_share: float,
    between: bool,
    seeds: Array,
) -> None:
    """See `_loops.sweep_cells`. All chains move together."""
    rows, cells, _ = table.shape
    end = cells - 1 if between else cells
    table = table.astype(float, copy=False)
    reach = reach.astype(float)

    start = _read(table, places, between)
    size = rows * basis.shape[1]
    slopes = start[..., 1:].reshape(len(places), size)
    totals[:, :-2] += slopes @ basis.reshape(size, basis.shape[2])
    totals[:, -2] += start[..., 0].sum(axis=1)
    gradient = totals[:, :-2].copy()

    state = seeds[:, None]
    for _ in range(sweeps):
        # One word for the sweep, and two for each row: to accept and shuffle, and to propose.
        states = state + np.uint64(GAP) * np.arange(1, 2 * rows + 2, dtype=np.uint64)
        state = states[:, -1:]
        low, high = _uniforms(states)
        fresh = low[:, 0] < fresh_share
        allowed = -np.log(low[:, 1::2])

        new, hastings = _nearby(places, reach, cells, FINE if between else 1.0, low[:, 2::2])
        new[fresh], hastings[fresh] = _fresh(places[fresh], table, cumulative, low[fresh, 2::2])
        if between:
            new[fresh] += high[fresh, 2::2]
        allowed += hastings

        inside = (new >= 0) & (new < end)
        before = _read(table, places, between)
        changes = _read(table, np.where(inside, new, places), between) - before
        shifts = (changes[..., 1:].swapaxes(0, 1) @ basis).swapaxes(0, 1)
        allowed += np.where(inside, changes[..., 0] - 0.5 * np.vecdot(shifts, shifts), -np.inf)

        taken = _decide(_shuffled(high[:, 1::2]), shifts, allowed, gradient)
        np.copyto(places, new, where=taken)
        totals[:, -1] += taken.sum(axis=1)


def _uniforms(state: Array) -> tuple[Array, Array]:
    """From the low and the high half of the word that SplitMix64 makes of each state."""
    word = (state ^ (state >> SHIFTS[0])) * np.uint64(MULTIPLIERS[0])
    word = (word ^ (word >> SHIFTS[1])) * np.uint64(MULTIPLIERS[1])
    word ^= word >> SHIFTS[2]
    low = word & (2**HALF_WORD - 1)
    high = word >> HALF_WORD
    return (low + 0.5) * RESOLUTION, (high + 0.5) * RESOLUTION


def _read(table: Array, places: Array, between: bool) -> Array:
    """The table at places of shape (chains, rows), with shape (chains, rows, 1 + predictors)."""
    rows, cells, depth = table.shape
    flat = table.reshape(-1, depth)
    index = np.arange(rows) * cells + places.astype(int)
    value = flat.take(index, axis=0)
    if between:
        value += (places % 1)[..., None] * (flat.take(index + 1, axis=0) - value)
    return value


def _nearby(
    places: Array, reach: Array, cells: int, grain: float, uniforms: Array
) -> tuple[Array, Array]:
    """New places, which may be off the table, and their log Hastings ratios."""
    if cells <= 2:
        return 1 - places, np.zeros(places.shape)
    rows = np.arange(places.shape[1])
    size = 2 * uniforms - 1
    here = reach[rows, places.astype(int)]
    move = np.ceil(here[..., 0] * np.abs(size))
    new = places + np.copysign(move * grain, size)
    there = reach[rows, new.astype(int).clip(0, cells - 1)]
    can_return = move <= there[..., 0]
    return new, np.where(can_return, here[..., 1] - there[..., 1], -np.inf)


def _fresh(places: Array, table: Array, cumulative: Array, uniforms: Array) -> tuple[Array, Array]:
    """Cells drawn from each row's own law, and their log Hastings ratios."""
    rows = np.arange(places.shape[1])
    drawn = np.transpose([cumulative[i].searchsorted(uniforms[:, i]) for i in rows])
    return drawn, table[rows, places.astype(int), 0] - table[rows, drawn, 0]


def _shuffled(uniforms: Array) -> Array:
    """An order of the rows for each chain, with shape (rows, chains), by Fisher and Yates."""
    count, n = uniforms.shape
    chains = np.arange(count)
    rows = np.arange(n)
    order = np.tile(rows[:, None], count)
    picks = (rows + uniforms * (n - rows)).astype(int)
    for t, pick in enumerate(picks.T):
        displaced = order[t].copy()
        order[t] = order[pick, chains]
        order[pick, chains] = displaced
    return order


def _decide(order: Array, shifts: Array, allowed: Array, gradient: Array) -> Array:
    """Whether each row's move is taken, with shape (chains, rows). It keeps `gradient` current."""
    chains = np.arange(len(gradient))
    in_order = np.empty(order.shape, dtype=bool)
    visits = zip(shifts[chains, order], allowed[chains, order], in_order, strict=True)
    for shift, most, take in visits:
        np.less(np.vecdot(shift, gradient), most, out=take)
        gradient += take[:, None] * shift
    taken = np.empty(allowed.shape, dtype=bool)
    taken[chains, order] = in_order
    return taken
