"""Batched ops that move entries about.

Most are reduced to a map of flat positions, found by running the op's own code on an array that
holds its own positions. The public functions of a node are builders: see `operations.Builder`.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import ExtractDiag
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

from pymc_acss._base import Array
from pymc_acss._compat import AdvancedIncSubtensor1, AdvancedSubtensor1, join_axis, reading_op
from pymc_acss._graph.batches import (
    Function,
    Shape,
    aligned,
    expanded,
    flat,
    lead,
    one_by_one,
    same_lead,
)
from pymc_acss._graph.kinds import is_a

READING = (Subtensor, AdvancedSubtensor, AdvancedSubtensor1)
WRITING = (IncSubtensor, AdvancedIncSubtensor, AdvancedIncSubtensor1)
GATHERS = (*READING, Reshape, ExtractDiag, Repeat)


def numbered(shape: Shape) -> Array:
    """A batch of shape `(1, 1, *shape)` in which each entry is its own flat position."""
    return np.arange(math.prod(shape)).reshape(1, 1, *shape)


class _Locator:
    """Finds the entries that a reading node takes, from indices that change.

    `shape` is that of the array that is read. `examples` and `constant` are for the indices alone.
    """

    def __init__(
        self, node: Apply, shape: Shape, examples: list[Any], constant: list[bool]
    ) -> None:
        self._shape = shape
        self._read = one_by_one(node)
        self._has_an_array_for_each_axis = (
            len(examples) == len(shape)
            and all(isinstance(e, np.ndarray) and e.dtype.kind != "b" for e in examples)
            and not any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ()))
        )
        moving = [i for i, fixed in enumerate(constant) if not fixed]
        self._lengths = {i: self._axis_length(i, moving, examples) for i in moving}

    def _axis_length(self, which: int, moving: list[int], examples: list[Any]) -> int:
        """The length of the axis that an index runs along, found by trying each that it may be."""
        indices = list(examples)
        for i in moving:
            indices[i] = np.zeros(examples[i].shape, dtype=int)
        for length in sorted({n for n in self._shape if n > 1}, reverse=True):
            indices[which] = np.full(examples[which].shape, length - 1)
            try:
                self._read(numbered(self._shape), *indices)
            except IndexError:
                continue
            return length
        return 1

    def _positions(self, indices: list[Any]) -> Array:
        if not self._has_an_array_for_each_axis:
            return self._read(numbered(self._shape), *indices)
        ndim = max(index.ndim for index in indices) - 2
        arrays = tuple(aligned(index, ndim) for index in indices)
        return np.ravel_multi_index(arrays, self._shape, mode="wrap")

    def __call__(self, *indices: Any) -> tuple[Array, Array | None]:
        """A batch of flat positions, and a mask of those that are out of range, or None.

        An index that is out of range is sent once to the start of its axis and once to the end.
        The entries that it reaches are those whose positions then differ.
        """
        to_start = list(indices)
        to_end = list(indices)
        lost_cells = []
        for i, length in self._lengths.items():
            inside = (indices[i] >= -length) & (indices[i] < length)
            to_start[i] = to_end[i] = np.where(inside, indices[i], 0).astype(int)
            if not inside.all():
                to_end[i] = np.where(inside, to_start[i], length - 1)
                # Where the start is the end, the entries cannot be told, so the whole cell goes.
                lost_cells.append(flat(~inside).any(axis=2) & (length == 1))
        where = self._positions(to_start)
        if not lost_cells:
            return where, None
        lost = aligned(reduce(np.logical_or, lost_cells), where.ndim - 2)
        return where, (where != self._positions(to_end)) | lost


def _gather_moving(locate: _Locator) -> Function:
    """Where PyTensor would raise for an index out of range, this gives NaN: a rejection."""

    def run(x: Array, *indices: Any) -> Array:
        where, outside = locate(*indices)
        found = np.take_along_axis(flat(x), flat(where), 2)
        found = found.reshape(lead(x, where) + where.shape[2:])
        return found if outside is None else np.where(outside, np.nan, found)

    return run


def _gather_fixed(where: Array) -> Function:
    """`where` has the shape of the output's core."""
    start = int(where.flat[0]) if where.size else 0
    is_one_span = np.array_equal(where.ravel(), start + np.arange(where.size))
    if is_one_span:  # a view will do
        span = slice(start, start + where.size)
        return lambda x, *_: flat(x)[:, :, span].reshape(x.shape[:2] + where.shape)
    return lambda x, *_: flat(x).take(where, axis=2)


def gather(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    """For an op whose output holds entries of its first input."""
    shape = examples[0].shape[2:]
    if all(constant[1:]):
        return _gather_fixed(one_by_one(node)(numbered(shape), *examples[1:])[0, 0])
    if is_a(node.op, *READING):
        return _gather_moving(_Locator(node, shape, examples[1:], constant[1:]))
    return one_by_one(node)


# Each way to write takes `out`, of shape (data sets, directions, size), which it may change; a
# batch of positions; and `y`, of shape (data sets, directions, positions). It returns the result.


def _set_fixed(out: Array, where: Array, y: Array) -> Array:
    out[:, :, where.ravel()] = y
    return out


def _set_moving(out: Array, where: Array, y: Array) -> Array:
    np.put_along_axis(out, expanded(flat(where), y.shape), y, 2)
    return out


def _add_distinct(out: Array, where: Array, y: Array) -> Array:
    out[:, :, where.ravel()] += y
    return out


def _add_repeated(out: Array, where: Array, y: Array) -> Array:
    count = where.size
    entries = (where.ravel(), np.arange(count))
    adder = scipy.sparse.csr_array((np.ones(count), entries), shape=(out.shape[2], count))
    sums = (adder @ y.reshape(-1, count).T).T.reshape(out.shape)
    return out + sums.astype(out.dtype, copy=False)


def _add_moving(out: Array, where: Array, y: Array) -> Array:
    cell_starts = out.shape[2] * numbered(out.shape[:2])[0, 0, :, :, None]
    bins = flat(where) + cell_starts
    sums = np.bincount(bins.ravel(), y.ravel(), out.size).reshape(out.shape)
    return out + sums.astype(out.dtype, copy=False)


def _way_to_write(sets: bool, fixed: Array | None) -> Function:
    """`fixed` holds the positions, if they never change."""
    if fixed is None:
        return _set_moving if sets else _add_moving
    if sets:
        return _set_fixed
    return _add_repeated if np.unique(fixed).size < fixed.size else _add_distinct


def scatter(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    """For an op that sets entries of `x` to `y`, or adds `y` to them.

    An index out of range makes its whole cell NaN.
    """
    reader = reading_op(node.op).make_node(node.inputs[0], *node.inputs[2:])
    shape = examples[0].shape[2:]
    size = math.prod(shape)
    fixed = None
    if all(constant[2:]):
        fixed = one_by_one(reader)(numbered(shape), *examples[2:])
    else:
        locate = _Locator(reader, shape, examples[2:], constant[2:])
    write = _way_to_write(node.op.set_instead_of_inc, fixed)

    def run(x: Array, y: Array, *indices: Any) -> Array:
        where, outside = locate(*indices) if fixed is None else (fixed, None)
        batch = lead(x, y, where)
        out = np.empty((*batch, size), dtype=np.promote_types(x.dtype, y.dtype))
        out[...] = flat(x)
        y = expanded(aligned(y, where.ndim - 2), batch + where.shape[2:])
        out = write(out, where, flat(y))
        if outside is not None:
            out = np.where(flat(outside).any(axis=2, keepdims=True), np.nan, out)
        return out.reshape(batch + shape)

    return run


def dimshuffle(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    order = node.op.new_order  # "x" is a new axis
    shape = examples[0].shape[2:]
    kept = [axis + 2 for axis in order if axis != "x"]
    dropped = [axis for axis in range(2, len(shape) + 2) if axis not in kept]
    axes = [0, 1, *kept, *dropped]
    core = tuple(1 if axis == "x" else shape[axis] for axis in order)
    return lambda x: x.transpose(axes).reshape(x.shape[:2] + core)


def alloc(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    shape = tuple(int(length.item()) for length in examples[1:])
    return lambda x, *_: expanded(aligned(x, len(shape)), x.shape[:2] + shape)


def join(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    axis = join_axis(node)
    first_part = 0
    if axis is None:
        axis = int(examples[0].item())
        first_part = 1
    axis = axis % node.outputs[0].ndim + 2
    return lambda *values: np.concatenate(same_lead(*values[first_part:]), axis)


def make_vector(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    if not examples:
        return one_by_one(node)
    return lambda *values: np.stack(same_lead(*values), 2)


def split(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    if not all(constant[1:]):
        return one_by_one(node)
    pieces = one_by_one(node)(numbered(examples[0].shape[2:]), *examples[1:])
    if len(node.outputs) == 1:
        return lambda x, *_: x
    return lambda x, *_: [np.take(flat(x), where[0, 0], axis=2) for where in pieces]


def fills_under_a_mask(node: Apply) -> bool:
    """Whether it is `x[mask].set(number)`, whose shapes are fixed whatever the mask holds."""
    if not (is_a(node.op, AdvancedIncSubtensor) and node.op.set_instead_of_inc):
        return False
    into, value, *indices = node.inputs
    is_whole_mask = len(indices) == 1 and getattr(indices[0], "ndim", None) == into.ndim
    is_plain = into.dtype.startswith("float") and value.ndim == 0
    return is_plain and is_whole_mask and indices[0].dtype == "bool"


def fill_under_a_mask(into: Array, value: Array, mask: Array) -> Array:
    return np.where(mask, aligned(value, into.ndim - 2), into)
