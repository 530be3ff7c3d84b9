"""From the nodes of a graph to a list of calls, by running each once on an example."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_acss._base import Tensor
from pymc_acss._compat import IfElse
from pymc_acss._graph.batches import (
    Function,
    as_returned,
    cell_by_cell,
    is_ragged,
    stacked,
    unbatched,
)
from pymc_acss._graph.draws import Draws, random_variable
from pymc_acss._graph.indexing import WRITING, fill_under_a_mask, fills_under_a_mask
from pymc_acss._graph.kinds import is_a, ops_in
from pymc_acss._graph.loops import Loop
from pymc_acss._graph.operations import batched, has_rule, leaves_unchanged, shape_moves
from pymc_acss._graph.rewrite import inner_graph
from pymc_acss._graph.truncated import TruncatedDraws

NO_INPUTS: frozenset[str] = frozenset()

# Equal constants up to this size, such as numbers and shapes, share a slot. The calls that read
# them are then seen to be the same. Larger ones would be costly to compare.
_SMALL_CONSTANT = 4

_MOVING_SPARSE = (
    "a sparse matrix in it depends on a parameter. Multiply the fixed matrix by a vector first, "
    "as in rho * dot(W, v) for dot(rho * W, v)"
)


@dataclass(frozen=True)
class Call:
    """One step of a tape: `function` takes the values in some slots, and fills others."""

    op: Any
    function: Function
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    ruled: bool  # or else it runs the op's own code, and nothing is assumed of it

    def is_a(self, *kinds: type) -> bool:
        return self.ruled and is_a(self.op, *kinds)


def _stored_value(variable: Tensor) -> Any:
    """The value of a variable that no node makes, and that is not an input of the tape."""
    if isinstance(variable, Constant):
        value = variable.data
    elif isinstance(variable, SharedVariable):
        value = variable.get_value()
    elif isinstance(variable.type, RandomType):
        value = None
    else:
        raise NotImplementedError(f"the input {variable} has no value")
    return value


def _has_static_shape(variable: Tensor) -> bool:
    return None not in getattr(variable.type, "shape", [None])


class Recorder:
    """Gives each value a numbered slot, and lists the calls that fill them.

    What depends on no input is worked out here, and makes no call. `make_tape` is the class `Tape`,
    for the graphs that some ops run inside themselves.
    """

    def __init__(self, make_tape: Function) -> None:
        self.calls: list[Call] = []
        self.inputs: dict[str, int] = {}
        # For each slot: its value on the examples, the inputs it depends on, and its core's shape.
        self.values: list[Any] = []
        self.needs: list[frozenset[str]] = []
        self.shapes: list[tuple[int, ...]] = []
        self._make_tape = make_tape
        self._small_constants: dict[Any, int] = {}
        self._results: dict[Any, tuple[int, ...]] = {}  # by op and input slots

    def add_input(self, name: str, example: Any) -> int:
        self.inputs[name] = self._new_slot(unbatched(example), frozenset({name}))
        return self.inputs[name]

    def add_draws(self) -> None:
        """Add the input from which random variables get their values."""
        self.add_input("draws", Draws(np.random.default_rng(0), 1))

    def add_constant(self, value: Any) -> int:
        """The slot for a value that is already batched."""
        is_small = isinstance(value, np.ndarray) and value.size <= _SMALL_CONSTANT
        if not is_small or is_ragged(value):
            return self._new_slot(value, NO_INPUTS)
        key = (value.shape, value.dtype.kind, value.tobytes())
        if key not in self._small_constants:
            self._small_constants[key] = self._new_slot(value, NO_INPUTS)
        return self._small_constants[key]

    def add_graph(self, outputs: Sequence[Tensor], known: dict[Tensor, int]) -> list[int]:
        """The slots of these outputs. `known` holds the slots of the inputs, and is added to."""

        def slot_of(variable: Tensor) -> int:
            if variable not in known:
                known[variable] = self.add_constant(unbatched(_stored_value(variable)))
            return known[variable]

        for node in list(toposort(outputs, blockers=list(known))):
            slots = self._add_node(node, [slot_of(variable) for variable in node.inputs])
            for variable, slot in zip(node.outputs, slots, strict=True):
                known.setdefault(variable, slot)
        return [slot_of(variable) for variable in outputs]

    def evened(self, slot: int) -> int:
        """A slot with the same value as an ordinary batch, where this one is ragged."""
        if not is_ragged(self.values[slot]):
            return slot
        return self._add_call(None, stacked, [slot], ruled=False)[0]

    def _new_slot(self, value: Any, needs: frozenset[str]) -> int:
        self.values.append(value)
        self.needs.append(needs)
        if scipy.sparse.issparse(value):
            if needs:
                raise NotImplementedError(_MOVING_SPARSE)
            self.shapes.append(value.shape)
        else:
            self.shapes.append(value.shape[2:] if isinstance(value, np.ndarray) else ())
        return len(self.values) - 1

    def _add_call(
        self, node: Apply | None, function: Function, slots: list[int], ruled: bool = True
    ) -> tuple[int, ...]:
        """Run a function on the examples, for the slots of its outputs. With no node it has one."""
        result = function(*[self.values[slot] for slot in slots])
        parts = [result] if node is None or len(node.outputs) == 1 else result
        needs = NO_INPUTS.union(*(self.needs[slot] for slot in slots))
        if not needs:
            return tuple(self.add_constant(part) for part in parts)
        outputs = tuple(self._new_slot(part, needs) for part in parts)
        op = None if node is None else node.op
        self.calls.append(Call(op, function, tuple(slots), outputs, ruled))
        return outputs

    def _add_node(self, node: Apply, slots: list[int]) -> Sequence[int]:
        """The slots of a node's outputs, from those of its inputs."""
        op = node.op
        if isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, RandomVariable):
            return self._add_truncated(node, slots)
        inner = inner_graph(node)
        if inner is not None:
            return self.add_graph(inner.outputs, dict(zip(inner.inputs, slots, strict=True)))
        if leaves_unchanged(node):
            return slots[:1]

        examples = [self.values[slot] for slot in slots]
        constant = [not self.needs[slot] for slot in slots]
        if is_a(op, IfElse) and constant[0]:
            count = len(node.outputs)
            return slots[1 : 1 + count] if examples[0].item() else slots[1 + count :]
        if any(map(is_ragged, examples)):
            return self._add_ragged(node, slots)
        if fills_under_a_mask(node) and not constant[2]:
            return self._add_call(node, fill_under_a_mask, slots, ruled=False)
        if shape_moves(node, examples, constant):
            return self._add_ragged(node, slots)
        return self._add_regular(node, slots, examples, constant)

    def _add_regular(
        self, node: Apply, slots: list[int], examples: list[Any], constant: list[bool]
    ) -> Sequence[int]:
        """For a node whose inputs and outputs all have a fixed shape."""
        op = node.op
        if is_a(op, Shape, Shape_i):
            shape = np.array(self.shapes[slots[0]], dtype=int)
            return [self.add_constant(unbatched(shape if is_a(op, Shape) else shape[op.i]))]
        same = self._shortcut(node, slots)
        if same is not None:
            return [same]
        if isinstance(op, RandomVariable):
            return self._add_call(node, random_variable(op), [*slots, self.inputs["draws"]])
        if is_a(op, Scan):
            loop = Loop(op, constant, self._make_tape)
            arguments = [*slots, self.inputs["draws"]] if loop.is_random else slots
            return self._add_call(node, loop, arguments)
        if is_a(op, ps.Second):
            # It reads only the shape of its first input, and must not seem to depend on it.
            slots = [self.add_constant(np.broadcast_to(0.0, examples[0].shape)), slots[1]]
        key = (op, *slots)
        if key not in self._results:
            function = batched(node, examples, constant)
            self._results[key] = self._add_call(node, function, slots, has_rule(node))
        return self._results[key]

    def _add_ragged(self, node: Apply, slots: list[int]) -> list[int]:
        """Run the op's own code. An output stays ragged only if its shape may change."""
        if any(isinstance(variable.type, RandomType) for variable in node.inputs):
            raise NotImplementedError("the number of random values depends on other values")
        run = cell_by_cell(node, forgiving=True)
        outputs = self._add_call(node, lambda *v: as_returned(run(*v)), slots, ruled=False)
        writes_into_regular = is_a(node.op, *WRITING) and not is_ragged(self.values[slots[0]])
        found = []
        for variable, slot in zip(node.outputs, outputs, strict=True):
            has_one_shape = (
                writes_into_regular or not self.needs[slot] or _has_static_shape(variable)
            )
            found.append(self.evened(slot) if has_one_shape else slot)
        return found

    def _add_truncated(self, node: Apply, slots: list[int]) -> list[int]:
        """The slots of the draw and of the node's generator, which is passed on unused."""
        op = node.op
        draws = self.inputs["draws"]
        by_rejection = any(isinstance(inner, Scan) for inner in ops_in(op.inner_outputs))
        if by_rejection:
            unbounded = [*slots[:-2], draws]
            first = self._add_call(node, random_variable(op.base_rv_op), unbounded)[1]
        else:
            known = dict(zip(op.inner_inputs, slots, strict=True))
            first = self.add_graph(op.inner_outputs[:1], known)[0]
        function = TruncatedDraws(node, by_rejection, self._make_tape)
        drawn = self._add_call(None, function, [first, *slots, draws], ruled=False)[0]
        return [drawn, slots[0]]

    def _shortcut(self, node: Apply, slots: list[int]) -> int | None:
        """A slot for the result that takes no call: gradients are full of x + 0 and x * 1."""
        if not is_a(node.op, ps.Add, ps.Mul, ps.Second, ps.Switch):
            return None
        dtype = np.dtype(node.outputs[0].dtype)
        shape = np.broadcast_shapes(*(self.shapes[slot] for slot in slots))
        if is_a(node.op, ps.Mul) and any(self._is_always(slot, 0) for slot in slots):
            zero = np.zeros((), dtype).item()
            return self.add_constant(np.broadcast_to(zero, (1, 1, *shape)))
        deciding = self._deciding_inputs(node.op, slots)
        if len(deciding) != 1:
            return None
        slot = deciding[0]
        is_like_output = self.shapes[slot] == shape and self.values[slot].dtype.kind == dtype.kind
        return slot if is_like_output else None

    def _deciding_inputs(self, op: Any, slots: list[int]) -> list[int]:
        """The inputs of a sum, product, switch or `Second` that bear on its values."""
        if is_a(op, ps.Second):
            return slots[1:]
        if is_a(op, ps.Switch):
            condition, yes, no = slots
            if self._is_always(condition, True) or yes == no:
                return [yes]
            return [no] if self._is_always(condition, False) else slots
        neutral = 0 if is_a(op, ps.Add) else 1
        return [slot for slot in slots if not self._is_always(slot, neutral)]

    def _is_always(self, slot: int, value: float) -> bool:
        return not self.needs[slot] and bool(np.all(self.values[slot] == value))
