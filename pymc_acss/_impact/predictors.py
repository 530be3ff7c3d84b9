"""Where a model's parameters end and the law of its data begins.

The tensors at that border are its predictors: a linear predictor below its link, a scale, a set of
thresholds. The posterior may be far from normal in the parameters, as in a funnel, while each
row's log density is still nearly quadratic in its predictors.
"""

import math
from collections.abc import Mapping

from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.type import TensorType

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.tape import Tape
from pymc_acss._variables.tensors import is_law

_ENTRYWISE = (Alloc, CheckAndRaise, DimShuffle, Elemwise, Reshape, SpecifyShape, ViewOp)


class Predictors:
    """Those of some `laws`, each of which has as many values as `sizes` says.

    `inputs` are as a tape takes them, and `parameters` names those that are free variables.

    Attributes
    ----------
    tensors : list of Tensor
    owners : list of list of int
        For each law, the places in `tensors` of its own.
    tape : Tape
        From the inputs to the predictors.
    """

    def __init__(
        self,
        laws: list[Tensor],
        sizes: list[int],
        inputs: Mapping[str, tuple[Tensor, Array]],
        parameters: set[str],
    ) -> None:
        arguments = [_arguments(law) for law in laws]
        above = [v for v in ancestors([a for own in arguments for a in own]) if _is_tensor(v)]
        self._whole = Tape(inputs, above)
        self._slots = dict(zip(above, self._whole.outputs, strict=True))
        self._parameters = parameters
        found = [self._of_law(own, size) for own, size in zip(arguments, sizes, strict=True)]
        self.tensors = list(dict.fromkeys(tensor for own in found for tensor in own))
        self.owners = [[self.tensors.index(tensor) for tensor in own] for own in found]
        self.tape = self._whole.select([self._slots[tensor] for tensor in self.tensors])

    def shape(self, tensor: Tensor) -> tuple[int, ...]:
        return tuple(self._whole.shapes[self._slots[tensor]])

    def _size(self, tensor: Tensor) -> int:
        return math.prod(self.shape(tensor))

    def _moves(self, tensor: Tensor) -> bool:
        is_known = tensor in self._slots
        return is_known and not self._parameters.isdisjoint(self._whole.needs[self._slots[tensor]])

    def _moving_inputs(self, tensor: Tensor) -> list[Tensor]:
        inputs = tensor.owner.inputs if tensor.owner else []
        return [v for v in dict.fromkeys(inputs) if self._moves(v)]

    def _of_law(self, arguments: list[Tensor], rows: int) -> list[Tensor]:
        arguments = [argument for argument in arguments if self._moves(argument)]
        waiting = list(arguments)
        found = []
        seen = set()
        while waiting:
            tensor = waiting.pop(0)
            if tensor in seen:
                continue
            seen.add(tensor)
            if self._is_part_of_the_law(tensor, arguments, rows):
                waiting += self._moving_inputs(tensor)
            else:
                found.append(tensor)
        return found

    def _is_part_of_the_law(self, tensor: Tensor, arguments: list[Tensor], rows: int) -> bool:
        """As an inverse link is, or a change from the user's parameters of a law to PyMC's."""
        inputs = self._moving_inputs(tensor)
        by_row = [v for v in inputs if self._size(v) >= rows]
        if self._size(tensor) < rows or not by_row:
            return False
        if self._size(tensor) > rows:  # the chances of several categories, say
            return True
        if not isinstance(tensor.owner.op, _ENTRYWISE):
            return False
        return len(inputs) == 1 or self._is_bypassed(tensor, inputs, arguments)

    def _is_bypassed(self, tensor: Tensor, inputs: list[Tensor], arguments: list[Tensor]) -> bool:
        """Whether the law uses one of its inputs elsewhere, as in alpha / (mu + alpha)."""
        elsewhere = set()
        waiting = list(arguments)
        while waiting:
            other = waiting.pop()
            if other is not tensor and other not in elsewhere:
                elsewhere.add(other)
                waiting += self._moving_inputs(other)
        return any(self._before_broadcasting(v) in elsewhere for v in inputs)

    def _before_broadcasting(self, tensor: Tensor) -> Tensor:
        while tensor.owner and isinstance(tensor.owner.op, DimShuffle):
            tensor = tensor.owner.inputs[0]
        return tensor


def _is_tensor(variable: Tensor) -> bool:
    return isinstance(variable.type, TensorType) and not is_law(variable)


def _arguments(law: Tensor) -> list[Tensor]:
    """The parameters of a law, and of the laws that it is made from."""
    found = []
    for argument in law.owner.inputs:
        if isinstance(argument.type, TensorType):
            found += _arguments(argument) if is_law(argument) else [argument]
    return found
