"""Questions about the structure of a tape."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._compat import join_axis
from pymc_acss._graph.indexing import numbered
from pymc_acss._graph.operations import GATHERS
from pymc_acss._graph.tape import Call, Tape

_REARRANGING = GATHERS | {"Alloc", "DimShuffle"}
_ADDITIVE = _REARRANGING | {
    "Add",
    "AdvancedIncSubtensor",
    "AdvancedIncSubtensor1",
    "IncSubtensor",
    "Join",
    "MakeVector",
    "Neg",
    "Second",
    "Sub",
    "Sum",
}


def affine_slots(tape: Tape, name: str) -> set[int]:
    """The slots that are affine in one input, and depend on no other."""
    affine = {tape.inputs[name]}
    for call in tape.calls:
        moving = [slot for slot in call.inputs if tape.needs[slot]]
        kind = (
            type(getattr(call.op, "core_op", None)).__name__ if call.name == "Blockwise" else None
        )
        keeps = (
            call.name in _ADDITIVE
            or (call.name == "CumOp" and call.op.mode == "add")
            or ((kind or call.name) in ("Mul", "Dot") and len(moving) == 1)
            or (call.name == "TrueDiv" and not tape.needs[call.inputs[1]])
        )
        if keeps and affine.issuperset(moving):
            affine.update(call.outputs)
    return affine


def rearrangement(tape: Tape, call: Call, entries: Array) -> tuple[int, Array] | None:
    """For a call that only moves entries: the slot that these entries come from, and where."""
    if call.name in ("Join", "MakeVector"):
        first = int(call.name == "Join" and join_axis(call) is None)
        sources = range(first, len(call.inputs))
    elif call.name in _REARRANGING | {"Second"}:
        sources = range(1, 2) if call.name == "Second" else range(1)
    else:
        return None
    if any(tape.needs[slot] for i, slot in enumerate(call.inputs) if i not in sources):
        return None
    arguments = [tape.values[slot] for slot in call.inputs]
    for i in sources:
        arguments[i] = numbered(tape.shapes[call.inputs[i]]) * len(call.inputs) + i
    positions, which = np.divmod(call.function(*arguments).ravel()[entries], len(call.inputs))
    return (call.inputs[which[0]], positions) if (which == which[0]).all() else None


def reduced_positions(tape: Tape, call: Call) -> Array:
    """For a reduction: a row for each output entry, of the input entries that it combines."""
    positions = numbered(tape.shapes[call.inputs[0]])[0, 0]
    axes = range(positions.ndim) if call.op.axis is None else call.op.axis
    moved = np.moveaxis(positions, tuple(axes), tuple(range(-len(axes), 0)))
    return moved.reshape(int(np.prod(tape.shapes[call.outputs[0]])), -1)


def input_positions(tape: Tape, slot: int, name: str) -> Array | None:
    """Which entry of the named input each entry of a slot is, if the slot is a mere copy."""
    entries = numbered(tape.shapes[slot]).ravel()
    while slot != tape.inputs[name]:
        moved = rearrangement(tape, tape.source[slot], entries) if slot in tape.source else None
        if moved is None:
            return None
        slot, entries = moved
    return entries


def broadcast_positions(shape: tuple[int, ...], to: tuple[int, ...]) -> Array:
    return np.broadcast_to(numbered(shape)[0, 0], to).ravel()
