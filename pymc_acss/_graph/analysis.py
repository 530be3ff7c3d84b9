"""Questions about the structure of a tape.

Entries and positions are flat indices into the core of a slot.
"""

import math
from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from pymc_acss._base import Array
from pymc_acss._compat import SPARSE_PRODUCTS, join_axis
from pymc_acss._graph.indexing import GATHERS, WRITING, numbered
from pymc_acss._graph.kinds import is_a
from pymc_acss._graph.tape import Call, Tape

_REARRANGING = (*GATHERS, Alloc, DimShuffle, ps.Second)
_ADDITIVE = (*_REARRANGING, *WRITING, ps.Add, Join, MakeVector, ps.Neg, ps.Sub, Sum)
EQUALITIES = (ps.EQ, ps.NEQ)
INEQUALITIES = (ps.LT, ps.GT, ps.LE, ps.GE)


def _keeps_affine(tape: Tape, call: Call) -> bool:
    """Whether the call is affine in all those of its inputs that change, taken together."""
    if call.is_a(*_ADDITIVE):
        return True
    if call.is_a(CumOp):
        return call.op.mode == "add"
    if call.is_a(ps.TrueDiv):
        return not tape.needs[call.inputs[1]]
    is_product = call.is_a(ps.Mul, Dot, *SPARSE_PRODUCTS) or (
        call.is_a(Blockwise) and is_a(call.op.core_op, Dot)
    )
    return is_product and len(_moving_inputs(tape, call)) == 1


def _moving_inputs(tape: Tape, call: Call) -> list[int]:
    return [slot for slot in call.inputs if tape.needs[slot]]


def affine_slots(tape: Tape, name: str) -> set[int]:
    """The slots that are affine in one input, and depend on no other."""
    affine = {tape.inputs[name]}
    for call in tape.calls:
        if affine.issuperset(_moving_inputs(tape, call)) and _keeps_affine(tape, call):
            affine.update(call.outputs)
    return affine


def moved_arguments(call: Call) -> range | None:
    """Which arguments hold the entries that a call moves. None if it does more than move them."""
    if call.is_a(Join) and join_axis(call) is None:  # the axis comes first
        return range(1, len(call.inputs))
    if call.is_a(Join, MakeVector):
        return range(len(call.inputs))
    if call.is_a(ps.Second):
        return range(1, 2)
    return range(1) if call.is_a(*_REARRANGING) else None


def rearrangement(tape: Tape, call: Call, entries: Array) -> tuple[int, Array] | None:
    """The slot that these entries of a call's output come from, and their positions in it.

    None unless the call only moves entries, always in the same way, and these come from one slot.
    """
    moved = moved_arguments(call)
    if moved is None:
        return None
    if any(tape.needs[slot] for i, slot in enumerate(call.inputs) if i not in moved):
        return None
    # Run the call on labels, each of which tells a position and an argument.
    count = len(call.inputs)
    arguments = [tape.values[slot] for slot in call.inputs]
    for i in moved:
        arguments[i] = numbered(tape.shapes[call.inputs[i]]) * count + i
    labels = call.function(*arguments).ravel()[entries]
    positions, which = np.divmod(labels, count)
    if (which != which[0]).any():
        return None
    return call.inputs[which[0]], positions


def reduced_positions(tape: Tape, call: Call) -> Array:
    """For a reduction: a row for each output entry, of the input entries that it combines."""
    positions = numbered(tape.shapes[call.inputs[0]])[0, 0]
    axes = range(positions.ndim) if call.op.axis is None else call.op.axis
    reduced_last = np.moveaxis(positions, tuple(axes), tuple(range(-len(axes), 0)))
    return reduced_last.reshape(math.prod(tape.shapes[call.outputs[0]]), -1)


def _input_positions(tape: Tape, slot: int, name: str) -> Array | None:
    """Which entry of the named input each entry of a slot is, if the slot is a mere copy."""
    entries = numbered(tape.shapes[slot]).ravel()
    while slot != tape.inputs[name]:
        if slot not in tape.source:
            return None
        origin = rearrangement(tape, tape.source[slot], entries)
        if origin is None:
            return None
        slot, entries = origin
    return entries


def broadcast_positions(shape: tuple[int, ...], to: tuple[int, ...]) -> Array:
    """For each entry of an array broadcast from `shape` to `to`, the entry that it repeats."""
    return np.broadcast_to(numbered(shape)[0, 0], to).ravel()


def compared_with(tape: Tape, name: str, *kinds: type) -> Iterator[tuple[Array, int, Array]]:
    """Each comparison, by an op of these kinds, of an input with something that is free of it.

    Yields the input's entries, the other slot, and the entry of that slot that each one meets.
    """
    for call in tape.live_calls():
        if not call.is_a(*kinds):
            continue
        shape = tape.shapes[call.outputs[0]]
        for own, other in (call.inputs, call.inputs[::-1]):
            where = _input_positions(tape, own, name)
            if where is not None and name not in tape.needs[other]:
                own_entries = broadcast_positions(tape.shapes[own], shape)
                other_entries = broadcast_positions(tape.shapes[other], shape)
                yield where[own_entries], other, other_entries
