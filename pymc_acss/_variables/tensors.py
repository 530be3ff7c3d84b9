"""What a tensor of the user's is made from: its shape, its fixed arrays and its random parents."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.kinds import is_a
from pymc_acss._graph.rewrite import inner_graph, substitute

# A constant with no more entries than this is taken for a shape or a literal, and not for data.
_LARGEST_LITERAL = 4


def is_float(variable: Tensor) -> bool:
    return variable.dtype.startswith("float")


def is_law(variable: Tensor) -> bool:
    """Whether it is a draw from a distribution, named or not."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def inlined(rv: Tensor) -> Tensor:
    """A composite law's draw, as a graph on the law's own inputs."""
    inner = inner_graph(rv.owner)
    assert inner is not None
    outer = dict(zip(inner.inputs, rv.owner.inputs, strict=True))
    return substitute([inner.outputs[rv.index]], outer)[0]


def unmarginalised(rv: Tensor) -> Tensor:
    """The law given its marginalised parents, which are then unnamed. Any other stays as it is."""
    draws = [v for v in rv.owner.outputs if isinstance(v.type, pt.TensorType)]
    if len(draws) == 1 or inner_graph(rv.owner) is None:
        return rv
    own = inlined(rv)
    return unmarginalised(own) if is_law(own) else rv


def uncast(value: Tensor) -> Tensor:
    """The tensor before any changes of dtype."""
    while value.owner is not None and is_a(value.owner.op, ps.Cast):
        value = value.owner.inputs[0]
    return value


def shape_of(variable: Tensor) -> tuple[int, ...]:
    """Its shape, with the values that the model's containers hold now."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    (shape,) = constant_fold(substitute([variable.shape], frozen_data([variable])))
    return tuple(int(length) for length in shape)


def arguments_of(rvs: Iterable[Tensor]) -> list[Tensor]:
    """The inputs of these variables' laws."""
    return [argument for rv in rvs for argument in rv.owner.inputs]


def depends_on(outputs: Sequence[Tensor], candidates: Iterable[Tensor]) -> bool:
    """Whether any candidate is among the outputs, or anywhere above them."""
    return not set(ancestors(outputs)).isdisjoint(candidates)


def random_parents(
    model: pm.Model, outputs: list[Tensor], besides: Sequence[Tensor] = ()
) -> list[Tensor]:
    """The model's random variables that these tensors use directly, in the model's order.

    The search also stops at the variables in `besides`, and leaves them out.
    """
    found = set(ancestors(outputs, blockers=[*model.basic_RVs, *besides])).difference(besides)
    return [rv for rv in model.basic_RVs if rv in found]


def fixed_arrays(outputs: list[Tensor], blockers: list[Tensor]) -> list[tuple[Tensor, Array]]:
    """Each constant or container that the outputs use below the blockers, with its values.

    Those of a sparse matrix are the entries that it stores.
    """
    roots = [v for v in ancestors(outputs, blockers) if v.owner is None and hasattr(v, "dtype")]
    values = {root: value_of(root) for root in roots}
    return [
        (root, value.tocoo().data if scipy.sparse.issparse(value) else np.asarray(value))
        for root, value in values.items()
    ]


def value_of(root: Tensor) -> Any:
    """What a constant or a container holds."""
    return root.get_value() if hasattr(root, "get_value") else root.data


def shared_data(outputs: list[Tensor]) -> list[Tensor]:
    """The `pm.Data` and other shared arrays that these variables depend on."""
    return [v for v in ancestors(outputs) if isinstance(v, SharedVariable) and hasattr(v, "dtype")]


def frozen_data(outputs: list[Tensor]) -> dict[Tensor, Tensor]:
    """Constants of our own. PyTensor's may be views of arrays that the user goes on to change."""
    roots = [v for v in ancestors(outputs) if v.owner is None and type(v.type) is pt.TensorType]
    # `pm.set_data` makes a masked array of values with a NaN.
    values = {v: np.asarray(v.get_value()) for v in roots if isinstance(v, SharedVariable)}
    for root in roots:
        if isinstance(root, Constant) and root.data.size > _LARGEST_LITERAL:
            values[root] = root.data.copy()
    return {v: pt.constant(value, name=v.name, dtype=v.dtype) for v, value in values.items()}


def fixed_predictors(
    rvs: list[Tensor], others: list[Tensor], blockers: Sequence[Tensor] = ()
) -> list[Tensor]:
    """The tensors with nothing random in them, where they meet the random part of the graph."""
    random = {*others, *rvs}
    predictors = []
    for node in toposort(rvs, blockers=blockers):
        if random.intersection(node.inputs + node.outputs):
            random.update(node.outputs)
            predictors += [v for v in node.inputs if v not in random and hasattr(v, "dtype")]
    return predictors


def read_for_values(outputs: list[Tensor], blockers: Sequence[Tensor] = ()) -> set[Tensor]:
    """All that the outputs depend on by more than its shape, down to the blockers."""
    lengths = [v for v in ancestors(outputs) if v.owner and is_a(v.owner.op, Shape, Shape_i)]
    return set(ancestors(outputs, [*blockers, *lengths]))
