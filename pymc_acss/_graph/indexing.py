"""Batched ops that move entries about. Each is reduced to a map of flat positions."""

from typing import Any

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._compat import join_axis, reading_op
from pymc_acss._graph.batches import Function, aligned, expanded, flat, lead, one_by_one


def numbered(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(1, 1, *shape)


def _positions(node: Any, shape: tuple[int, ...], indices: tuple[Any, ...]) -> Array:
    """The flat positions that an indexing node reads from an array of this shape."""
    only_arrays = len(indices) == len(shape) and all(
        isinstance(index, np.ndarray) and index.dtype.kind == "i" for index in indices
    )
    sliced = any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ()))
    if only_arrays and not sliced and "Subtensor" in type(node.op).__name__:
        ndim = max(index.ndim for index in indices) - 2
        wrapped = [aligned(index, ndim) for index in indices]
        return np.ravel_multi_index(tuple(wrapped), shape, mode="wrap")
    return one_by_one(node)(numbered(shape), *indices)


def gather(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    shape = examples[0].shape[2:]
    if not all(constant[1:]):

        def moving(x: Array, *indices: Any) -> Array:
            where = _positions(node, shape, indices)
            return np.take_along_axis(flat(x), flat(where), 2).reshape(
                lead(x, where) + where.shape[2:]
            )

        return moving
    where = one_by_one(node)(numbered(shape), *examples[1:])[0, 0]
    start = int(where.flat[0]) if where.size else 0
    if np.array_equal(where.ravel(), start + np.arange(where.size)):
        span = slice(start, start + where.size)
        return lambda x, *_: flat(x)[:, :, span].reshape(x.shape[:2] + where.shape)
    return lambda x, *_: flat(x).take(where, axis=2)


def scatter(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    reader = reading_op(node.op).make_node(node.inputs[0], *node.inputs[2:])
    shape, replace = examples[0].shape[2:], node.op.set_instead_of_inc
    size = int(np.prod(shape))
    fixed = one_by_one(reader)(numbered(shape), *examples[2:]) if all(constant[2:]) else None
    repeated = fixed is None or np.unique(fixed).size < fixed.size

    def run(x: Array, y: Array, *indices: Any) -> Array:
        where = _positions(reader, shape, indices) if fixed is None else fixed
        batch = lead(x, y, where)
        out = np.empty((*batch, size), dtype=np.promote_types(x.dtype, y.dtype))
        out[...] = flat(x)
        y = flat(expanded(aligned(y, where.ndim - 2), batch + where.shape[2:]))
        if replace and fixed is not None:
            out[:, :, fixed.ravel()] = y
        elif replace:
            np.put_along_axis(out, flat(where), y, 2)
        elif not repeated:
            out[:, :, where.ravel()] += y
        elif fixed is not None:
            ones = np.ones(where.size)
            adder = scipy.sparse.csr_array(
                (ones, (where.ravel(), np.arange(where.size))), shape=(size, where.size)
            )
            out = out + (adder @ y.reshape(-1, where.size).T).T.reshape(out.shape)
        else:
            cells = flat(where) + size * numbered(batch)[0, 0, :, :, None]
            out = out + np.bincount(cells.ravel(), y.ravel(), out.size).reshape(out.shape)
        return out.reshape(batch + shape)

    return run


def dimshuffle(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    order, shape = node.op.new_order, examples[0].shape[2:]
    kept = [axis + 2 for axis in order if axis != "x"]
    axes = [0, 1, *kept, *(axis for axis in range(2, len(shape) + 2) if axis not in kept)]
    core = tuple(1 if axis == "x" else shape[axis] for axis in order)
    return lambda x: x.transpose(axes).reshape(x.shape[:2] + core)


def alloc(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    shape = tuple(int(length.item()) for length in examples[1:])
    return lambda x, *_: expanded(aligned(x, len(shape)), x.shape[:2] + shape)


def _same_lead(values: tuple[Array, ...]) -> list[Array]:
    batch = lead(*values)
    return [expanded(value, batch + value.shape[2:]) for value in values]


def join(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    axis, first = join_axis(node), 0
    if axis is None:
        axis, first = int(examples[0].item()), 1
    axis = axis % node.outputs[0].ndim + 2
    return lambda *values: np.concatenate(_same_lead(values[first:]), axis)


def make_vector(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    if not examples:
        return one_by_one(node)
    return lambda *values: np.stack(_same_lead(values), 2)


def split(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    shape = examples[0].shape[2:]
    pieces = one_by_one(node)(numbered(shape), *examples[1:])
    if isinstance(pieces, np.ndarray):
        return lambda x, *_: x
    return lambda x, *_: [np.take(flat(x), where[0, 0], axis=2) for where in pieces]
