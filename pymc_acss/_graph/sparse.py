"""Products with a fixed sparse matrix, which is never made dense.

A sparse matrix is no batch: it lies in its slot as it is, and cannot depend on an input.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Apply
from pytensor.sparse import SparseTensorType, structured_dot

from pymc_acss._base import Array, Sparse, Tensor
from pymc_acss._graph.batches import Function


def _along(matrix: Sparse, values: Array, axis: int) -> Array:
    """The matrix applied along one axis of a batch, in one product."""
    moved = np.moveaxis(values, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(matrix.shape[0], *moved.shape[1:]), 0, axis)


def is_with_dense(node: Apply) -> bool:
    """Whether a product has one sparse side and one dense, and so gives a dense array."""
    return sum(map(_is_sparse, node.inputs)) == 1


def _is_sparse(variable: Tensor) -> bool:
    return isinstance(variable.type, SparseTensorType)


def as_structured(left: Tensor, right: Tensor) -> Tensor:
    """The same product. PyTensor 2 cannot differentiate a plain sparse one with a vector."""
    if not _is_sparse(left):
        return as_structured(right.T, left.T).T
    return (
        structured_dot(left, right)
        if right.ndim == 2
        else structured_dot(left, right[:, None])[:, 0]
    )


def product(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    left, right = examples
    if scipy.sparse.issparse(left):
        matrix = scipy.sparse.csr_array(left, dtype=float)
        return lambda _, values: _along(matrix, values, 2)
    transposed = scipy.sparse.csr_array(right.T, dtype=float)
    return lambda values, _: _along(transposed, values, -1)


def disjoint_blocks(matrix: Sparse) -> list[slice]:
    """Runs of columns in which no row has two entries, as for the levels of one factor."""
    by_column = scipy.sparse.csc_array(matrix)
    block_of_row = np.full(matrix.shape[0], -1)
    starts = [0]
    for column, (low, high) in enumerate(pairwise(by_column.indptr)):
        rows = by_column.indices[low:high]
        if (block_of_row[rows] == len(starts)).any():
            starts.append(column)
        block_of_row[rows] = len(starts)
    return [slice(*ends) for ends in pairwise([*starts, matrix.shape[1]])]
