"""The compiled loops. They depend on no model and no size, so Numba's cache on disk serves all.

Numba is imported on first use, so each loop is a plain function that calls no other of ours.
Throughout, `gradient` is W g, and a move that shifts it by s costs s · (W g + s / 2).
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from pymc_acss._base import Array, Rng

# The values, with shape (chains, values); each row's log density, with shape (chains, rows);
# and its slopes, with shape (predictors, chains, rows).
RowState: TypeAlias = tuple[Array, Array, Array]
# The three arrays of a matrix in compressed rows: where each row starts, its columns, and their
# weights. Row i * predictors + k is what a unit of slope k in row i of the data adds to W g.
SparseBasis: TypeAlias = tuple[Array, Array, Array]

FINE = 2.0**-12  # a step between cells is a multiple of this, so no rounding can change it


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The loop as Numba compiles it. It releases the GIL, so threads can share it."""
    import numba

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
    visits: Array,
    basis: Array,
    entries: Array,
    counts: Array,
) -> None:
    """Accept or reject a proposal for some rows of each chain, one after another, in place.

    Parameters
    ----------
    state, proposal : RowState
        The rows that are accepted are copied from the second to the first.
    gradient : array of shape (chains, d)
        W g, which is kept up to date.
    allowance : array of shape (chains, rows)
        The log Hastings ratio, less the log of a uniform.
    visits : array of shape (chains, visits)
        The rows to visit, in order.
    basis : array of shape (rows, predictors, d)
        A row adds its slopes times its basis to W g.
    entries : array of shape (rows, width)
        The values that each row holds.
    counts : array of shape (chains,)
        It gains the number of rows accepted.
    """
    x, logp, slopes = state
    new_x, new_logp, new_slopes = proposal
    _, predictors, d = basis.shape
    shift = np.empty(d)
    for chain in range(len(x)):
        for i in visits[chain]:
            for j in range(d):
                shift[j] = 0.0
            for k in range(predictors):
                change = new_slopes[k, chain, i] - slopes[k, chain, i]
                for j in range(d):
                    shift[j] += change * basis[i, k, j]
            cost = logp[chain, i] - new_logp[chain, i]
            for j in range(d):
                cost += shift[j] * (gradient[chain, j] + 0.5 * shift[j])
            if not -np.inf < cost < allowance[chain, i]:
                continue
            counts[chain] += 1
            for j in range(d):
                gradient[chain, j] += shift[j]
            logp[chain, i] = new_logp[chain, i]
            for k in range(predictors):
                slopes[k, chain, i] = new_slopes[k, chain, i]
            for m in range(entries.shape[1]):
                x[chain, entries[i, m]] = new_x[chain, entries[i, m]]


def read_cells(places: Array, table: Array, readings: Array) -> None:
    """Fill `readings`, of shape (rows, 1 + predictors, chains), from a table.

    The other arguments are as for `sweep_cells`.
    """
    rows, cells, layers = table.shape
    for i in range(rows):
        for chain in range(places.shape[1]):
            cell = np.uint32(places[i, chain])
            after = np.uint32(min(cell + 1, cells - 1))
            fraction = places[i, chain] - cell
            for k in range(layers):
                low = np.float64(table[i, cell, k])
                rise = table[i, after, k] - low if fraction else 0.0
                readings[i, k, chain] = low + fraction * rise


def sweep_cells(
    places: Array,
    gradient: Array,
    visits: Array,
    is_fresh: Array,
    uniforms: Array,
    allowance: Array,
    table: Array,
    cumulative: Array,
    reach: Array,
    basis: SparseBasis,
    metric: Array,
    end: int,
    between: bool,
    counts: Array,
) -> None:
    """One sweep over rows whose log density and slopes are in a table, in place.

    All chains visit a row together. Its part of the table is then in the fastest cache, and no
    step of an inner loop waits for the one before.

    Parameters
    ----------
    places : array of shape (rows, chains)
        Each row's cell, with a fraction if rows lie `between` cells.
    gradient : array of shape (d, chains)
        W g, which is kept up to date.
    visits : array of shape (visits,)
        The rows to visit, in order.
    is_fresh : array of shape (chains,)
        Whether a chain proposes fresh draws, and not nearby values.
    uniforms, allowance : arrays of shape (visits, chains)
        A uniform for each proposal, and minus the log of another.
    table : array of shape (rows, cells, 1 + predictors)
        The log density, and then the slopes.
    cumulative : array of shape (rows, 1 + cells)
        The distribution function at the start of each cell, and then 1.
    reach : array of shape (rows, cells, 2)
        A nearby step is uniform, up to this many grains; and the log of that number.
    basis : SparseBasis
    metric : array of shape (rows, predictors, predictors)
        Each row's basis times its own transpose.
    end : int
        Cells past this one are point masses, which only a fresh draw can reach or leave.
    between : bool
        Whether values are continuous, so that the table is read between its cells.
    counts : array of shape (chains,)
        It gains the number of moves accepted.
    """
    _, cells, layers = table.shape
    starts, columns, weights = basis
    predictors = layers - 1
    chains = len(counts)
    grain = FINE if between else 1.0
    to_next = np.uint32(between)  # from a cell to the other one that a reading needs
    new = np.empty(chains)
    left = np.empty(chains)  # of the allowance, as the costs are paid
    changes = np.empty((layers, chains))

    # Indices are unsigned where they can be, which spares Numba's check for a negative one.
    for visit in range(len(visits)):
        i = visits[visit]

        # Propose a place for the row in each chain, with its log Hastings ratio.
        for c in range(chains):
            now = places[i, c]
            cell = np.uint32(now)
            uniform = uniforms[visit, c]
            if is_fresh[c]:  # by a binary search of the distribution function
                found = np.uint64(0)
                span = np.uint64(cells)
                while span > np.uint64(1):
                    half = span >> np.uint64(1)
                    found += half * np.uint64(cumulative[i, found + half] <= uniform)
                    span -= half
                low = cumulative[i, found]
                fraction = (uniform - low) / (cumulative[i, found + np.uint64(1)] - low)
                is_between = between & (found < end)
                new[c] = found + is_between * (np.floor(fraction / FINE) + 0.5) * FINE
                ratio = np.float64(table[i, cell, 0]) - table[i, found, 0]
            elif cells == 2:  # by a flip
                new[c] = 1 - now
                ratio = 0.0
            elif now >= end:
                new[c] = now
                ratio = -np.inf
            else:  # by a nearby step
                move = np.ceil(reach[i, cell, 0] * abs(2 * uniform - 1))
                to = now + np.copysign(move * grain, uniform - 0.5)
                inside = (to >= 0) & (to < end)
                new[c] = to if inside else now
                other = np.uint32(new[c])
                can_return = inside & (move <= reach[i, other, 0])
                ratio = np.float64(reach[i, cell, 1]) - reach[i, other, 1]
                ratio = ratio if can_return else -np.inf
            left[c] = allowance[visit, c] + ratio

        # Read the change in its log density and slopes.
        for k in range(layers):
            for c in range(chains):
                cell = np.uint32(places[i, c])
                other = np.uint32(new[c])
                before = np.float64(table[i, cell, k])
                after = np.float64(table[i, other, k])
                if between:
                    before += (places[i, c] - cell) * (table[i, cell + to_next, k] - before)
                    after += (new[c] - other) * (table[i, other + to_next, k] - after)
                changes[k, c] = after - before

        # Pay for the shift in W g.
        for k in range(predictors):
            for m in range(predictors):
                weight = 0.5 * metric[i, k, m]
                for c in range(chains):
                    left[c] -= weight * changes[k + 1, c] * changes[m + 1, c]
            for entry in range(starts[i * predictors + k], starts[i * predictors + k + 1]):
                j = columns[entry]
                weight = weights[entry]
                for c in range(chains):
                    left[c] -= weight * changes[k + 1, c] * gradient[j, c]

        # Make the moves that are accepted.
        for c in range(chains):
            is_taken = left[c] + changes[0, c] > 0
            places[i, c] = new[c] if is_taken else places[i, c]
            left[c] = is_taken
            counts[c] += is_taken
        for k in range(predictors):
            for entry in range(starts[i * predictors + k], starts[i * predictors + k + 1]):
                j = columns[entry]
                weight = weights[entry]
                for c in range(chains):
                    gradient[j, c] += weight * left[c] * changes[k + 1, c]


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
