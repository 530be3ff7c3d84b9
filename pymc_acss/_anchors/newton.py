"""The estimator: a deterministic function of (x, w), run on a batch of data sets at once.

Newton's method starts from a point that depends on the model alone. It minimises L(θ; x) until it
is within a standard error of the optimum, and only then adds wᵀθ: far from the optimum the
perturbed loss may have no lower bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._base import Array
from pymc_acss._graph.linalg import lower_cholesky
from pymc_acss._likelihood.derivatives import Expansion
from pymc_acss._linalg import FLAT, unit_diagonal

_MAX_ITERATIONS = 150
_LONGEST_LOG_STEP = 4.0
_MOST_HESSIAN_ENTRIES = 2**23


class Solution(NamedTuple):
    theta: Array
    is_ssosp: Array
    last_step: Array
    handover: Array  # where w came in; up to there the path is the same for every w


def log_determinant(hessians: Array) -> Array:
    """log det H, or minus infinity where H is not positive definite."""
    unit, scale = unit_diagonal(hessians)
    pivots = np.diagonal(lower_cholesky(unit), axis1=1, axis2=2)
    positive = (pivots**2 > FLAT).all(axis=1)
    return np.where(positive, 2 * np.log(pivots * scale).sum(axis=1), -np.inf)


def _inverse(hessians: Array, positive: Array) -> Array:
    """H⁻¹, with eigenvalues made positive where they are not, so that each step descends."""
    unit, scale = unit_diagonal(hessians)
    inverse = np.empty_like(unit)
    inverse[positive] = np.linalg.inv(unit[positive])
    if not positive.all():
        values, vectors = np.linalg.eigh(unit[~positive])
        values = np.maximum(np.abs(values), 1e-9)
        inverse[~positive] = (vectors / values[:, None]) @ vectors.mT
    return inverse / scale[:, :, None] / scale[:, None]


def _finite(state: Expansion) -> Array:
    return np.isfinite(state.value + state.gradient.sum(axis=1) + state.hessian.sum(axis=(1, 2)))


def _take(state: Expansion, which: Array) -> Expansion:
    return Expansion(*(part[which] for part in state))


def _put(state: Expansion, which: Array, new: Expansion) -> None:
    for part, values in zip(state, new, strict=True):
        part[which] = values


def _start(objective: PenalisedLoss, x: Array) -> tuple[Array, Expansion]:
    first, *others = (start[objective.free] for start in objective.pilot.starts)
    theta = np.tile(first, (len(x), 1))
    state = Expansion(*(np.array(part) for part in objective.expand(first[None], x)))
    for start in others:
        if (bad := ~_finite(state)).any():
            theta[bad] = start
            _put(state, bad, objective.expand(start[None], x[bad]))
    return theta, state


def _rounding_noise(
    gains: Callable[[Array, Array], Array], which: Array, predicted: Array
) -> Array:
    """How far the loss strays from its tangent, over steps too short for it to curve.

    Its terms may be far larger than their sum, as for counts in the millions.
    """
    lengths = (0.001, 0.002, -0.003, 0.004)
    strays = [gains(which, np.full(len(which), t)) - t * predicted for t in lengths]
    return np.nan_to_num(np.abs(strays).max(axis=0), posinf=0)


def _line_search(
    objective: PenalisedLoss, x: Array, tilt: Array, theta: Array, state: Expansion, step: Array
) -> tuple[Array, Expansion, Array]:
    """The next iterates, their expansions, and which data sets made progress."""
    predicted = -((state.gradient + tilt) * step).sum(axis=1)
    tilted = (tilt * step).sum(axis=1)
    slack = 1e-13 * np.abs(state.value) + 1e-9
    length = np.ones(len(x))
    new = Expansion(*(np.array(part) for part in objective.expand(theta + step, x)))
    gain = np.where(_finite(new), state.value - new.value - tilted, -np.inf)

    def gains(which: Array, lengths: Array) -> Array:
        loss = objective.loss(theta[which] + lengths[:, None] * step[which], x[which])
        return np.where(
            np.isfinite(loss), state.value[which] - loss - lengths * tilted[which], -np.inf
        )

    # A quadratic loss gains half of `predicted`. More than that means the step was too timid.
    growing = np.flatnonzero((gain > 0.6 * predicted) & (predicted > 4))
    if (doubtful := np.flatnonzero((gain < 0.05 * predicted - slack) & (predicted < 1))).size:
        slack[doubtful] += 4 * _rounding_noise(gains, doubtful, predicted[doubtful])
    shrinking = np.flatnonzero(gain < 0.05 * predicted - slack)
    for _ in range(40):
        if growing.size:
            longer = gains(growing, 2 * length[growing])
            better = longer > gain[growing] + 1
            growing = growing[better]
            length[growing], gain[growing] = 2 * length[growing], longer[better]
        if shrinking.size:
            length[shrinking] *= np.where(length[shrinking] > 1e-3, 0.3, 0.05)
            enough = 0.05 * length[shrinking] * predicted[shrinking] - slack[shrinking]
            shrinking = shrinking[gains(shrinking, length[shrinking]) < enough]
        if not (growing.size or shrinking.size):
            break
    theta = theta + length[:, None] * step
    if (changed := length != 1).any():
        _put(new, changed, objective.expand(theta[changed], x[changed]))
    progress = _finite(new)
    progress[shrinking] = False
    return theta, new, progress


def minimise(
    objective: PenalisedLoss,
    x: Array,
    w: Array,
    *,
    start: Array | None = None,
    arrived: Callable[[Array], Array] | None = None,
) -> Solution:
    """Run the estimator on each row of `x` and `w`.

    `start` is for a `handover`, or for searches that are not the estimator. `arrived` may end a
    run early, once a short Newton step lands on a known SSOSP.
    """
    count, d = len(x), objective.size
    blank = np.zeros((count, d))
    solution = Solution(blank.copy(), np.full(count, d == 0), blank.copy(), blank)
    if not d:
        return solution
    if count > 1 and count * d * d > _MOST_HESSIAN_ENTRIES:
        halves = [
            minimise(
                objective, x[h], w[h], start=None if start is None else start[h], arrived=arrived
            )
            for h in (slice(count // 2), slice(count // 2, count))
        ]
        return Solution(*(np.concatenate(parts) for parts in zip(*halves, strict=True)))
    theta, state = _start(objective, x) if start is None else (start, objective.expand(start, x))
    logs = objective.pilot.parameters.logarithmic[objective.free]
    rows, going = np.arange(count), _finite(state)
    solution.theta[:] = theta
    perturbed, drifts = np.zeros(count, dtype=bool), np.zeros(count, dtype=int)
    volume, left = np.full((2, count), np.nan)
    for _ in range(_MAX_ITERATIONS):
        rows, theta, state = rows[going], theta[going], _take(state, going)
        if not rows.size:
            break
        previous, volume[rows] = volume[rows], log_determinant(state.hessian)
        positive = np.isfinite(volume[rows])
        inverse = _inverse(state.hessian, positive)
        plain = np.einsum("bi,bij,bj->b", state.gradient, inverse, state.gradient)
        near = positive & (plain < 1) & ~perturbed[rows]
        perturbed[rows[near]], solution.handover[rows[near]] = True, theta[near]
        tilt = w[rows] * perturbed[rows, None]
        step = -np.einsum("bij,bj->bi", inverse, state.gradient + tilt)
        decrement = -((state.gradient + tilt) * step).sum(axis=1)
        # On the way to a boundary the gradient also vanishes, but H never settles.
        settled = np.abs(volume[rows] - previous) < 0.01
        drifts[rows] = np.where(
            ~settled & (decrement < 1e-3) & (positive | (decrement < 1e-12)), drifts[rows] + 1, 0
        )
        # Newton's method converges quadratically, until all that is left is rounding.
        stalled = (decrement < 1e-3) & (decrement > 0.7 * left[rows]) & ~near
        left[rows] = decrement
        done = positive & perturbed[rows] & settled & ((decrement < 1e-8) | stalled)
        if arrived is not None:
            done |= positive & perturbed[rows] & (decrement < 2) & arrived(theta + step)
        solution.theta[rows] = np.where(done[:, None], theta + step, theta)
        solution.is_ssosp[rows], solution.last_step[rows] = done, step
        going = ~done & (drifts[rows] < 4)
        if not going.any():
            break
        longest = np.abs(step[:, logs]).max(axis=1, initial=_LONGEST_LOG_STEP)
        step = step * (_LONGEST_LOG_STEP / longest)[:, None]
        rows = rows[going]
        theta, state, going = _line_search(
            objective, x[rows], tilt[going], theta[going], _take(state, going), step[going]
        )
    return solution
