"""How far to go along each of a batch of Newton steps.

A gain is a fall in the perturbed loss. The predicted gain is that of the tangent, and a quadratic
loss gains half of it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._base import Array
from pymc_acss._likelihood.derivatives import Expansion

_ENOUGH = 0.05  # of the predicted gain: Armijo's condition, well short of a quadratic's half
_TIMID = 0.6  # of the predicted gain: more than a quadratic gives, so a longer step may pay
_FAR = 4  # a predicted gain, for a step of two standard errors; a shorter one is never stretched
_RELATIVE_SLACK = 1e-13  # of the loss, for its rounding error
_ABSOLUTE_SLACK = 1e-9  # for a loss that happens to be near zero
_SHORT_LENGTHS = (0.001, 0.002, -0.003, 0.004)  # too short for the loss to curve
_NOISE_MARGIN = 4  # so few lengths understate the largest rounding error
_CUT = 0.3  # the factor on a step that gains too little
_SHARP_CUT = 0.05  # the same, once the first step has proved far too long
_FAR_TOO_LONG = 1e-3  # the length at which it has
_MOST_TRIALS = 40  # cuts then leave nothing of any ordinary step


def is_finite(state: Expansion) -> Array:
    """For each row, whether the value and all of its derivatives are finite."""
    return np.isfinite(state.value + state.gradient.sum(axis=1) + state.hessian.sum(axis=(1, 2)))


def writable(state: Expansion) -> Expansion:
    return Expansion(*(np.array(part) for part in state))


def take_rows(state: Expansion, which: Array) -> Expansion:
    return Expansion(*(part[which] for part in state))


def put_rows(state: Expansion, which: Array, new: Expansion) -> None:
    for part, values in zip(state, new, strict=True):
        part[which] = values


@dataclass(frozen=True)
class _Lines:
    """The perturbed loss of each data set, along its own step."""

    objective: PenalisedLoss
    x: Array
    theta: Array
    step: Array
    loss: Array  # at theta, without the perturbation
    tilted: Array  # wᵀ step

    def gains(self, rows: Array, lengths: Array) -> Array:
        points = self.theta[rows] + lengths[:, None] * self.step[rows]
        loss = self.objective.loss(points, self.x[rows])
        gains = self.loss[rows] - loss - lengths * self.tilted[rows]
        return np.where(np.isfinite(loss), gains, -np.inf)

    def rounding_noise(self, rows: Array, predicted: Array) -> Array:
        """How far the loss strays from its tangent, over steps too short for it to curve.

        Its terms may be far larger than their sum, as for counts in the millions.
        """
        strays = [
            self.gains(rows, np.full(len(rows), length)) - length * predicted
            for length in _SHORT_LENGTHS
        ]
        return np.nan_to_num(np.abs(strays).max(axis=0), posinf=0)


def line_search(
    objective: PenalisedLoss, x: Array, tilt: Array, theta: Array, state: Expansion, step: Array
) -> tuple[Array, Expansion, Array]:
    """The next iterates, their expansions, and which data sets made progress.

    `state` is the expansion of the loss at `theta`, and `tilt` is w, or zero where w has not come
    in yet. Each argument has one row for each data set.
    """
    lines = _Lines(objective, x, theta, step, state.value, (tilt * step).sum(axis=1))
    predicted = -((state.gradient + tilt) * step).sum(axis=1)
    # The whole step is nearly always taken, so its derivatives are found at once.
    new = writable(objective.expand(theta + step, x))
    gain = np.where(is_finite(new), state.value - new.value - lines.tilted, -np.inf)
    length, stuck = _lengths(lines, gain, predicted)
    theta = theta + length[:, None] * step
    changed = length != 1
    if changed.any():
        put_rows(new, changed, objective.expand(theta[changed], x[changed]))
    progress = is_finite(new)
    progress[stuck] = False
    return theta, new, progress


def _lengths(lines: _Lines, gain: Array, predicted: Array) -> tuple[Array, Array]:
    """A multiple of each step, and the rows in which none gains enough. It overwrites `gain`."""
    slack = _slack(lines, gain, predicted)
    length = np.ones(len(gain))
    growing = np.flatnonzero((gain > _TIMID * predicted) & (predicted > _FAR))
    shrinking = np.flatnonzero(gain < _ENOUGH * predicted - slack)
    for _ in range(_MOST_TRIALS):
        if growing.size:
            longer = lines.gains(growing, 2 * length[growing])
            better = longer > gain[growing] + 1
            growing = growing[better]
            length[growing] *= 2
            gain[growing] = longer[better]
        if shrinking.size:
            length[shrinking] *= np.where(length[shrinking] > _FAR_TOO_LONG, _CUT, _SHARP_CUT)
            enough = _ENOUGH * length[shrinking] * predicted[shrinking] - slack[shrinking]
            shrinking = shrinking[lines.gains(shrinking, length[shrinking]) < enough]
        if not (growing.size or shrinking.size):
            break
    return length, shrinking


def _slack(lines: _Lines, gain: Array, predicted: Array) -> Array:
    """By how much each gain may fall short through rounding alone."""
    slack = _RELATIVE_SLACK * np.abs(lines.loss) + _ABSOLUTE_SLACK
    # Within a standard error the loss is near quadratic, so a shortfall there is suspect.
    doubtful = np.flatnonzero((gain < _ENOUGH * predicted - slack) & (predicted < 1))
    if doubtful.size:
        slack[doubtful] += _NOISE_MARGIN * lines.rounding_noise(doubtful, predicted[doubtful])
    return slack
