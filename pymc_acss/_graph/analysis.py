"""Questions about the structure of a tape."""

import numpy as np

from pymc_acss._base import Array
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
        kind = type(getattr(call.op, "core_op", None)).__name__ if call.name == "Blockwise" else None
        keeps = (
            call.name in _ADDITIVE
            or (call.name == "CumOp" and call.op.mode == "add")
            or ((kind or call.name) in ("Mul", "Dot") and len(moving) == 1)
            or (call.name == "TrueDiv" and not tape.needs[call.inputs[1]])
        )
        if keeps and affine.issuperset(moving):
            affine.update(call.outputs)
    return affine


def rearrangement(tape: Tape, call: Call) -> tuple[int, Array] | None:
    """For a call that only moves entries: its source, and where each output entry comes from."""
    which = 1 if call.name == "Second" else 0
    source, others = call.inputs[which], call.inputs[:which] + call.inputs[which + 1 :]
    if call.name not in _REARRANGING | {"Second"} or any(tape.needs[slot] for slot in others):
        return None
    arguments = [tape.values[slot] for slot in call.inputs]
    arguments[which] = numbered(tape.shapes[source])
    return source, call.function(*arguments).ravel()


def input_positions(tape: Tape, slot: int, name: str) -> Array | None:
    """Which entry of the named input each entry of a slot is, if the slot is a mere copy."""
    if slot == tape.inputs[name]:
        return numbered(tape.shapes[slot]).ravel()
    moved = rearrangement(tape, tape.source[slot]) if slot in tape.source else None
    earlier = None if moved is None else input_positions(tape, moved[0], name)
    return None if moved is None or earlier is None else earlier[moved[1]]


def broadcast_positions(shape: tuple[int, ...], to: tuple[int, ...]) -> Array:
    return np.broadcast_to(numbered(shape)[0, 0], to).ravel()
