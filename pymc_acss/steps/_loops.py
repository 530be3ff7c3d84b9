"""The compiled loops. They depend on no model and no size, so Numba's cache on disk serves all.

Numba is imported on first use, so each loop is a plain function that calls only those of `_lanes`.
Throughout, `gradient` is W g, and a move that shifts it by s costs s · (W g + s / 2).
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from pymc_acss._base import Array, Rng
from pymc_acss.steps._lanes import LANES, load, spread, store, total

# The values, with shape (chains, values); each row's log density, with shape (chains, rows);
# and its slopes, with shape (predictors, chains, rows).
RowState: TypeAlias = tuple[Array, Array, Array]

_STRETCH = 1024  # rows of a table whose working arrays fit in cache together
FINE = 2.0**-12  # a step between cells is a multiple of this, so no rounding can change it
_TILE = 128  # rows whose shifts are gathered at once, few enough for the fastest cache
_CACHE_LINE = 8 // LANES  # blocks

# SplitMix64, a generator that costs a fraction of a call to NumPy's.
_GAP = 0x9E3779B97F4A7C15  # between its states
_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_SHIFTS = (30, 27, 31)
_HALF_WORD = 32  # bits; each half of a word gives one uniform
_RESOLUTION = 2.0**-_HALF_WORD  # of such a uniform


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The loop as Numba compiles it. It releases the GIL, so threads can share it."""
    import numba

    from pymc_acss.steps import _lanes_numba  # noqa: F401  # it registers the lanes

    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder that the cache can be written to
        return numba.njit(**options)(function)


def sweep_rows(
    state: RowState,
    proposal: RowState,
    gradient: Array,
    allowance: Array,
    fresh: Array,
    uniforms: Array,
    basis: Array,
    entries: Array,
    counts: Array,
    places: Array,
    stretch: int,
) -> None:
    """Accept or reject a proposal for rows of each chain, in a fresh random order, in place.

    Parameters
    ----------
    state, proposal : RowState
        The rows that are accepted are copied from the second to the first.
    gradient : array of shape (chains, blocks, LANES)
        W g, which is kept up to date.
    allowance : array of shape (chains, rows)
        The log Hastings ratio, less the log of a uniform.
    fresh : array of shape (chains,)
        Whether a chain's proposals come from the rows' own law, which then cancels.
    uniforms : array of shape (chains, visits)
        One for each row to visit, to choose the order.
    basis : array of shape (rows, predictors, blocks, LANES)
        A row adds its slopes times its basis to W g.
    entries : array of shape (rows, width)
        The values that each row holds.
    counts : array of shape (chains,)
        It gains the number of rows accepted.
    places : array of shape (rows,)
        Where each row stands in `basis`.
    stretch : int
        The places are shuffled within each stretch of this many. The stretches are taken forwards
        or backwards, so an order is as likely as its reverse.
    """
    x, logp, slopes = state
    new_x, new_logp, new_slopes = proposal
    rows, predictors, blocks, _ = basis.shape
    visits = uniforms.shape[1]
    order = np.empty(rows, np.uint32)
    accepted = np.empty(rows, np.bool_)
    shifts = np.empty((_TILE, blocks, LANES))
    allowed = np.empty(_TILE)
    packed = np.empty((rows, predictors + 1))
    for chain in range(len(x)):
        # Put each row's numbers side by side, so that a visit to it misses the cache only once.
        for i in range(rows):
            order[i] = i
            accepted[i] = False
            gain = 0.0 if fresh[chain] else new_logp[chain, i] - logp[chain, i]
            ratio = allowance[chain, i] + gain
            packed[places[i], predictors] = ratio if abs(new_logp[chain, i]) < np.inf else -np.inf
            for k in range(predictors):
                packed[places[i], k] = new_slopes[k, chain, i] - slopes[k, chain, i]

        # Shuffle each stretch. The last pick has no use for its uniform, which picks the direction.
        for start in range(0, visits, stretch):
            end = min(start + stretch, rows)
            for t in range(start, min(end, visits)):
                pick = np.uint32(t) + np.uint32(uniforms[chain, t] * (end - t))
                order[t], order[pick] = order[pick], order[t]
        if stretch < rows and uniforms[chain, rows - 1] < 0.5:
            for t in range(rows // 2):
                order[t], order[rows - 1 - t] = order[rows - 1 - t], order[t]

        cached = -1
        for start in range(0, visits, _TILE):
            tile = order[start : min(start + _TILE, visits)]
            # Memory is faster read in order, so bring each stretch into the cache that way.
            if stretch < rows and tile[-1] // stretch != cached:
                cached = tile[-1] // stretch
                unused = 0.0
                for i in range(cached * stretch, min((cached + 1) * stretch, rows)):
                    for k in range(predictors):
                        for j in range(0, blocks, _CACHE_LINE):
                            unused += packed[i, k] + basis[i, k, j, 0]
                allowed[0] = unused  # or the compiler drops the loop

            # Gather the tile's shifts, in loads that do not wait for each other.
            for t in range(len(tile)):
                i = tile[t]
                squares = spread(0.0)
                for j in range(blocks):
                    shift = spread(0.0)
                    for k in range(predictors):
                        shift = shift + spread(packed[i, k]) * load(basis, (i, k, j))
                    store(shifts, (t, j), shift)
                    squares = squares + shift * shift
                allowed[t] = packed[i, predictors] - 0.5 * total(squares)
                if not total(squares) < np.inf:  # rejected, and no NaN may reach W g
                    allowed[t] = -np.inf
                    for j in range(blocks):
                        store(shifts, (t, j), spread(0.0))

            # Decide on each row in turn, with no branch: it would be mispredicted half of the time.
            for t in range(len(tile)):
                costs = spread(0.0)
                for j in range(blocks):
                    costs = costs + load(shifts, (t, j)) * load(gradient, (chain, j))
                take = total(costs) < allowed[t]
                accepted[tile[t]] = take
                for j in range(blocks):
                    shift = spread(np.float64(take)) * load(shifts, (t, j))
                    store(gradient, (chain, j), load(gradient, (chain, j)) + shift)

        # List the accepted rows at the head of `order`, again with no branch, and copy them.
        count = 0
        for i in range(rows):
            order[count] = i
            count += accepted[places[i]]
        counts[chain] += count
        for i in order[:count]:
            logp[chain, i] = new_logp[chain, i]
            for k in range(predictors):
                slopes[k, chain, i] = new_slopes[k, chain, i]
            for m in range(entries.shape[1]):
                x[chain, entries[i, m]] = new_x[chain, entries[i, m]]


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
    """Whole sweeps over rows whose log density and slopes are in a table, in place.

    Stretches of rows are taken forwards or backwards and shuffled, so an order is as likely as its
    reverse. The work on a stretch is cut into short loops with no branch inside, as their steps
    then overlap in the processor.

    Parameters
    ----------
    places : array of shape (chains, rows)
        Each row's cell, with a fraction if rows lie `between` cells.
    totals : array of shape (chains, blocks * LANES + 2)
        It gains the rows' part of W g and then their log density, both before any move.
        Its last column is set to the number of moves accepted.
    table : array of shape (rows, cells, 1 + predictors)
        The log density, and then the slopes.
    cumulative : array of shape (rows, cells that a row can be in)
        The distribution function, for fresh draws.
    basis : array of shape (rows, predictors, blocks, LANES)
        A row adds its slopes times its basis to W g.
    reach : array of shape (rows, cells, 2)
        A nearby step is uniform, up to this many grains; and the log of that number.
    sweeps : int
        The number of visits to each row.
    fresh_share : float
        The chance that a sweep proposes fresh draws, and not nearby values.
    between : bool
        Whether values are continuous, so that the table is read between its cells.
    seeds : array of shape (chains,)
        The first state of each chain's generator.
    """
    rows = len(table)
    cells = table.shape[1]
    _, predictors, blocks, _ = basis.shape
    d = blocks * LANES
    stretches = (rows - 1) // _STRETCH + 1
    end = cells - 1 if between else cells  # all places lie below it
    grain = FINE if between else 1.0
    gap = np.uint64(_GAP)
    to_next = np.uint32(between)  # from a cell to the other one that a reading needs

    gradient = np.empty((blocks, LANES))
    order = np.empty(_STRETCH, np.uint32)
    taken = np.empty(_STRETCH, np.bool_)
    words = np.empty((2, _STRETCH), np.uint64)  # to accept and shuffle; and to propose
    new = np.empty(_STRETCH)
    allowed = np.empty(_STRETCH)
    shifts = np.empty((_STRETCH, blocks, LANES))
    changes = np.empty((predictors + 1, _STRETCH))
    i: Any  # unsigned where it can be, which spares Numba's check for a negative index

    def bits(state: Any) -> Any:
        state = (state ^ (state >> np.uint64(_SHIFTS[0]))) * np.uint64(_MULTIPLIERS[0])
        state = (state ^ (state >> np.uint64(_SHIFTS[1]))) * np.uint64(_MULTIPLIERS[1])
        return state ^ (state >> np.uint64(_SHIFTS[2]))

    def low_uniform(word: Any) -> float:
        return (np.int64(np.uint32(word)) + 0.5) * _RESOLUTION

    def high_uniform(word: Any) -> float:
        return (np.int64(np.uint32(word >> np.uint64(_HALF_WORD))) + 0.5) * _RESOLUTION

    for chain in range(len(places)):
        state = seeds[chain]
        now = places[chain]
        accepted = 0

        # Add up the log density and W g at the start.
        for j in range(d):
            gradient[j // LANES, j % LANES] = totals[chain, j]
        for i in range(rows):
            cell = np.uint32(now[i])
            for k in range(predictors + 1):
                value = np.float64(table[i, cell, k])
                if between:
                    value += (now[i] - cell) * (table[i, cell + to_next, k] - value)
                if k == 0:
                    totals[chain, d] += value
                else:
                    for j in range(blocks):
                        shift = spread(value) * load(basis, (i, k - 1, j))
                        store(gradient, (j,), load(gradient, (j,)) + shift)
        for j in range(d):
            totals[chain, j] = gradient[j // LANES, j % LANES]

        for _ in range(sweeps):
            state += gap
            fresh = low_uniform(bits(state)) < fresh_share
            forwards = high_uniform(bits(state)) < 0.5
            for number in range(stretches):
                start = _STRETCH * (number if forwards else stretches - 1 - number)
                length = min(_STRETCH, rows - start)
                for t in range(length):
                    state += gap + gap
                    words[0, t] = bits(state - gap)
                    words[1, t] = bits(state)
                    order[t] = t
                    allowed[t] = -np.log(low_uniform(words[0, t]))

                # Propose a place for each row, and add its log Hastings ratio to `allowed`.
                if fresh:  # by a binary search of the distribution functions, all rows in step
                    span = end
                    for t in range(length):
                        new[t] = 0.0
                    while span > 1:
                        half = span >> 1
                        for t in range(length):
                            edge = cumulative[np.uint32(start + t), np.uint32(new[t] + half - 1)]
                            new[t] += half * (edge < low_uniform(words[1, t]))
                        span -= half
                    for t in range(length):
                        i = np.uint32(start + t)
                        old_logp = np.float64(table[i, np.uint32(now[i]), 0])
                        allowed[t] += old_logp - table[i, np.uint32(new[t]), 0]
                        new[t] += between * high_uniform(words[1, t])
                elif cells == 2:  # by a flip
                    for t in range(length):
                        new[t] = 1 - now[np.uint32(start + t)]
                else:  # by a nearby step
                    for t in range(length):
                        i = np.uint32(start + t)
                        size = 2 * low_uniform(words[1, t]) - 1
                        cell = np.uint32(now[i])
                        move = np.ceil(reach[i, cell, 0] * abs(size))
                        to = now[i] + np.copysign(move * grain, size)
                        inside = (to >= 0) & (to < end)
                        new[t] = to if inside else now[i]
                        other = np.uint32(new[t])
                        ratio = allowed[t] + reach[i, cell, 1] - reach[i, other, 1]
                        can_return = move <= reach[i, other, 0]
                        allowed[t] = ratio if inside & can_return else -np.inf

                # Read the change in each row's log density and slopes.
                for k in range(predictors + 1):
                    for t in range(length):
                        i = np.uint32(start + t)
                        cell = np.uint32(now[i])
                        other = np.uint32(new[t])
                        before = np.float64(table[i, cell, k])
                        after = np.float64(table[i, other, k])
                        if between:
                            before += (now[i] - cell) * (table[i, cell + to_next, k] - before)
                            after += (new[t] - other) * (table[i, other + to_next, k] - after)
                        changes[k, t] = after - before

                # Find each row's shift, and pay the part of its cost that the order cannot change.
                for t in range(length):
                    i = np.uint32(start + t)
                    squares = spread(0.0)
                    for j in range(blocks):
                        shift = spread(0.0)
                        for k in range(predictors):
                            shift = shift + spread(changes[k + 1, t]) * load(basis, (i, k, j))
                        store(shifts, (t, j), shift)
                        squares = squares + shift * shift
                    allowed[t] += changes[0, t] - 0.5 * total(squares)

                # Shuffle the rows, decide on each in turn, and move those that were taken.
                for t in range(length):
                    pick = np.uint32(t + high_uniform(words[0, t]) * (length - t))
                    order[t], order[pick] = order[pick], order[t]
                last = order[0]
                take = False
                for t in range(length):
                    i = order[t]
                    weight = spread(np.float64(take))
                    costs = spread(0.0)
                    for j in range(blocks):  # one pass adds the last shift, and prices this one
                        updated = load(gradient, (j,)) + weight * load(shifts, (last, j))
                        store(gradient, (j,), updated)
                        costs = costs + load(shifts, (i, j)) * updated
                    take = total(costs) < allowed[i]
                    taken[i] = take
                    last = i
                if take:
                    for j in range(blocks):
                        store(gradient, (j,), load(gradient, (j,)) + load(shifts, (last, j)))
                for t in range(length):
                    i = np.uint32(start + t)
                    now[i] = taken[t] * new[t] + (1 - taken[t]) * now[i]
                    accepted += taken[t]
        totals[chain, d + 1] = accepted


def sweep_pairs(
    state: RowState,
    proposal: RowState,
    gradient: Array,
    allowance: Array,
    pairs: Array,
    basis: Array,
    counts: Array,
) -> None:
    """As `sweep_rows`, for a symmetric proposal that two rows take or leave together.

    `pairs` has shape (chains, pairs, 2), and is in the order of the visits. `allowance` has an
    entry for each pair, and `counts` gains the number of pairs accepted.
    """
    x, logp, slopes = state
    new_x, new_logp, new_slopes = proposal
    _, predictors, d = basis.shape
    shift = np.empty(d)
    for chain in range(len(x)):
        for t in range(pairs.shape[1]):
            allowed = allowance[chain, t]
            for i in pairs[chain, t]:
                allowed += new_logp[chain, i] - logp[chain, i]
            if not abs(allowed) < np.inf:
                continue
            shift[:] = 0.0
            for i in pairs[chain, t]:
                for k in range(predictors):
                    change = new_slopes[k, chain, i] - slopes[k, chain, i]
                    for j in range(d):
                        shift[j] += change * basis[i, k, j]
            cost = 0.0
            for j in range(d):
                cost += shift[j] * (gradient[chain, j] + 0.5 * shift[j])
            if cost < allowed:
                counts[chain] += 1
                for j in range(d):
                    gradient[chain, j] += shift[j]
                for i in pairs[chain, t]:
                    x[chain, i] = new_x[chain, i]
                    logp[chain, i] = new_logp[chain, i]
                    for k in range(predictors):
                        slopes[k, chain, i] = new_slopes[k, chain, i]


def sweep_gaussian(
    z: Array, gradient: Array, slopes: Array, curvature: Array, sweeps: int, rng: Rng, counts: Array
) -> None:
    """Crank-Nicolson moves on one whitened coordinate at a time, in random order, in place.

    Parameters
    ----------
    z : array of shape (chains, n)
        The whitened data.
    gradient : array of shape (chains, d)
        W g, which is quadratic in z, and is kept up to date.
    slopes : array of shape (chains, d, n)
        The gradient in z of each entry of W g, likewise.
    curvature : array of shape (n, d, n)
        `curvature[i, j]` is row i of the Hessian of entry j.
    sweeps : int
        The number of visits to each coordinate.
    rng : Generator
    counts : array of shape (chains,)
        It gains the number of moves accepted.
    """
    n, d, _ = curvature.shape
    order = np.empty(n, np.int32)
    shift = np.empty(d)
    for chain in range(len(z)):
        for i in range(n):
            order[i] = i
        for _ in range(sweeps):
            for t in range(n):
                pick = t + int(rng.random() * (n - t))
                order[t], order[pick] = order[pick], order[t]
                i = order[t]
                # Sizes spread over scales, from the tiny ones that an outlier needs to fresh draws.
                size = min(1.0, 2.0 * rng.random() ** 2)
                step = (np.sqrt(1 - size * size) - 1) * z[chain, i] + size * rng.standard_normal()
                cost = 0.0
                for j in range(d):
                    shift[j] = step * (slopes[chain, j, i] + 0.5 * step * curvature[i, j, i])
                    cost += shift[j] * (gradient[chain, j] + 0.5 * shift[j])
                if cost < rng.standard_exponential():
                    z[chain, i] += step
                    counts[chain] += 1
                    for j in range(d):
                        gradient[chain, j] += shift[j]
                        for m in range(n):
                            slopes[chain, j, m] += step * curvature[i, j, m]
