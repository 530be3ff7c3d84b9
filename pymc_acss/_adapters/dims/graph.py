"""A graph with named dims, copied node by node into a plain one.

PyTensor's rule for each op does the work, but for laws and products. Its own pass would change
the user's graph in place, and leave a transposed law as something that is no law.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType
from pytensor.xtensor.basic import XOp, XTypeCastOp
from pytensor.xtensor.math import Dot

from pymc_acss._adapters.dims import laws
from pymc_acss._adapters.dims.axes import Dims, aligned, product
from pymc_acss._base import Tensor, UnsupportedModelError
from pymc_acss._compat import lowering_rules, rebuilt, uses_named_dims
from pymc_acss._graph.rewrite import inner_graph, typed_like


class Lowering:
    """Gives each variable one plain counterpart, whose axes are in the order of its dims.

    Attributes
    ----------
    known : dict
        The counterparts so far. A caller may set one before anything that uses it is lowered.
    """

    def __init__(self, known: Mapping[Tensor, Tensor] | None = None) -> None:
        self.known = dict(known or {})

    def __call__(self, variable: Tensor) -> Tensor:
        for node in list(toposort([variable], blockers=list(self.known))):
            outputs = self._outputs(node, [self._counterpart(v) for v in node.inputs])
            for old, new in zip(node.outputs, outputs, strict=True):
                self.known.setdefault(old, typed_like(old, new))
        return self._counterpart(variable)

    def aligned(self, variable: Tensor, to: Dims) -> Tensor:
        return aligned(self(variable), variable.dims, to)

    def _counterpart(self, variable: Tensor) -> Tensor:
        if variable not in self.known:
            self.known[variable] = _plain_root(variable)
        return self.known[variable]

    def _outputs(self, node: Apply, inputs: list[Tensor]) -> Sequence[Tensor]:
        if isinstance(node.op, XTypeCastOp):
            return inputs
        if laws.is_named_law(node.op):
            return [self._drawn(output) for output in node.outputs]
        if isinstance(node.op, Dot):
            first, second = node.inputs
            return [product(inputs[0], first.dims, inputs[1], second.dims, node.outputs[0].dims)]
        if isinstance(node.op, XOp):
            return [self(output) for output in _by_pytensor(node)]
        if not any(map(uses_named_dims, [*node.inputs, *node.outputs])):
            return rebuilt(node, inputs)
        inner = inner_graph(node)
        if inner is None:  # a view or an assertion, which takes either kind of tensor
            return node.op.make_node(*inputs).outputs
        return list(map(Lowering(dict(zip(inner.inputs, inputs, strict=True))), inner.outputs))

    def _drawn(self, output: Tensor) -> Tensor:
        if isinstance(output.type, RandomType):
            return laws.new_generator()
        return laws.plain_law(output, output.dims, self)


def _plain_root(root: Tensor) -> Tensor:
    if isinstance(root.type, RandomType):
        return laws.new_generator()
    if not uses_named_dims(root):
        return root
    if isinstance(root, Constant):
        return pt.constant(root.data, name=root.name, dtype=root.dtype)
    if isinstance(root, SharedVariable):
        return pytensor.shared(np.asarray(root.get_value()), root.name, shape=root.type.shape)
    return pt.tensor(root.name, dtype=root.dtype, shape=root.type.shape)


def _by_pytensor(node: Apply) -> Sequence[Tensor]:
    """The node's outputs anew, as plain ops between casts."""
    for rule in lowering_rules(node.op):
        outputs = rule.transform(None, node)
        if outputs:
            return outputs
    raise UnsupportedModelError(
        f"The model uses {node.op}, which PyTensor cannot turn into ordinary tensors. "
        "Write that step on `.values`."
    )
