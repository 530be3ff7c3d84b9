"""Changes to a graph, each made in one pass over its nodes.

PyTensor's stabilising rewrites iterate to a fixed point, which takes seconds on a large graph
and on some never ends.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Prod
from pytensor.tensor.shape import Shape, Shape_i

from pymc_acss._base import Tensor
from pymc_acss._compat import SolveTriangular, SparseDot, rebuilt, slice_ends
from pymc_acss._graph.elementwise import Differenced
from pymc_acss._graph.indexing import READING
from pymc_acss._graph.kinds import arguments_of, is_a
from pymc_acss._graph.logs import stable_difference, stable_log, stable_log1p
from pymc_acss._graph.sparse import as_structured, is_with_dense

# From a node and its new inputs: its new outputs, or None to keep its op.
Rule = Callable[[Any, list[Tensor]], Sequence[Tensor] | None]

# The ops by which PyMC gathers the conditions on a law's parameters into one.
_CONJUNCTIONS = (All, MakeVector, ScalarFromTensor)


class Graph(NamedTuple):
    inputs: Sequence[Tensor]
    outputs: Sequence[Tensor]


def inner_graph(node: Apply) -> Graph | None:
    """The graph that a composite node stands for."""
    op = node.op
    if isinstance(op, OpFromGraph):
        return Graph(op.inner_inputs, op.inner_outputs)
    if isinstance(op, Blockwise) and isinstance(op.core_op, OpFromGraph):
        core = op.core_op
        inputs = [variable.type() for variable in node.inputs]
        fresh = [variable.type() for variable in core.inner_inputs]
        outputs = substitute(core.inner_outputs, dict(zip(core.inner_inputs, fresh, strict=True)))
        return Graph(inputs, vectorize_graph(outputs, dict(zip(fresh, inputs, strict=True))))
    return None


def substitute(
    outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor], rule: Rule | None = None
) -> list[Tensor]:
    """A copy of the graph with variables replaced, and `rule` applied to each node in order."""
    new = {old: typed_like(old, value) for old, value in replacements.items()}
    for node in list(toposort(outputs, blockers=list(new))):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = rule(node, inputs) if rule else None
        if results is None:
            results = rebuilt(node, inputs)
        for old, value in zip(node.outputs, results, strict=True):
            if old not in new:
                new[old] = typed_like(old, value)
    return [new.get(variable, variable) for variable in outputs]


def typed_like(old: Tensor, value: Tensor) -> Tensor:
    """The value with the old variable's dtype, and with all that was known of its shape."""
    if type(old.type) is not pt.TensorType or value.type == old.type:
        return value
    value = value.astype(old.dtype)
    return value if old.type.is_super(value.type) else pt.specify_shape(value, old.type.shape)


def stabilised(output: Tensor) -> Tensor:
    """The graph made safe to differentiate twice, and to evaluate as it is written."""
    return substitute([output], {}, _stabilise)[0]


def _stabilise(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
    inner = inner_graph(node)
    if inner is not None:
        return substitute(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)), _stabilise)
    result = _stable_form(node, inputs)
    return None if result is None else [result]


def _stable_form(node: Apply, inputs: list[Tensor]) -> Tensor | None:
    op = node.op
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return _checked(inputs[0], inputs[1:])
    if isinstance(op, Elemwise) and is_a(op, *Differenced.KINDS):
        return Elemwise(Differenced(op.scalar_op, (0,) * len(inputs)))(*inputs)
    if is_a(op, Blockwise) and is_a(op.core_op, SolveTriangular):
        return _solve_rows_together(op.core_op, *inputs)
    if is_a(op, SparseDot) and is_with_dense(node):
        return as_structured(*inputs)
    if is_a(op, Prod) and node.outputs[0].dtype.startswith("float"):
        # The gradient that allows for zeros has no gradient of its own.
        return pt.prod(inputs[0], op.axis, no_zeros_in_input=True)
    if is_a(op, ps.Log):
        return stable_log(*inputs)
    if is_a(op, ps.Log1p):
        return stable_log1p(*inputs)
    if is_a(op, ps.Sub):
        return stable_difference(*inputs)
    return None


def _separate(conditions: list[Tensor]) -> list[Tensor]:
    """The conditions as they were before they were gathered."""
    found = []
    for condition in conditions:
        parts = arguments_of(condition, *_CONJUNCTIONS)
        found += _separate(parts) if parts else [condition]
    return found


def _broadcasts_to(condition: Tensor, value: Tensor) -> bool:
    lengths = zip(condition.type.shape[::-1], value.type.shape[::-1], strict=False)
    return condition.ndim <= value.ndim and all(own in (1, other) for own, other in lengths)


def _checked(value: Tensor, conditions: list[Tensor]) -> Tensor:
    """Minus infinity where a parameter is invalid: row by row, so that rows stay apart."""
    for condition in _separate(conditions):
        is_valid = condition if _broadcasts_to(condition, value) else pt.all(condition)
        value = pt.switch(is_valid, value, -np.inf)
    return value


def _solve_rows_together(op: Any, matrix: Tensor, rows: Tensor) -> Tensor | None:
    """One solve for all rows, so that the gradient is a product and not a sum of outer products."""
    rows_share_the_matrix = op.b_ndim == 1 and rows.ndim == 2 and matrix.type.shape[0] == 1
    if not rows_share_the_matrix:
        return None
    columns = pt.linalg.solve_triangular(
        matrix.squeeze(0), rows.T, lower=op.lower, unit_diagonal=op.unit_diagonal, b_ndim=2
    )
    return columns.T


def _out_of_range_if_negative(index: Tensor) -> Tensor:
    tensor = pt.as_tensor(index)
    tensor = pt.switch(tensor < 0, np.iinfo(tensor.dtype).max, tensor).astype(tensor.dtype)
    return pt.scalar_from_tensor(tensor) if isinstance(index.type, ps.ScalarType) else tensor


def without_wrapping(output: Tensor, value: Tensor) -> Tensor:
    """The graph with a negative index out of range, wherever it is computed from `value`.

    In a logp such as `log(p)[value]`, -1 is outside the support, and not the last category.
    """
    from_value = {value}

    def rule(node: Apply, inputs: list[Tensor]) -> Sequence[Tensor] | None:
        if from_value.intersection(node.inputs) and not is_a(node.op, Shape, Shape_i):
            from_value.update(node.outputs)
        if not is_a(node.op, *READING):
            return None
        for i, is_end in enumerate(slice_ends(node.op, len(inputs) - 1), start=1):
            if is_end or node.inputs[i] not in from_value:
                continue
            if getattr(inputs[i], "dtype", "").startswith("int"):
                inputs[i] = _out_of_range_if_negative(inputs[i])
        return rebuilt(node, inputs)

    return substitute([output], {}, rule)[0]
