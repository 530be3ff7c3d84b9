"""The mode of the redrawn variables, given the held ones and each data set of a batch.

Damped Newton steps, each by conjugate gradients on products with the Hessian, which is never
formed. Any function of the data would be valid, so the iterations may stop short.
"""

from collections.abc import Callable

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._linalg import unit_diagonal

_NEWTON_STEPS, _INNER_STEPS, _MOST_DENSE = 30, 25, 600
_BAND = 8
_SETTLED = 1e-3  # the gain in logp still to be had, for each entry
_RADII = (np.inf, 2.0, 0.5, 0.1, 0.02)  # of a step in each entry, in its standard deviations


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("bi,bi->b", a, b)[:, None]


def _conjugate_gradients(
    product: Callable[[Array], Array], slope: Array, solve: Callable[[Array], Array]
) -> Array:
    step, left = np.zeros(slope.shape), slope.copy()
    direction = solve(left)
    first = size = _dot(left, direction)
    going = size > 0
    for inner in range(_INNER_STEPS):
        bent = product(direction)
        curvature = _dot(direction, bent)
        # Where the density is not concave, the first direction still leads uphill.
        length = np.where(curvature > 0, size / curvature, float(inner == 0)) * going
        step += finite(length * direction)
        left -= finite(length * bent)
        solved = solve(left)
        size, before = _dot(left, solved), size
        if not (going := going & (curvature > 0) & (size > 1e-3 * first)).any():
            break
        direction = solved + finite(size / before) * direction
    return step


class Modes:
    """Built from the held values and from simulated data sets alone."""

    def __init__(self, hierarchy: Hierarchy, held: Array, pool: Array) -> None:
        self._movable, self._n = hierarchy.movable, hierarchy.size
        tape, u = hierarchy.expansion, pool[:, hierarchy.size :]
        self._tape = tape.bind(held=held[None, None]) if tape and self._movable.any() else None
        self._start, self._spread = np.median(u, axis=0), u.std(axis=0)
        self._solve: Callable[[Array], Array] | None = None  # by a typical Hessian
        if self._tape is None:
            return
        self._value = self._tape.select(self._tape.outputs[:1])
        spans = hierarchy.parameters.spans.values()
        entries = np.arange(u.shape[1])
        self._blocks = (
            np.array([(entries >= s.start) & (entries < s.stop) for s in spans])
            * self._movable
            * 1.0
        )
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (32, len(entries))) * self._movable
        centre = self._at(pool[:1, : self._n], self._begin(pool[:1]))
        self._prior = np.abs((finite(centre(v=signs[None])[3][0]) * signs).mean(axis=0)) + 1e-300
        plain = np.allclose(
            finite(centre(v=signs[None, :1])[3][0, 0]) * signs[0],
            -self._prior * self._movable,
            1e-6,
            1e-12,
        )
        if plain and all(p.separate for p in hierarchy.populations):
            return
        self._solve = self._banded_solver(pool[:3], signs[0])
        if self._solve is None and len(entries) <= _MOST_DENSE:
            self._solve = self._dense_solver(pool[:3])

    def _begin(self, whole: Array) -> Array:
        return np.where(self._movable, self._start, whole[:, self._n :])

    def _at(self, x: Array, u: Array) -> Tape:
        assert self._tape is not None
        return self._tape.bind(x=x[:, None], u=u[:, None])

    def _typical(self, few: Array, vectors: Array) -> Array:
        """Products with the mean curvature of these data sets. A fixed entry has one of 1."""
        total = np.zeros(vectors.shape)
        for whole in few:
            tape = self._at(whole[None, : self._n], whole[None, self._n :])
            batches = batches_of(vectors * self._movable, self._n // 16)
            total -= finite(np.vstack([np.add(*tape(v=v[None])[2:])[0] for v in batches]))
        return np.where(self._movable, total / len(few), vectors)

    def _dense_solver(self, few: Array) -> Callable[[Array], Array]:
        unit, scale = unit_diagonal(self._typical(few, np.eye(len(self._movable))))
        values, vectors = np.linalg.eigh(unit)
        inverse = (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T / np.outer(scale, scale)
        return lambda left: left @ inverse

    def _banded_solver(self, few: Array, probe: Array) -> Callable[[Array], Array] | None:
        """Along a series the Hessian is a band, and a few products give all of it."""
        entries, period = np.arange(len(probe)), 2 * _BAND + 1
        *sums, product = self._typical(
            few, np.vstack([entries % period == np.arange(period)[:, None], probe])
        )
        below = entries + np.arange(_BAND + 1)[:, None]
        band = np.array(sums)[entries % period, below % len(probe)] * (below < len(probe))
        try:
            root = scipy.linalg.cholesky_banded(
                band[: np.flatnonzero(band.any(1))[-1] + 1], lower=True
            )
        except (np.linalg.LinAlgError, IndexError):
            return None

        def solve(left: Array) -> Array:
            return scipy.linalg.cho_solve_banded((root, True), left.T, check_finite=False).T

        return solve if np.allclose(solve(product[None])[0], probe, atol=1e-3) else None

    def _newton_step(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The logp, the step, and twice the gain that it promises."""
        tape = self._at(x, u)
        value, slope = (tape.values[slot][:, 0] for slot in tape.outputs[:2])
        slope = finite(slope) * self._movable

        def product(v: Array) -> Array:
            return -finite(np.add(*tape(v=v[:, None])[2:])[:, 0]) * self._movable

        if self._solve is not None:
            step = _conjugate_gradients(product, slope, self._solve)
        else:
            # Where each member has rows of its own, these sums are the diagonal.
            sums = finite(tape(v=self._blocks[None])[2])
            diagonal = self._prior + np.abs((sums * self._blocks).sum(axis=1))
            step = _conjugate_gradients(product, slope, lambda r: r / diagonal)
        return value, step, _dot(step, slope)[:, 0]

    def __call__(self, whole: Array) -> Array:
        """Discrete entries stay as drawn, and so do all if there is no second derivative."""
        if self._tape is None:
            return whole[:, self._n :]
        return np.vstack([self._climb(batch) for batch in batches_of(whole, whole.shape[1] // 2)])

    def _climb(self, whole: Array) -> Array:
        x, u, going = whole[:, : self._n], self._begin(whole), np.arange(len(whole))
        for _ in range(_NEWTON_STEPS):
            value, step, gain = self._newton_step(x[going], u[going])
            moved, trying = np.zeros(len(going), dtype=bool), np.arange(len(going))
            for tried, radius in enumerate(_RADII):
                reach = np.where(self._spread > 0, radius * self._spread, 0)
                trial = u[going[trying]] + np.clip(step[trying], -reach, reach) * 0.5 ** max(
                    tried - 2, 0
                )
                better = (
                    self._value(x=x[going[trying], None], u=trial[:, None])[0][:, 0] > value[trying]
                )
                u[going[trying[better]]], moved[trying[better]] = trial[better], True
                if not (trying := trying[~better]).size:
                    break
            if not (going := going[moved & (gain > _SETTLED * self._movable.sum())]).size:
                break
        return u
