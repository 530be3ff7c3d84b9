"""Plain tensors whose axes are known by the names of dims."""

from collections.abc import Sequence

import pytensor.tensor as pt

from pymc_acss._base import Tensor

Dims = tuple[str, ...]


def aligned(tensor: Tensor, dims: Dims, to: Dims) -> Tensor:
    """The tensor with its axes in another order, so that it broadcasts against those of `to`."""
    first = min(map(to.index, dims), default=len(to))
    order = [dims.index(dim) if dim in dims else "x" for dim in to[first:]]
    return tensor if order == list(range(tensor.ndim)) else tensor.dimshuffle(order)


def without(dims: Dims, others: Sequence[str]) -> Dims:
    return tuple(dim for dim in dims if dim not in others)


def summed_to(tensor: Tensor, dims: Dims, kept: Dims) -> Tensor:
    """The sum over every dim but those `kept`, which come in that order."""
    axes = [axis for axis, dim in enumerate(dims) if dim not in kept]
    left = tuple(dim for dim in dims if dim in kept)
    return aligned(tensor.sum(axes) if axes else tensor, left, kept)


def product(first: Tensor, first_dims: Dims, second: Tensor, second_dims: Dims, to: Dims) -> Tensor:
    """A sum of products. PyTensor makes an `einsum` of it, which hides a linear predictor."""
    shared = tuple(dim for dim in first_dims if dim in second_dims)
    rows = without(first_dims, shared)
    columns = without(second_dims, shared)
    is_matrix_product = len(shared) == 1 and max(first.ndim, second.ndim) <= 2
    if is_matrix_product and to == rows + columns:
        left = aligned(first, first_dims, rows + shared)
        return pt.dot(left, aligned(second, second_dims, shared + columns))
    both = to + without(first_dims + columns, to)
    terms = aligned(first, first_dims, both) * aligned(second, second_dims, both)
    return summed_to(terms, both, to)
