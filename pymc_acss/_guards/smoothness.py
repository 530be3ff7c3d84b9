"""The support must not move with θ, and the density must have no kink in θ.

PyMC's densities are full of harmless branches. So each comparison that depends on θ is followed
to a place where it flips, and the density and its gradient are compared on the two sides.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps

from pymc_acss._base import WITH_A_POSTERIOR, Array, refusal
from pymc_acss._graph.analysis import INEQUALITIES
from pymc_acss._graph.batches import flat, is_ragged, stacked
from pymc_acss._graph.kinds import rule_for
from pymc_acss._graph.tape import Call, Tape
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._variables.parameters import Parameters

# For each op that branches, a function of its inputs that tells the branches apart.
_SIDES: dict[type, Any] = {
    **dict.fromkeys((*INEQUALITIES, ps.Maximum, ps.Minimum), np.less),
    **dict.fromkeys((ps.Abs, ps.Sign), np.signbit),
    **dict.fromkeys((ps.Floor, ps.Ceil), np.floor),
    **dict.fromkeys((ps.RoundHalfToEven, ps.RoundHalfAwayFromZero), np.round),
    **dict.fromkeys((ps.Trunc, ps.Cast), np.trunc),
    ps.Clip: lambda x, low, high: (x < low) | (x > high),
}

# Each round cuts the stretch that holds a flip into pieces. In all, it narrows about 1e12-fold.
_ROUNDS = 14
_PIECES = 8
_MARGIN = 1e-11  # relative; a step back on each side, so that rounding cannot undo the flip

# Points this many widths of the flip back from it differ by rounding alone, and so measure that.
_STEPS_BACK = np.array([30, 70, 200, 500])
_ROUNDING_MULTIPLE = 20  # a change counts if it is well past what so few points show

# It must also pass these, which are loose for float64 and far below any real jump or kink.
_LEAST_JUMP = 1e-5
_JUMP_GROWTH = 1e-3  # with the size of the logp, whose rounding grows too
_LEAST_KINK = 1e-4  # relative to the slopes
_SLOPE_FLOOR = 1e-2  # stands for slopes near zero

# Where the logp has fallen by this, and by 1 more for each value, no estimate will come.
_HOPELESS_FALL = 20


@dataclass(frozen=True, eq=False)
class _Branch:
    """An operation in a logp whose branch depends on θ."""

    index: int  # of its variable
    call: Call
    inputs: Tape  # gives the call's inputs


@dataclass(frozen=True, eq=False)
class _Line:
    """A direction in which θ moves, within one parameter."""

    parameter: str
    direction: Array  # (d,)


class SmoothnessCheck:
    """The branches of a likelihood that have not yet been seen to be harmless.

    The guard runs at the starting values and again at each estimate, and skips those that have.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._suspects = [
            _Branch(index, call, tape.select(call.inputs))
            for index, tape in enumerate(likelihood.tapes)
            for call in tape.live_calls()
            if rule_for(call.op, _SIDES) and "theta" in tape.needs[call.outputs[0]]
        ]

    def run(self, theta: Array, x: Array, reach: Array, distances: Array) -> None:
        """Search from θ along each parameter, by `distances` times its `reach`, (d,).

        Raises if the logp of the data set `x` has a jump or a kink there.
        """
        lines = _lines(self._likelihood.parameters, reach)
        for branch in list(self._suspects):
            inputs = branch.inputs.bind(x=x[None, None])
            for line in lines:
                flip = _find_flip(inputs, branch.call, theta, line.direction, distances)
                if flip is not None and _check_flip(self._likelihood, branch, line, theta, flip, x):
                    self._suspects = [other for other in self._suspects if other is not branch]


def _lines(parameters: Parameters, reach: Array) -> list[_Line]:
    """Both ways along each parameter. Its entries move unequally, so that no two cancel."""
    weights = np.random.default_rng(0).uniform(0.5, 1, parameters.size) * reach
    lines = []
    for name, span in parameters.spans.items():
        direction = np.zeros(parameters.size)
        direction[span] = weights[span]
        lines += [_Line(name, direction), _Line(name, -direction)]
    return lines


def _find_flip(
    inputs: Tape, call: Call, theta: Array, direction: Array, distances: Array
) -> Array | None:
    """Two values of θ, (2, d), next to each other, between which the call changes branch."""
    side_of = rule_for(call.op, _SIDES)
    assert side_of is not None

    def flipped(steps: Array) -> Array:
        points = theta + np.append(0, steps)[:, None] * direction
        values = [stacked(v) if is_ragged(v) else v for v in inputs(theta=points[:, None])]
        sides = flat(side_of(*values))[:, 0]
        return (sides[1:] != sides[0]).any(axis=1)

    low = 0.0
    grid = distances
    for _ in range(_ROUNDS):
        changed = flipped(grid)
        if not changed.any():
            return None
        first = int(changed.argmax())
        if first:
            low = grid[first - 1]
        high = grid[first]
        grid = np.linspace(low, high, _PIECES + 1)[1:]
    margin = _MARGIN * high
    return theta + np.array([[low - margin], [high + margin]]) * direction


def _check_flip(
    likelihood: Likelihood, branch: _Branch, line: _Line, theta: Array, flip: Array, x: Array
) -> bool:
    """Raise if the flip does harm. Return True if it is harmless, and False if it cannot tell."""
    name = likelihood.variables[branch.index].name
    behind = flip[0] + _STEPS_BACK[:, None] * (flip[0] - flip[1])
    points = np.vstack([theta, flip, behind])
    logp, gradient, _ = likelihood.parts[branch.index].expand(points, x[None])
    at_theta, before, after, *_ = logp
    if not (np.isfinite(at_theta) and np.isfinite(before)):
        return False
    if not np.isfinite(after):
        if "x" not in likelihood.tapes[branch.index].needs[branch.call.outputs[0]]:
            return True  # the edge of the parameter space
        raise refusal(
            f"The support of {name!r} moves with the parameter {line.parameter!r}, so the estimate "
            "is not asymptotically sufficient. Fix that bound at a known value.",
            WITH_A_POSTERIOR,
        )
    if at_theta - before > _HOPELESS_FALL + likelihood.size:
        return False  # too far from any estimate to matter, and rounding is at work
    slopes = gradient[1:] @ line.direction
    jumps = _breaks(logp[1:], _LEAST_JUMP * (1 + _JUMP_GROWTH * abs(before)))
    kinks = _breaks(slopes, _LEAST_KINK * (np.abs(slopes[:2]).sum() + _SLOPE_FLOOR))
    if jumps or kinks:
        raise refusal(
            f"The likelihood of {name!r} has a {'jump' if jumps else 'kink'} in the parameter "
            f"{line.parameter!r}, and must be twice differentiable. Fix {line.parameter!r} at a "
            "known value, or use a smooth form (Student t for Laplace, a sigmoid for a switch).",
            WITH_A_POSTERIOR,
        )
    return True


def _breaks(values: Array, least: float) -> bool:
    """Whether values change across a flip. They are from before it, after it, and further back."""
    rounding = _ROUNDING_MULTIPLE * np.ptp(np.delete(values, 1))
    return abs(values[1] - values[0]) > least + rounding
