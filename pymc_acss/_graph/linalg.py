"""Batched linear algebra. A matrix that cannot be factored gives NaN, which is a rejection.

Matrices are in the last two axes, and all other axes broadcast. The functions of a node are
builders: see `operations.Builder`.
"""

from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Apply

from pymc_acss._base import Array
from pymc_acss._compat import Solve, SolveTriangular
from pymc_acss._graph.batches import Function

_SMALL = 12  # up to this order, a loop over rows beats a loop over matrices


def _is_shared(matrices: Array) -> bool:
    """Whether one matrix serves the whole batch."""
    return matrices.size == matrices.shape[-1] * matrices.shape[-2]


def _packed(matrices: Array) -> Array:
    """Contiguous, either by rows or by columns."""
    return matrices if matrices.mT.flags.c_contiguous else np.ascontiguousarray(matrices)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, as one large product where either side is shared by the batch."""
    if a.shape[-1] == 1:
        return a * b
    if a.shape[-1] <= _SMALL or a.shape[-2] * b.shape[-1] <= _SMALL**2:
        a = _packed(a)
        b = _packed(b)
    if _is_shared(b):
        product = a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])
        return product.reshape(*a.shape[:-1], b.shape[-1])
    if _is_shared(a) and b.shape[-1] == 1:
        return matmul(b.mT, a.mT).mT
    return a @ b


def matrix_times_vector(a: Array, b: Array) -> Array:
    return matmul(a, b[..., None])[..., 0]


def dot(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    left, right = node.inputs
    if left.ndim == 1 and right.ndim == 1:
        return lambda a, b: matmul(a[..., None, :], b[..., None])[..., 0, 0]
    if left.ndim == 1:
        return lambda a, b: matmul(a[..., None, :], b)[..., 0, :]
    return matrix_times_vector if right.ndim == 1 else matmul


def lower_cholesky(matrices: Array) -> Array:
    """The lower factor of each matrix, or NaN for one that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        factors = np.full(matrices.shape, np.nan)
        for index in np.ndindex(matrices.shape[:-2]):
            factor, failed = scipy.linalg.lapack.dpotrf(matrices[index], lower=True)
            if not failed:
                factors[index] = factor
        return factors


def cholesky(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    if node.op.lower:
        return lower_cholesky
    return lambda a: lower_cholesky(a.mT).mT


def inverse(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    def run(a: Array) -> Array:
        # One singular matrix would make NumPy raise for the whole batch.
        regular = np.isfinite(np.linalg.slogdet(a).logabsdet)[..., None, None]
        safe = np.where(regular, a, np.eye(a.shape[-1]))
        return np.where(regular, np.linalg.inv(safe), np.nan)

    return run


def _solve_by_rows(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    """Substitution, with each step taken for the whole batch at once."""
    order = a.shape[-1]
    solved: dict[int, Array] = {}
    for i in range(order) if lower else reversed(range(order)):
        rest = b[..., i, :]
        for j, row in solved.items():
            rest = rest - a[..., i, j, None] * row
        solved[i] = rest if unit else rest / a[..., i, i, None]
    return np.concatenate([solved[i][..., None, :] for i in range(order)], axis=-2)


def _solve_shared(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    """One call of BLAS, with the columns of the whole batch side by side."""
    order = a.shape[-1]
    columns = np.ascontiguousarray(b.mT, dtype=float)
    solved = scipy.linalg.blas.dtrsm(
        1.0, a.reshape(order, order), columns.reshape(-1, order).T, lower=lower, diag=unit
    )
    return solved.T.reshape(columns.shape).mT


def _solve_each(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a = np.broadcast_to(a, batch + a.shape[-2:])
    b = np.broadcast_to(b, batch + b.shape[-2:])
    solved = np.empty(b.shape)
    for index in np.ndindex(batch):
        # Transposed, row-major arrays reach BLAS without a copy.
        solved[index] = scipy.linalg.blas.dtrsm(
            1.0, a[index].T, b[index].T, side=1, lower=not lower, diag=unit
        ).T
    return solved


def solve_triangular(a: Array, b: Array, lower: bool = True, unit: bool = False) -> Array:
    """a⁻¹b, for `a` of shape `(..., n, n)` and `b` of shape `(..., n, k)`.

    With `unit`, the diagonal of `a` is taken to be ones.
    """
    if a.shape[-1] <= _SMALL:
        return _solve_by_rows(a, b, lower, unit)
    if _is_shared(a):
        return _solve_shared(a, b, lower, unit)
    return _solve_each(a, b, lower, unit)


def solve(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    """For a triangular system, a positive definite one, or one given by its Cholesky factor."""
    op = node.op

    def for_matrices(a: Array, b: Array) -> Array:
        if isinstance(op, SolveTriangular):
            return solve_triangular(a, b, op.lower, op.unit_diagonal)
        factor = a if op.lower else a.mT
        if isinstance(op, Solve):
            factor = lower_cholesky(factor)
        return solve_triangular(factor.mT, solve_triangular(factor, b), lower=False)

    if op.b_ndim == 2:
        return for_matrices
    return lambda a, b: for_matrices(a, b[..., None])[..., 0]
