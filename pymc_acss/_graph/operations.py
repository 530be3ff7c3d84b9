"""The batched NumPy function for each kind of PyTensor node."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import (
    Alloc,
    AllocEmpty,
    ARange,
    Eye,
    Join,
    MakeVector,
    Nonzero,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat, Unique
from pytensor.tensor.math import Dot, Max, Min
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_acss._base import Array, Tensor
from pymc_acss._compat import (
    SPARSE_PRODUCTS,
    Cholesky,
    CholeskySolve,
    IfElse,
    MakeSlice,
    MatrixInverse,
    SoftmaxGrad,
    Solve,
    SolveTriangular,
    core_node,
    slice_ends,
)
from pymc_acss._graph import indexing, linalg, sparse
from pymc_acss._graph.batches import Function, aligned, as_returned, expanded, one_by_one, widened
from pymc_acss._graph.elementwise import numpy_function
from pymc_acss._graph.kinds import is_a, rule_for
from pymc_acss._graph.precision import Precision, Precondition, invert

# A builder takes a node, a batched example of each input, and whether each never changes. It
# returns the node's function of batches, which gives a lone output bare and several as a list.
Builder = Callable[[Apply, list[Any], list[bool]], Function]

# NumPy is slow to reduce along an axis this short, and a loop over its slices is quicker.
_SHORT_AXIS = 8

_UNCHANGED = (
    CheckAndRaise,
    DeepCopyOp,
    ps.Identity,
    ScalarFromTensor,
    SpecifyShape,
    TensorFromScalar,
    TypeCastingOp,
)
_REDUCERS: dict[type, Any] = {
    ps.Add: np.add,
    ps.Mul: np.multiply,
    ps.AND: np.logical_and,
    ps.OR: np.logical_or,
    ps.Maximum: np.maximum,
    ps.Minimum: np.minimum,
}
REDUCTIONS = (CAReduce, Max, Min)
# The first input whose value, and that of each later one, decides the shape of the output.
_SHAPED_FROM: dict[type, int] = {
    **dict.fromkeys((AllocEmpty, ARange, Eye, MakeSlice, Nonzero, Unique), 0),
    **dict.fromkeys((Alloc, Repeat, Reshape, Split), 1),
}


def _kind(variable: Tensor) -> str:
    """NumPy's letter for the variable's type: "b", "i", "u", "f" or "c"."""
    return np.dtype(variable.dtype).kind


def leaves_unchanged(node: Apply) -> bool:
    """Whether the output is the first input, on a tape, where all floats are doubles."""
    if is_a(node.op, ps.Cast):
        return all(v.dtype.startswith("float") for v in (node.inputs[0], node.outputs[0]))
    return is_a(node.op, *_UNCHANGED)


def _has_moving_slice_or_mask(node: Apply, constant: list[bool]) -> bool:
    first = 1 if is_a(node.op, *indexing.READING) else 2
    indices = node.inputs[first:]
    ends = slice_ends(node.op, len(indices))
    return any(
        not fixed and (is_end or index.dtype == "bool")
        for index, fixed, is_end in zip(indices, constant[first:], ends, strict=False)
    )


def shape_moves(node: Apply, examples: list[Any], constant: list[bool]) -> bool:
    """Whether the node reads or makes an array whose shape depends on values that change."""
    op = node.op
    if is_a(op, *indexing.READING, *indexing.WRITING):
        return _has_moving_slice_or_mask(node, constant)
    if is_a(op, IfElse):
        shapes = [example.shape[2:] for example in examples[1:]]
        count = len(node.outputs)
        return shapes[:count] != shapes[count:]
    if is_a(op, Scan):
        return not constant[0]  # the number of steps
    first = rule_for(op, _SHAPED_FROM)
    return first is not None and not all(constant[first:])


def _is_plain_reduction(node: Apply) -> bool:
    """Whether NumPy's reducer gives the same, with no cast to another kind on the way."""
    op = node.op
    reducer = rule_for(op.scalar_op, _REDUCERS)
    if reducer is None:
        return False
    dtypes = (node.outputs[0].dtype, op.acc_dtype)
    made = {np.dtype(dtype).kind for dtype in dtypes if dtype is not None}
    if reducer in (np.logical_and, np.logical_or):
        return made == {"b"}
    given = _kind(node.inputs[0])
    gives_whole_numbers = reducer in (np.add, np.multiply) and given in "biu"
    natural = set("iu") if gives_whole_numbers else {given}
    return made <= natural and getattr(op, "initial", None) is None


def _is_plain_write(node: Apply) -> bool:
    """Whether every value reaches the array, and does so whole."""
    into = _kind(node.inputs[0])
    narrows = into == "b" or (_kind(node.inputs[1]) == "f" and into != "f")
    skips = getattr(node.op, "ignore_duplicates", False) and not node.op.set_instead_of_inc
    return not (narrows or skips)


def has_rule(node: Apply) -> bool:
    """Whether we know what this op does with these options. If not, it runs its own code."""
    op = node.op
    if is_a(op, Elemwise):
        return len(node.outputs) == 1 and _kind(node.outputs[0]) != "c"
    if is_a(op, *REDUCTIONS):
        return _is_plain_reduction(node)
    if is_a(op, *indexing.WRITING):
        return _is_plain_write(node)
    if is_a(op, CumOp):
        return op.axis is not None and _kind(node.inputs[0]) != "b"
    if is_a(op, Solve):
        return op.assume_a == "pos"
    if is_a(op, *SPARSE_PRODUCTS):
        return sparse.is_with_dense(node)
    return rule_for(op, _BUILDERS) is not None


def _casting(function: Function, to_cast: list[bool], dtype: type) -> Function:
    """The function with the marked arguments cast first."""

    def run(*values: Array) -> Array:
        # Integers that turn up as floats hold a NaN, which must not be lost.
        arguments = [
            value.astype(dtype, copy=False) if cast and value.dtype.kind != "f" else value
            for value, cast in zip(values, to_cast, strict=True)
        ]
        return function(*arguments)

    return run


def _elemwise(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    if is_a(node.op, ps.Second):
        shape = np.broadcast_shapes(*(example.shape[2:] for example in examples))
        return lambda _, value: expanded(value, value.shape[:2] + shape)
    function = numpy_function(node.op.scalar_op, node.outputs[0].dtype)
    # Integers and truth values take the output's type first: to NumPy, True + True is True.
    to_cast = [example.dtype.kind != "f" for example in examples]
    if is_a(node.op, ps.Switch):
        to_cast[0] = False
    kind = _kind(node.outputs[0])
    if kind == "b" or not any(to_cast) or is_a(node.op, ps.Cast):
        return function
    return _casting(function, to_cast, np.float64 if kind == "f" else np.int64)


def _reduction(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    reducer = rule_for(node.op.scalar_op, _REDUCERS)
    assert reducer is not None
    example = examples[0]
    ndim = example.ndim - 2
    core_axes = range(ndim) if node.op.axis is None or ndim == 0 else node.op.axis
    axes = tuple(axis % ndim + 2 for axis in core_axes)
    is_arithmetic = example.dtype.kind == "f" and node.outputs[0].dtype != "bool"
    if len(axes) == 1 and is_arithmetic:
        axis = axes[0]
        length = example.shape[axis]
        if 0 < length <= _SHORT_AXIS:
            before = (slice(None),) * axis
            return lambda x: reduce(reducer, (x[(*before, i)] for i in range(length)))
        if reducer is np.add:
            ones = np.ones(length)
            return lambda x: np.moveaxis(x, axis, -1) @ ones
    return lambda x: reducer.reduce(x, axis=axes)


def _cumulative(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    accumulate = np.cumsum if node.op.mode == "add" else np.cumprod
    axis = node.op.axis % node.inputs[0].ndim + 2
    return lambda x: accumulate(x, axis=axis)


def _softmax(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    ndim = node.inputs[0].ndim
    axis = tuple(range(2, ndim + 2)) if node.op.axis is None else node.op.axis % ndim + 2
    if is_a(node.op, SoftmaxGrad):
        return lambda dy, y: y * (dy - (dy * y).sum(axis, keepdims=True))
    function = scipy.special.softmax if is_a(node.op, Softmax) else scipy.special.log_softmax
    return lambda x: function(x, axis=axis)


def _blockwise(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    """The core op's function, with the node's batch axes and our two folded into the first."""
    core = core_node(node)
    builder = rule_for(core.op, _BROADCASTING)
    if builder is not None and has_rule(core):
        return builder(core, examples, constant)
    ndim = node.op.batch_ndim(node) + 2
    shared = [
        fixed and set(example.shape[:ndim]) == {1}
        for example, fixed in zip(examples, constant, strict=True)
    ]
    core_examples = [example[(0,) * ndim][None, None] for example in examples]
    if shape_moves(core, core_examples, shared):
        return one_by_one(node)
    function = batched(core, core_examples, shared)

    def run(*values: Array) -> Any:
        batch = np.broadcast_shapes(*(value.shape[:ndim] for value in values))
        folded = []
        for value, is_shared in zip(values, shared, strict=True):
            shape = value.shape[ndim:]
            if is_shared:
                folded.append(value.reshape(1, 1, *shape))
            else:
                folded.append(np.broadcast_to(value, batch + shape).reshape(-1, 1, *shape))
        result = function(*folded)
        if isinstance(result, np.ndarray):
            return result.reshape(batch + result.shape[2:])
        return [part.reshape(batch + part.shape[2:]) for part in result]

    return run


def _alloc_empty(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    def run(*lengths: Array) -> Array:
        shape = [length.item() for length in lengths]
        return widened(np.zeros((1, 1, *shape), node.op.dtype))

    return run


def _if_else(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    count = len(node.outputs)

    def run(condition: Array, *sides: Array) -> Any:
        chosen = [
            np.where(aligned(condition, yes.ndim - 2), yes, no)
            for yes, no in zip(sides[:count], sides[count:], strict=True)
        ]
        return as_returned(chosen)

    return run


def _precision(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    return invert


def _precondition(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    return lambda _, precision, vector: linalg.matrix_times_vector(precision, vector)


# Rules that take any number of leading axes, and so serve inside a `Blockwise` as they are.
_BROADCASTING: dict[type, Builder] = {
    Cholesky: linalg.cholesky,
    CholeskySolve: linalg.solve,
    Dot: linalg.dot,
    MatrixInverse: linalg.inverse,
    Solve: linalg.solve,
    SolveTriangular: linalg.solve,
}
_BUILDERS: dict[type, Builder] = {
    **_BROADCASTING,
    **dict.fromkeys(indexing.GATHERS, indexing.gather),
    **dict.fromkeys(indexing.WRITING, indexing.scatter),
    **dict.fromkeys(REDUCTIONS, _reduction),
    **dict.fromkeys((Softmax, LogSoftmax, SoftmaxGrad), _softmax),
    **dict.fromkeys(SPARSE_PRODUCTS, sparse.product),
    Alloc: indexing.alloc,
    AllocEmpty: _alloc_empty,
    Blockwise: _blockwise,
    CumOp: _cumulative,
    DimShuffle: indexing.dimshuffle,
    Elemwise: _elemwise,
    IfElse: _if_else,
    Join: indexing.join,
    MakeVector: indexing.make_vector,
    Precision: _precision,
    Precondition: _precondition,
    Split: indexing.split,
}


def batched(node: Apply, examples: list[Any], constant: list[bool]) -> Function:
    """The builder for any node: by its rule if it has one, and else by the op's own code."""
    builder = rule_for(node.op, _BUILDERS) if has_rule(node) else None
    return one_by_one(node) if builder is None else builder(node, examples, constant)
