"""Moves that pass counts between two rows with nearly the same score.

In a small group, conditioning fixes the total. No row can then change on its own.
"""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.counts import least_count, rows_are_counts
from pymc_acss._likelihood.proposals import stride_of
from pymc_acss._linalg import TINY
from pymc_acss.steps._loops import RowState, compiled, sweep_pairs
from pymc_acss.steps._row_terms import RowTerms

_STUCK = 12.0  # a squared step in W g that is all but never accepted
_LEAST_STUCK_SHARE = 0.25  # of the rows; for fewer, transfers are not worth giving up the table
_ALIKE = 0.7  # the cosine between the steps of two rows that may trade: about 45 degrees
_CLUSTERS_A_SCORE = 4  # groups need about one each, so this bounds the search with room to spare
_MOST_WORK = 4e9  # rows times d², to which the cost of that search is proportional


class Transfers:
    """`clusters` labels the rows. Two rows with the same label may trade."""

    def __init__(self, terms: RowTerms, clusters: Array, pool: Array) -> None:
        self._terms = terms
        self._clusters = clusters
        self._least = least_count(pool)
        self._reach = 2 * pool.std(axis=0)
        # With the rows sorted by cluster, a pair starts at every other place of each cluster.
        ordered = np.sort(clusters)
        places = np.arange(len(ordered) - 1)
        within_cluster = places - np.searchsorted(ordered, ordered[:-1])
        has_partner = ordered[1:] == ordered[:-1]
        self._pair_starts = places[(within_cluster % 2 == 0) & has_partner]

    def run(self, state: RowState, gradient: Array, rng: Rng) -> Array:
        """Pair the rows of each cluster at random, and try each pair, in place.

        Returns the share of each chain's rows that moved.
        """
        x = state[0]
        chains = np.arange(len(x))[:, None]
        order = np.argsort(self._clusters + rng.random(x.shape), axis=1)
        starts = rng.permuted(np.tile(self._pair_starts, (len(x), 1)), axis=1)
        giver = order[chains, starts]
        taker = order[chains, starts + 1]

        reach = np.minimum(self._reach[giver], self._reach[taker])
        amount = np.floor(reach * rng.random(giver.shape) ** 2) + 1
        possible = np.minimum(x[chains, giver] - amount, x[chains, taker]) >= self._least
        amount[~possible] = 0
        new = x.copy()
        new[chains, giver] -= amount
        new[chains, taker] += amount

        allowance = np.where(amount > 0, rng.standard_exponential(giver.shape), -np.inf)
        proposal = (new, *self._terms(new))
        pairs = np.stack([giver, taker], axis=2)
        accepted = np.zeros(len(x))
        sweep = compiled(sweep_pairs)
        sweep(state, proposal, gradient, allowance, pairs, self._terms.basis, accepted)
        return 2 * accepted / x.shape[1]


def transfers_for(target: Target, terms: RowTerms) -> Transfers | None:
    """Transfers, if the rows are counts and many of them cannot move alone."""
    rows, _, d = terms.basis.shape
    if not (rows_are_counts(target.pilot) and d) or rows * d * d > _MOST_WORK:
        return None
    if any(stride_of(v, target.pool[:, v.span]) > 1 for v in target.likelihood.variables):
        return None
    steps = _steps_of_one_count(terms, target.pool)
    squares = np.square(steps).sum(axis=1)
    if np.mean(squares > _STUCK) < _LEAST_STUCK_SHARE:
        return None
    clusters = _clusters(steps, squares)
    has_pairs = len(np.unique(clusters)) < rows
    return Transfers(terms, clusters, target.pool) if has_pairs else None


def _steps_of_one_count(terms: RowTerms, pool: Array) -> Array:
    """How W g changes as each row gains a count, with shape (rows, d)."""
    # Below each row's largest simulated count, so that one more is still in its support.
    low = np.minimum(pool[0], pool.max(axis=0) - 1).clip(pool.min())
    _, slopes = terms(np.array([low, low + 1]))
    return np.nan_to_num(np.einsum("kn,nkd->nd", slopes[:, 1] - slopes[:, 0], terms.basis))


def _clusters(steps: Array, squares: Array) -> Array:
    """For each row, the first row whose step points the same way. `squares` are their lengths²."""
    rows, d = steps.shape
    directions = steps / np.sqrt(np.maximum(squares, TINY))[:, None]
    clusters = np.arange(rows)
    left = np.flatnonzero(squares > 0)
    for _ in range(_CLUSTERS_A_SCORE * d):
        if not left.size:
            break
        alike = directions[left] @ directions[left[0]] > _ALIKE
        clusters[left[alike]] = left[0]
        left = left[~alike]
    return clusters
