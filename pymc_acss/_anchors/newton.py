"""The estimator: a deterministic function of (x, w), run on a batch of data sets at once.

Newton's method starts from a point that depends on the model alone. It minimises L(θ; x) until it
is within a standard error of the optimum, and only then adds wᵀθ: far from the optimum the
perturbed loss may have no lower bound.

The decrement gᵀH⁻¹g is the squared length of a Newton step, in standard errors. It has no units,
so every tolerance is put on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_acss._anchors.line_search import is_finite, line_search, put_rows, take_rows, writable
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._base import Array
from pymc_acss._graph.linalg import lower_cholesky
from pymc_acss._likelihood.derivatives import Expansion
from pymc_acss._linalg import FLAT, unit_diagonal

_MAX_ITERATIONS = 150  # only a backstop: a run that converges or drifts is ended sooner
_LONGEST_LOG_STEP = 4.0  # a factor of 55; much longer steps on a log scale overflow
_MOST_HESSIAN_ENTRIES = 2**23  # in one batch, which is 64 MB
_LEAST_CURVATURE = 1e-9  # a floor on eigenvalues, so that a flat direction gets a finite step

_CONVERGED = 1e-8  # a decrement: the step is a ten-thousandth of a standard error
_SMALL = 1e-3  # a decrement: the step, 0.03 standard errors, no longer matters to a test
_VANISHED = 1e-12  # a decrement: only one so small means anything where H is not positive
_SHORT = 2  # a decrement: so short a step can be trusted to land where it points
_SETTLED = 0.01  # a change in log det H: by 1%, where a drift changes it by a steady factor
_STALLED = 0.7  # the ratio of one decrement to the last; quadratic convergence gives far less
_MOST_DRIFTS = 4  # iterations in a row, since H may take one or two to settle at a true minimum


class Solution(NamedTuple):
    """Each field has one row for each data set."""

    theta: Array  # the free entries, where the run ended
    is_ssosp: Array
    last_step: Array
    handover: Array  # where w came in; up to there the path is the same for every w


def minimise(
    objective: PenalisedLoss,
    x: Array,
    w: Array,
    *,
    start: Array | None = None,
    arrived: Callable[[Array], Array] | None = None,
) -> Solution:
    """Run the estimator on each row of `x` (count, n) and `w` (count, d).

    `start` (count, d) is for a `handover`, or for searches that are not the estimator. `arrived`
    says which of some points are a known SSOSP, and a run ends once a short step lands on one.
    """
    count = len(x)
    d = objective.size
    if not d:
        return _blank(count, d)._replace(is_ssosp=np.ones(count, dtype=bool))
    if count > 1 and count * d * d > _MOST_HESSIAN_ENTRIES:
        halves = []
        for half in (slice(count // 2), slice(count // 2, count)):
            own_start = None if start is None else start[half]
            halves.append(minimise(objective, x[half], w[half], start=own_start, arrived=arrived))
        return Solution(*(np.concatenate(parts) for parts in zip(*halves, strict=True)))
    if start is None:
        start, state = _own_start(objective, x)
    else:
        state = objective.expand(start, x)
    return _iterate(objective, x, w, start, state, arrived)


def log_determinant(hessians: Array) -> Array:
    """log det H for a stack of matrices, or minus infinity where H is not positive definite."""
    unit, scale = unit_diagonal(hessians)
    pivots = np.diagonal(lower_cholesky(unit), axis1=1, axis2=2)
    positive = (pivots**2 > FLAT).all(axis=1)
    return np.where(positive, 2 * np.log(pivots * scale).sum(axis=1), -np.inf)


def _blank(count: int, d: int) -> Solution:
    return Solution(
        theta=np.zeros((count, d)),
        is_ssosp=np.zeros(count, dtype=bool),
        last_step=np.zeros((count, d)),
        handover=np.zeros((count, d)),
    )


def _own_start(objective: PenalisedLoss, x: Array) -> tuple[Array, Expansion]:
    """For each data set, the first of the model's starting points at which its loss is finite."""
    first, *others = [start[objective.free] for start in objective.pilot.starts]
    theta = np.tile(first, (len(x), 1))
    state = writable(objective.expand(first[None], x))
    for start in others:
        bad = ~is_finite(state)
        if bad.any():
            theta[bad] = start
            put_rows(state, bad, objective.expand(start[None], x[bad]))
    return theta, state


class _History:
    """What each run's last iteration showed, to tell convergence from a drift to a boundary."""

    def __init__(self, count: int) -> None:
        self._volume = np.full(count, np.nan)
        self._decrement = np.full(count, np.nan)
        self._drifts = np.zeros(count, dtype=int)

    def record(
        self, rows: Array, volume: Array, decrement: Array, just_perturbed: Array
    ) -> tuple[Array, Array]:
        """Takes one iteration of these rows. Returns which have converged, and which drift."""
        small = decrement < _SMALL
        # On the way to a boundary the gradient also vanishes, but H never settles.
        settled = np.abs(volume - self._volume[rows]) < _SETTLED
        drifting = ~settled & small & (np.isfinite(volume) | (decrement < _VANISHED))
        # Newton's method converges quadratically, until all that is left is rounding.
        stalled = small & (decrement > _STALLED * self._decrement[rows]) & ~just_perturbed
        self._volume[rows] = volume
        self._decrement[rows] = decrement
        self._drifts[rows] = np.where(drifting, self._drifts[rows] + 1, 0)
        converged = settled & ((decrement < _CONVERGED) | stalled)
        return converged, self._drifts[rows] >= _MOST_DRIFTS


def _iterate(
    objective: PenalisedLoss,
    x: Array,
    w: Array,
    theta: Array,
    state: Expansion,
    arrived: Callable[[Array], Array] | None,
) -> Solution:
    """Newton's method from `theta`, where the loss has the expansion `state`."""
    count = len(x)
    solution = _blank(count, objective.size)
    solution.theta[:] = theta
    on_log_scale = objective.pilot.parameters.logarithmic[objective.free]
    history = _History(count)
    perturbed = np.zeros(count, dtype=bool)
    # `theta`, `state` and `going` hold only the runs in `rows`, which shrinks as runs end.
    rows = np.arange(count)
    going = is_finite(state)
    for _ in range(_MAX_ITERATIONS):
        rows = rows[going]
        if not rows.size:
            break
        theta = theta[going]
        state = take_rows(state, going)
        volume = log_determinant(state.hessian)
        positive = np.isfinite(volume)
        inverse = _inverse(state.hessian, positive)

        plain_decrement = np.einsum("bi,bij,bj->b", state.gradient, inverse, state.gradient)
        hands_over = positive & (plain_decrement < 1) & ~perturbed[rows]
        perturbed[rows[hands_over]] = True
        solution.handover[rows[hands_over]] = theta[hands_over]

        tilt = w[rows] * perturbed[rows, None]
        step = -np.einsum("bij,bj->bi", inverse, state.gradient + tilt)
        decrement = -((state.gradient + tilt) * step).sum(axis=1)
        converged, drifted = history.record(rows, volume, decrement, hands_over)
        if arrived is not None:
            converged |= (decrement < _SHORT) & arrived(theta + step)
        done = converged & positive & perturbed[rows]
        solution.theta[rows] = np.where(done[:, None], theta + step, theta)
        solution.is_ssosp[rows] = done
        solution.last_step[rows] = step

        going = ~done & ~drifted
        if not going.any():
            break
        rows = rows[going]
        step = _capped(step[going], on_log_scale)
        theta, state, going = line_search(
            objective, x[rows], tilt[going], theta[going], take_rows(state, going), step
        )
    return solution


def _inverse(hessians: Array, positive: Array) -> Array:
    """H⁻¹, with eigenvalues made positive where they are not, so that each step descends."""
    unit, scale = unit_diagonal(hessians)
    inverse = np.empty_like(unit)
    inverse[positive] = np.linalg.inv(unit[positive])
    if not positive.all():
        values, vectors = np.linalg.eigh(unit[~positive])
        values = np.maximum(np.abs(values), _LEAST_CURVATURE)
        inverse[~positive] = (vectors / values[:, None]) @ vectors.mT
    return inverse / scale[:, :, None] / scale[:, None]


def _capped(step: Array, on_log_scale: Array) -> Array:
    """Each step, shortened in its own direction if it is too long on a log scale."""
    longest = np.abs(step[:, on_log_scale]).max(axis=1, initial=_LONGEST_LOG_STEP)
    return step * (_LONGEST_LOG_STEP / longest)[:, None]
