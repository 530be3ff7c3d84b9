"""A PyTensor graph recorded as a list of batched NumPy calls.

PyTensor's own linkers either compile for many seconds or loop over entries in Python. A tape is
ready at once, runs many data sets in a call, and keeps what depends on the bound inputs alone.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.scan.op import Scan

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.batches import once_if_alike
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.recording import NO_INPUTS, Call, Recorder
from pymc_acss._graph.zeros import skipping_zeros, zero_wins

# Calls in order, each with the slots that nothing reads after it.
Plan = list[tuple[Call, list[int]]]


class Tape:
    """Evaluates a graph on batches, from named inputs.

    Inputs and outputs have the shape `(data sets, directions, *core)`: see `batches`. A graph with
    random variables also takes the input `draws`, a `Draws`. An array whose shape depends on the
    inputs is ragged, and goes through the ops' own code.

    Parameters
    ----------
    inputs : mapping
        For each name, a variable and an example of its value, with no leading axes. The example
        fixes its shape.
    outputs : sequence of tensors
    constants : mapping, optional
        Batched values for variables that never change.

    Attributes
    ----------
    inputs, outputs
        The numbered slots that hold them.
    calls
        The steps, in order. `source` gives the one that fills a slot.
    needs, shapes, values
        For each slot: the inputs that it depends on, the shape of its core, and its value. The
        value is None until those inputs are bound, and again when nothing is left to read it.
    """

    def __init__(
        self,
        inputs: Mapping[str, tuple[Tensor, Any]],
        outputs: Sequence[Tensor],
        constants: Mapping[Tensor, Any] | None = None,
    ) -> None:
        recorder = Recorder(make_tape=Tape)
        known = {}
        for name, (variable, example) in inputs.items():
            known[variable] = recorder.add_input(name, example)
        recorder.add_draws()
        for variable, value in (constants or {}).items():
            known[variable] = recorder.add_constant(value)
        with np.errstate(all="ignore"):
            self.outputs = [recorder.evened(slot) for slot in recorder.add_graph(outputs, known)]

        self.inputs = recorder.inputs
        self.calls = recorder.calls
        self.source = {slot: call for call in self.calls for slot in call.outputs}
        self.needs = recorder.needs
        self.shapes = recorder.shapes
        self.values: list[Any] = [
            None if needs else value
            for value, needs in zip(recorder.values, self.needs, strict=True)
        ]
        self._bound = NO_INPUTS
        self._guarded = False
        self._plans: dict[tuple[frozenset[str], frozenset[str]], Plan] = {}

    def __call__(self, **inputs: Any) -> list[Array]:
        values = self.bind(**inputs).values
        return [values[slot] for slot in self.outputs]

    def bind(self, **inputs: Any) -> Tape:
        """The tape with these inputs fixed, and all that follows from them worked out."""
        values = list(self.values)
        for name, value in inputs.items():
            values[self.inputs[name]] = value
        bound = self._bound.union(inputs)
        with np.errstate(all="ignore"):
            for call, spent in self._plan(bound):
                function = call.function
                if self._guarded and call.is_a(ps.Mul, ps.TrueDiv):
                    function = zero_wins(function, is_product=call.is_a(ps.Mul))
                result = function(*[values[slot] for slot in call.inputs])
                if len(call.outputs) == 1:
                    values[call.outputs[0]] = result
                else:
                    for slot, part in zip(call.outputs, result, strict=True):
                        values[slot] = part
                for slot in spent:
                    values[slot] = None
        other = object.__new__(Tape)  # copy.copy is slow for the hottest path
        other.__dict__.update(self.__dict__)
        other.values = values
        other._bound = bound
        return other

    def select(self, slots: Sequence[int]) -> Tape:
        """The same tape with other slots as its outputs."""
        other = copy.copy(self)
        other.outputs = list(slots)
        other._plans = {}
        return other

    def guarded(self) -> Tape:
        """The same tape, slower, with zero times anything equal to zero."""
        other = copy.copy(self)
        other._guarded = True
        return other

    def sparing(self) -> Tape:
        """For a tape of scalars: the same, but the outputs after the first skip work on zeros."""
        for_first = {call.outputs for call in self.select(self.outputs[:1]).live_calls()}

        def spared(call: Call) -> Call:
            if call.outputs in for_first or not call.is_a(ps.Add, ps.Mul, ps.TrueDiv):
                return call
            function = skipping_zeros(
                call.function, is_sum=call.is_a(ps.Add), is_quotient=call.is_a(ps.TrueDiv)
            )
            return replace(call, function=function)

        other = self.select(self.outputs)
        other.calls = [spared(call) for call in self.calls]
        return other

    def merging_tests(self) -> Tape:
        """The same, but a test that comes out alike in every cell is held once.

        So is what follows from it, such as the matrices of a filter that looks for missing values.
        """

        def merged(call: Call) -> Call:
            if not call.is_a(ps.EQ, ps.NEQ, ps.IsNan):
                return call
            return replace(call, function=lambda *values: once_if_alike(call.function(*values)))

        other = self.select(self.outputs)
        other.calls = [merged(call) for call in self.calls]
        return other

    def widest(self, name: str) -> int:
        """The size of the largest array that changes with this input."""
        slots = [self.inputs[name], *(slot for call in self.live_calls() for slot in call.outputs)]
        return max(math.prod(self.shapes[slot]) for slot in slots if name in self.needs[slot])

    @property
    def has_loop(self) -> bool:
        """A loop costs much the same for any batch, so it is best given a large one."""
        return any(call.is_a(Scan) for call in self.live_calls())

    def live_calls(self) -> list[Call]:
        """The calls that the outputs depend on, in order."""
        live_slots = set(self.outputs)
        calls = []
        for call in reversed(self.calls):
            if live_slots.intersection(call.outputs):
                live_slots.update(call.inputs)
                calls.append(call)
        return calls[::-1]

    def _plan(self, bound: frozenset[str]) -> Plan:
        """The calls that become possible when the bound inputs grow to these."""
        key = (self._bound, bound)
        if key not in self._plans:
            self._plans[key] = self._new_plan(bound)
        return self._plans[key]

    def _new_plan(self, bound: frozenset[str]) -> Plan:
        possible = []
        read_later = set(self.outputs)
        for call in self.live_calls():
            needs = self.needs[call.outputs[0]]
            if not needs <= bound:  # it waits for another input
                read_later.update(call.inputs)
            elif not needs <= self._bound:
                possible.append(call)
        plan = []
        for call in reversed(possible):
            plan.append((call, [slot for slot in call.inputs if slot not in read_later]))
            read_later.update(call.inputs)
        return plan[::-1]


def evaluate(outputs: Sequence[Tensor]) -> list[Array]:
    """The values, with no leading axes, of tensors that have no inputs."""
    values = Tape({}, outputs)(draws=Draws(np.random.default_rng(0), 1))
    return [value[0, 0] for value in values]
