"""Bases, projections and ranks. Every layer that takes one thing out of another uses these."""

import numpy as np

from pymc_acss._base import Array

TINY = 1e-300  # a floor for a divisor that may be exactly zero
FLAT = 1e-12  # an eigenvalue of a matrix with unit diagonal below this counts as zero
_ROUNDING = 1e-8  # a singular value this far below the largest is rounding error
_NOTHING_NEW = 1e-5  # a unit column that keeps less than this lies in the known span
_LEAST_SCALE = 1e-150  # its square is still a float


def standardised(values: Array) -> Array:
    """Each column with mean 0 and standard deviation 1. A constant one becomes 0."""
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), TINY)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis, of shape (rows, rank), for the span of the columns."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asfortranarray(vectors[:, sizes > _ROUNDING * max(sizes.max(initial=0), TINY)])


def without(known: Array, columns: Array) -> Array:
    """The columns less their projection on the orthonormal columns of `known`."""
    return columns - known @ (known.T @ columns)


def new_directions(known: Array, columns: Array, least: float = _NOTHING_NEW) -> Array:
    """An orthonormal basis for what the columns add to the orthonormal columns of `known`.

    A direction counts if it has a length above `least`, once each column is scaled to length 1.
    """
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), TINY)
    vectors, sizes, _ = np.linalg.svd(without(known, unit), full_matrices=False)
    return vectors[:, sizes > least]


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Symmetric matrices rescaled to have ones on the diagonal, and the scale of each row."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scale = np.where(scale > _LEAST_SCALE, scale, 1.0)
    return matrices / scale[..., None] / scale[..., None, :], scale


def rank(information: Array) -> int:
    """The number of directions in which an information matrix is not flat, in any units."""
    return int((np.linalg.eigvalsh(unit_diagonal(information)[0]) > FLAT).sum())


def independent_root(correlations: Array, least: float) -> tuple[list[int], Array]:
    """The variables that add more than `least` to those before them, and their Cholesky factor."""
    kept: list[int] = []
    root = np.zeros(correlations.shape)
    for i in range(len(correlations)):
        known = root[i:, : len(kept)]
        column = correlations[i:, i] - known @ known[0]
        if column[0] > least:
            root[i:, len(kept)] = column / np.sqrt(column[0])
            kept.append(i)
    return kept, root[kept, : len(kept)]
