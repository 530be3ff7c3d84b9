"""The tape must give the logp that PyTensor gives."""

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_acss._base import Array, Concern, Tensor, UnsupportedModelError, not_checked
from pymc_acss._graph.batches import is_ragged, python_function
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.laws import pymcs_logp
from pymc_acss._likelihood.likelihood import Likelihood

_MANY_VALUES = 20_000  # PyTensor's Python mode loops over them for some ops, so compare less
_TOLERANCE = 1e-4  # relative and absolute; the tape may use another formula for the same logp
_ROUNDINGS = 30  # an allowance for the operations that each round the largest term


def refuse_disagreement(likelihood: Likelihood, thetas: list[Array], pool: Array) -> list[Concern]:
    """Compare each row's logp at two values of θ, on the first and last data sets of `pool`."""
    inputs = [likelihood.parameters.theta, likelihood.x]
    cases = [(thetas[0], pool[0]), (thetas[-1], pool[-1])]
    if likelihood.size <= _MANY_VALUES:
        cases += [(thetas[0], pool[-1]), (thetas[-1], pool[0])]
    notes = []
    for variable, tape in zip(likelihood.variables, likelihood.tapes, strict=True):
        graph = likelihood.as_written(variable, pymcs_logp(variable, likelihood.data))
        reference = python_function(inputs, [graph])
        was_compared = False
        for theta, x in cases:
            ours = tape(theta=theta[None, None], x=x[None, None])[0][0, 0]
            try:
                (theirs,) = reference(theta, x)
            except (ValueError, IndexError, np.linalg.LinAlgError):
                continue  # a parameter out of its range, which the tape reads as no density
            was_compared |= bool(np.isfinite(theirs).any())
            excess = _excess(ours, theirs)
            if excess <= 0:
                continue
            rounding = _ROUNDINGS * _precision(graph, inputs) * _largest_value(tape, theta, x)
            if not excess < rounding:
                raise UnsupportedModelError(
                    "PyTensor and pymc-acss compute different values for the logp of "
                    f"{variable.name!r}, so a p-value could be wrong. The usual cause is a sum or "
                    "product of small integers that wraps round: convert such covariates to "
                    "float. Otherwise, write that step with simpler operations."
                )
        if not was_compared:
            what = f"that the logp of {variable.name!r} was read rightly"
            notes.append(not_checked(what, "PyTensor gives no value for it as it is written"))
    return notes


def _excess(ours: Array, theirs: Array) -> float:
    """By how much the worst row is past the tolerance; 0 if none is."""
    if ours.shape != theirs.shape:
        return np.inf
    finite = np.isfinite(theirs)  # as written, a logp may overflow where ours does not
    gaps = np.abs(ours - theirs)[finite] - _TOLERANCE * (1 + np.abs(theirs[finite]))
    return np.nan_to_num(gaps, nan=np.inf).max(initial=0)


def _precision(graph: Tensor, inputs: list[Tensor]) -> float:
    """That of the narrowest floats that are computed from the inputs."""
    moving = set(inputs)
    for node in toposort([graph]):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
    narrow = any(getattr(variable, "dtype", "") == "float32" for variable in moving)
    return float(np.finfo(np.float32 if narrow else np.float64).eps)


def _largest_value(tape: Tape, theta: Array, x: Array) -> float:
    """Terms of this size may cancel in the logp, and leave their rounding behind."""
    largest = 0.0
    for call in tape.live_calls():
        values = tape.select(call.outputs[:1])(theta=theta[None, None], x=x[None, None])[0]
        if isinstance(values, np.ndarray) and not is_ragged(values):
            largest = max(largest, np.abs(values[np.isfinite(values)] * 1.0).max(initial=0))
    return largest
