"""The batched NumPy function for each kind of PyTensor node."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_acss._base import Array, Rng
from pymc_acss._graph import indexing, linalg
from pymc_acss._graph.batches import Function, aligned, expanded, lead, one_by_one
from pymc_acss._graph.elementwise import numpy_function, widened
from pymc_acss._graph.precision import invert

Builder = Callable[[Any, list[Any], list[bool]], Function]

GATHERS = frozenset(
    {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "ExtractDiag", "Repeat"}
)
_UNCHANGED = frozenset(
    {
        "DeepCopyOp",
        "DisconnectedGrad",
        "Identity",
        "ScalarFromTensor",
        "SpecifyAssumptions",
        "SpecifyShape",
        "TensorFromScalar",
        "ViewOp",
        "ZeroGrad",
    }
)
_REDUCERS = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "Maximum": np.maximum,
    "ScalarMaximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMinimum": np.minimum,
}


@dataclass(frozen=True)
class Draws:
    """Where the random variables of a graph get their values, and how many."""

    rng: Rng
    count: int


def op_name(op: Any) -> str:
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def leaves_unchanged(node: Any) -> bool:
    name = op_name(node.op)
    if name == "Cast":
        return all(v.dtype.startswith("float") for v in (node.inputs[0], node.outputs[0]))
    return name in _UNCHANGED or isinstance(node.op, CheckAndRaise)


def _elemwise(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    if op_name(node.op) == "Second":
        shape = np.broadcast_shapes(*(example.shape[2:] for example in examples))
        return lambda _, value: expanded(value, value.shape[:2] + shape)
    function = numpy_function(node.op.scalar_op)
    exact = [example.dtype.kind != "f" for example in examples]
    if op_name(node.op) == "Switch":
        exact[0] = False
    kind = np.dtype(node.outputs[0].dtype).kind
    if kind == "b" or not any(exact) or op_name(node.op) == "Cast":
        return function
    dtype = np.float64 if kind == "f" else np.int64
    return lambda *values: function(
        *(v.astype(dtype, copy=False) if e else v for v, e in zip(values, exact, strict=True))
    )


def _reduction(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    reducer = _REDUCERS.get(type(node.op.scalar_op).__name__)
    if not node.inputs[0].ndim:
        return lambda x: x
    if reducer is None:
        return one_by_one(node)
    shape = examples[0].shape
    axes = range(len(shape) - 2) if node.op.axis is None else node.op.axis
    axis = tuple(a % (len(shape) - 2) + 2 for a in axes)
    if len(axis) == 1 and 0 < shape[axis[0]] <= 8 and examples[0].dtype.kind == "f":
        # NumPy is slow to reduce along a short axis.
        before = (slice(None),) * axis[0]
        return lambda x: reduce(reducer, (x[(*before, i)] for i in range(shape[axis[0]])))
    if reducer is np.add and len(axis) == 1 and examples[0].dtype.kind == "f":
        ones = np.ones(shape[axis[0]])
        return lambda x: np.moveaxis(x, axis[0], -1) @ ones
    return lambda x: reducer.reduce(x, axis=axis)


def _cumulative(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    if node.op.axis is None:
        return one_by_one(node)
    accumulate = np.cumsum if node.op.mode == "add" else np.cumprod
    return lambda x: accumulate(x, axis=node.op.axis % node.inputs[0].ndim + 2)


def _softmax(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    ndim = node.inputs[0].ndim
    axis = tuple(range(2, ndim + 2)) if node.op.axis is None else node.op.axis % ndim + 2
    name = op_name(node.op)
    if name == "SoftmaxGrad":
        return lambda dy, y: y * (dy - (dy * y).sum(axis, keepdims=True))
    function = scipy.special.softmax if name == "Softmax" else scipy.special.log_softmax
    return lambda x: function(x, axis=axis)


def _blockwise(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    core = node.op._create_dummy_core_node(node.inputs)
    name, ndim = op_name(core.op), node.op.batch_ndim(node) + 2
    if name in _BROADCASTING:
        return _BROADCASTING[name](core, examples, constant)
    shared = [c and set(e.shape[:ndim]) == {1} for e, c in zip(examples, constant, strict=True)]
    function = batched(core, [e[(0,) * ndim][None, None] for e in examples], shared)

    def run(*values: Array) -> Any:
        batch = np.broadcast_shapes(*(value.shape[:ndim] for value in values))
        stacked = [
            value.reshape(1, 1, *value.shape[ndim:])
            if same
            else np.broadcast_to(value, batch + value.shape[ndim:]).reshape(
                -1, 1, *value.shape[ndim:]
            )
            for value, same in zip(values, shared, strict=True)
        ]
        result = function(*stacked)
        if isinstance(result, np.ndarray):
            return result.reshape(batch + result.shape[2:])
        return [part.reshape(batch + part.shape[2:]) for part in result]

    return run


def _categorical(rng: Rng, p: Array, size: tuple[int, ...]) -> Array:
    uniform, totals = rng.random(size), np.moveaxis(np.cumsum(p, axis=-1), -1, 0)
    return sum((uniform * totals[-1] >= total for total in totals[:-1]), np.zeros(size, dtype=int))


def _dirichlet(rng: Rng, alphas: Array, size: tuple[int, ...]) -> Array:
    # In logs, since a gamma variate of small shape underflows.
    shape = size + alphas.shape[-1:]
    logs = np.log(rng.standard_gamma(alphas + 1, shape)) - rng.standard_exponential(shape) / alphas
    return scipy.special.softmax(logs, axis=-1)


# PyTensor's own draws of these go row by row.
_FAST_DRAWS: dict[str, Function] = {
    "CategoricalRV": _categorical,
    "DirichletRV": _dirichlet,
    "NormalRV": lambda rng, mean, sd, size: mean + sd * rng.standard_normal(size),
}


def random_variable(op: Any) -> Function:
    # A user's own function may not broadcast, so it gets one draw's arguments at a time.
    looped = "CustomDist" in type(op).__name__ or hasattr(op, "_random_fn")
    draw = _FAST_DRAWS.get(type(op).__name__, op.rng_fn)

    def run(_: Any, size: Array | None, *rest: Any) -> list[Any]:
        *params, draws = rest
        if size is None:
            shapes = [p.shape[2 : p.ndim - k] for p, k in zip(params, op.ndims_params, strict=True)]
            shape = np.broadcast_shapes(*shapes)
        else:
            shape = tuple(size[0, 0].tolist())
        if looped:
            each = [[p[i % len(p), 0] for p in params] for i in range(draws.count)]
            values = np.stack([op.rng_fn(draws.rng, *args, shape) for args in each])
        else:
            args = [
                aligned(p, len(shape) + k)[:, 0]
                for p, k in zip(params, op.ndims_params, strict=True)
            ]
            values = draw(draws.rng, *args, (draws.count, *shape))
        return [None, widened(values)[:, None]]

    return run


def truncated_variable(node: Any) -> Function:
    """Draws by rejection, which PyMC writes as a loop of no fixed length."""
    base = node.op.base_rv_op
    whole, count = random_variable(base), len(base.ndims_params)

    def run(rng: Any, size: Array | None, *rest: Any) -> list[Any]:
        draws = rest[-1]
        values = whole(rng, size, *rest[:count], draws)[1]
        *params, lower, upper = (
            np.broadcast_to(aligned(v, values.ndim - 2), values.shape).ravel()
            for v in rest[: count + 2]
        )
        entries, left = values.ravel(), np.arange(values.size)
        for _ in range(node.op.max_n_steps):
            left = left[(entries[left] < lower[left]) | (entries[left] > upper[left])]
            if not left.size:
                drawn = entries.reshape(values.shape)
                return [drawn if hasattr(out, "dtype") else None for out in node.outputs]
            entries[left] = base.rng_fn(draws.rng, *(p[left] for p in params), left.shape)
        raise ValueError("a truncated variable has almost no mass between its bounds")

    return run


def _refuse_dynamic_shape(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    if not all(constant):
        raise NotImplementedError("the shape of an array depends on the data or the parameters")
    return one_by_one(node)


def _alloc_empty(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    return lambda *shape: widened(np.zeros((1, 1, *(n.item() for n in shape)), node.op.dtype))


def _if_else(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    count = len(node.outputs)

    def run(condition: Array, *sides: Array) -> Any:
        chosen = [
            np.where(aligned(condition, yes.ndim - 2), yes, no)
            for yes, no in zip(sides[:count], sides[count:], strict=True)
        ]
        return chosen[0] if count == 1 else chosen

    return run


_BROADCASTING: dict[str, Builder] = {
    "Cholesky": linalg.cholesky,
    "CholeskySolve": linalg.solve,
    "Dot": linalg.dot,
    "MatrixInverse": linalg.inverse,
    "SolveTriangular": linalg.solve,
}
_BUILDERS: dict[str, Builder] = {
    **_BROADCASTING,
    **dict.fromkeys(GATHERS, indexing.gather),
    **dict.fromkeys(
        ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), indexing.scatter
    ),
    **dict.fromkeys(("Softmax", "LogSoftmax", "SoftmaxGrad"), _softmax),
    "Alloc": indexing.alloc,
    "AllocEmpty": _alloc_empty,
    "Blockwise": _blockwise,
    "CumOp": _cumulative,
    "DimShuffle": indexing.dimshuffle,
    "IfElse": _if_else,
    "Join": indexing.join,
    "MakeVector": indexing.make_vector,
    "Nonzero": _refuse_dynamic_shape,
    "Precision": lambda *_: invert,
    "Precondition": lambda *_: lambda _, matrix, r: linalg.matmul(matrix, r[..., None])[..., 0],
    "Split": indexing.split,
}


def batched(node: Any, examples: list[Any], constant: list[bool]) -> Function:
    """The node's function, given an example of each input and which of them never change."""
    if isinstance(node.op, Elemwise):
        return _elemwise(node, examples, constant)
    if isinstance(node.op, CAReduce):
        return _reduction(node, examples, constant)
    builder = _BUILDERS.get(op_name(node.op))
    return one_by_one(node) if builder is None else builder(node, examples, constant)


def run_scan(info: Any, body: Function, values: list[Any], draws: Draws | None) -> list[Any]:
    """Run a `Scan` whose inner graph is `body`, on batched values."""
    queue = iter(values)

    def take(count: int) -> list[Any]:
        return [next(queue) for _ in range(count)]

    steps, sequences = int(next(queue).item()), take(info.n_seqs)
    reads = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    writes = [*info.mit_mot_out_slices] + [(0,)] * (len(reads) - len(info.mit_mot_out_slices))
    tapes = [list(np.moveaxis(buffer, 2, 0)) for buffer in take(len(reads))]
    carried = take(info.n_untraced_sit_sot)
    collected: list[list[Array]] = [[] for _ in take(info.n_nit_sot)]
    fixed = list(queue)
    for t in range(steps):
        past = [
            tape[t + k - min(taps)] for tape, taps in zip(tapes, reads, strict=True) for k in taps
        ]
        results = iter(body([*(s[:, :, t] for s in sequences), *past, *carried, *fixed], draws))
        for tape, taps, outputs in zip(tapes, reads, writes, strict=True):
            for k in outputs:
                tape[t + k - min(taps)] = next(results)
        for tape in collected:
            tape.append(next(results))
        carried = list(results)
    stacked = [
        np.stack([np.broadcast_to(v, batch + v.shape[2:]) for v in tape], 2)
        for tape in tapes + collected
        for batch in [lead(*tape)]
    ]
    return stacked + carried
