"""Columns made from covariates, along which residuals are examined."""

from itertools import combinations

import numpy as np
import scipy

from pymc_acss._base import Array, Sparse
from pymc_acss._linalg import orthonormal, standardised
from pymc_acss._variables.frame import Column

FARTHEST = 4  # in sds: a covariate's own outliers would otherwise decide its square
_MOST_SPREAD_LEVELS = 10  # past this, a scale for each level is mostly noise
_MOST_PAIRS = 300  # all the pairs of 25 columns
_MOST_CELLS = 2 * 10**7  # in the matrix of products, which is 160 MB

Pair = tuple[Column, Column]


def smooth_basis(values: Array, degree: int) -> Array:
    """Orthonormal polynomials in the ranks, without the constant."""
    ranks = scipy.stats.rankdata(values) / len(values) - 0.5
    powers = ranks[:, None] ** np.arange(1, degree + 1)
    return orthonormal(powers - powers.mean(axis=0)) if np.ptp(ranks) else powers[:, :0]


def curved_columns(matrix: Array) -> Array:
    """The columns that take more than two values, standardised."""
    inside = (matrix > matrix.min(axis=0)) & (matrix < matrix.max(axis=0))
    return standardised(matrix[:, inside.any(axis=0)])


def mean_terms(column: Column) -> Array:
    """Three columns: a line, a bend, and a step for the missing values."""
    line = standardised(standardised(column.filled).clip(-FARTHEST, FARTHEST))
    return np.column_stack([line, standardised(line**2), np.isnan(column.values)])


def spread_terms(column: Column) -> Array:
    """Orthonormal columns along which the spread may change."""
    if column.levels is None:
        return smooth_basis(column.filled, 1)
    if len(column.levels) > _MOST_SPREAD_LEVELS:
        return np.zeros((len(column.values), 0))
    dummies = np.eye(len(column.levels))[column.values]
    return orthonormal(dummies - dummies.mean(axis=0))


def pairs_of(columns: list[Column]) -> list[Pair]:
    """Pairs of different covariates, those of the first columns first, as many as fit."""
    pairs = [(a, b) for a, b in combinations(columns, 2) if a.name != b.name]
    if not pairs:
        return []
    pairs.sort(key=lambda pair: columns.index(pair[1]))
    return pairs[: min(_MOST_PAIRS, _MOST_CELLS // len(columns[0].values))]


def products(pairs: list[Pair]) -> Array:
    """A column for each pair."""
    return np.array([standardised(a.values) * standardised(b.values) for a, b in pairs]).T


def members_of(codes: Array) -> Sparse:
    """Of shape (rows, groups), with a 1 where a row is in a group."""
    return scipy.sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def group_means(members: Sparse, columns: Array) -> Array:
    """A row for each group, of zeros if it is empty."""
    return members.T @ columns / np.maximum(members.sum(axis=0), 1)[:, None]
