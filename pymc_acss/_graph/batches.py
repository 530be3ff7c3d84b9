"""The convention for batched values, and a way to run any op on them.

A value whose own shape is `core` is held as an array of shape `(data sets, directions, *core)`.
The directions are in parameter space. Each of the two leading axes is full, or has length one
where the value is the same all along it. A *cell* is one pair of a data set and a direction.

A batch is *ragged* if it is an array of objects of shape `(data sets, directions)`, with an array
of its own shape in each cell.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.c.op import COp
from pytensor.scalar.basic import ScalarType

from pymc_acss._base import Array, Tensor

Function = Callable[..., Any]
Shape = tuple[int, ...]

_WIDE_TYPES = {"f": np.float64, "i": np.int64, "u": np.int64}


def widened(value: Any) -> Array:
    """As float64, int64 or bool, so that nothing overflows or rounds in a small type."""
    array = np.asarray(value)
    dtype = _WIDE_TYPES.get(array.dtype.kind)
    return array if dtype is None else array.astype(dtype, copy=False)


def _is_numeric(value: Any) -> bool:
    """False for the other things that a graph may hold: slices, generators and None."""
    return isinstance(value, np.ndarray | np.generic | int | float | bool)


def unbatched(value: Any) -> Any:
    """A constant as a batch of shape `(1, 1, *core)`. What is not numeric stays as it is."""
    return widened(value)[None, None] if _is_numeric(value) else value


def lead(*values: Any) -> Shape:
    """The lengths of the two leading axes, when these batches are broadcast together."""
    shapes = [value.shape for value in values if isinstance(value, np.ndarray)] or [(1, 1)]
    return max(shape[0] for shape in shapes), max(shape[1] for shape in shapes)


def flat(value: Array) -> Array:
    """With the core as one axis."""
    return value.reshape(*value.shape[:2], math.prod(value.shape[2:]))


def expanded(value: Array, shape: Shape) -> Array:
    """`np.broadcast_to`, which is slow enough to matter when there is nothing to do."""
    return value if value.shape == shape else np.broadcast_to(value, shape)


def same_lead(*values: Array) -> list[Array]:
    """The batches with their leading axes broadcast together, and their cores as they are."""
    batch = lead(*values)
    return [expanded(value, batch + value.shape[2:]) for value in values]


def once_if_alike(value: Array) -> Array:
    """With leading axes of length one, if every cell is the same."""
    first = value[:1, :1]
    return first if (value == first).all() else value


def aligned(value: Array, ndim: int) -> Array:
    """With axes of length one put before the core, up to `ndim` core axes."""
    return value.reshape(value.shape[:2] + (1,) * (ndim + 2 - value.ndim) + value.shape[2:])


def is_ragged(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def stacked(cells: Array) -> Array:
    """An ordinary batch from a ragged one whose shapes agree."""
    if len({np.shape(cell) for cell in cells.flat}) > 1:
        raise NotImplementedError("the shape of an array depends on the data or the parameters")
    return widened(np.stack(list(cells.flat))).reshape(cells.shape + np.shape(cells.flat[0]))


def as_returned(outputs: list[Any]) -> Any:
    """A node's function returns a lone output bare, and several as a list."""
    return outputs[0] if len(outputs) == 1 else outputs


def python_function(inputs: list[Any], outputs: list[Any]) -> Function:
    """PyTensor's own evaluation of a graph as it is written, with nothing to compile."""
    mode = Mode(linker="py", optimizer=None)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # for the graphs inside loops
        return pytensor.function(
            inputs, outputs, mode=mode, on_unused_input="ignore", accept_inplace=True
        )


def _own_code(node: Apply) -> Function:
    """The op's own code, from one cell of each input to a list of its outputs."""

    def perform(*inputs: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, list(inputs), storage)
        return [cell[0] for cell in storage]

    if type(node.op).make_thunk in (Op.make_thunk, COp.make_thunk):
        return perform

    # An op that makes its own thunk need not have a `perform`.
    symbols = [variable.type() for variable in node.inputs]
    function = python_function(symbols, node.op.make_node(*symbols).outputs)

    def through_pytensor(*inputs: Any) -> list[Any]:
        pairs = zip(symbols, inputs, strict=True)
        return function(*[symbol.type.filter(v, allow_downcast=True) for symbol, v in pairs])

    return through_pytensor


def _cell(value: Any, variable: Tensor, i: int, j: int) -> Any:
    """A copy of one cell of a batch, in the form that an op expects for this variable."""
    if not isinstance(value, np.ndarray):
        return value
    entry = value[i % value.shape[0], j % value.shape[1]]
    if isinstance(entry, slice):
        return entry
    return np.array(entry)[()] if isinstance(variable.type, ScalarType) else np.array(entry)


def _all_nan(variable: Tensor) -> Array:
    return np.full([length or 1 for length in variable.type.shape], np.nan)


def cell_by_cell(node: Apply, forgiving: bool = False) -> Function:
    """The op's own code in a loop over the batch: slow, but it serves any op.

    The function returns a list of ragged batches. If `forgiving`, a cell on which the op fails
    gets NaN, as for the maximum of no entries.
    """
    function = _own_code(node)

    def run(*values: Any) -> list[Array]:
        batch = lead(*values)
        outputs = [np.empty(batch, dtype=object) for _ in node.outputs]
        for i, j in np.ndindex(batch):
            inputs = [_cell(v, var, i, j) for v, var in zip(values, node.inputs, strict=True)]
            try:
                results = function(*inputs)
            except (ValueError, IndexError):
                if not forgiving:
                    raise
                results = [_all_nan(variable) for variable in node.outputs]
            for output, result in zip(outputs, results, strict=True):
                output[i, j] = result
        return outputs

    return run


def one_by_one(node: Apply) -> Function:
    """As `cell_by_cell`, for outputs whose shape is fixed. They come as ordinary batches."""
    function = cell_by_cell(node)

    def run(*values: Any) -> Any:
        outputs = [
            stacked(cells) if _is_numeric(cells[0, 0]) else cells[0, 0]
            for cells in function(*values)
        ]
        return as_returned(outputs)

    return run
