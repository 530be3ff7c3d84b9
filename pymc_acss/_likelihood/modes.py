"""The mode of the redrawn variables, given the held ones and each data set of a batch.

Damped Newton steps, each by conjugate gradients on products with the Hessian, which is never
formed. Any function of the data would be valid, so the iterations may stop short, and the
constants here trade time against power alone.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._linalg import TINY, unit_diagonal

# A matrix, or its inverse, applied to each row of an array of shape (sets, entries of u).
_LinearMap: TypeAlias = Callable[[Array], Array]

_NEWTON_STEPS = 30  # a cap: most data sets settle sooner
_SETTLED = 1e-3  # the gain in logp still to be had, for each entry
_INNER_STEPS = 25  # a cap on conjugate gradients; the next Newton step makes up for a poor one
_INNER_SETTLED = 1e-3  # the share of its first squared size that the residual may keep
# Tried in turn until the logp rises: the farthest that an entry may move, in its standard
# deviations, and the share of that step to take.
_TRIALS = ((np.inf, 1.0), (2.0, 1.0), (0.5, 1.0), (0.1, 0.5), (0.02, 0.25))

_SIGN_VECTORS = 32  # for the diagonal of the prior's Hessian; one is exact if it has no more
_RELATIVE_ROUNDING = 1e-6  # two estimates of that diagonal differ by no more, if both are exact
_ABSOLUTE_ROUNDING = 1e-12  # the same, for an entry with no curvature
_TYPICAL_SETS = 3  # a preconditioner need only be rough
_TYPICAL_CHUNKS = 16  # it is built only once, so few calls count for more than the cache
_BAND = 8  # diagonals below the main one: enough for a series with that many lags
_BAND_TOLERANCE = 1e-3  # on a solved vector of ±1; a larger error means entries off the band
_MOST_DENSE = 600  # entries of u; a dense Hessian takes a product for each, and cubic work
_LEAST_EIGENVALUE = 1e-10  # at a unit diagonal; keeps a flat direction's inverse finite


class Modes:
    """Gives the mode of u for data sets (x, u). Built from `held` and simulated ones alone."""

    def __init__(self, hierarchy: Hierarchy, held: Array, pool: Array) -> None:
        self._movable = hierarchy.movable
        self._n = hierarchy.size
        drawn = pool[:, self._n :]
        self._median = np.median(drawn, axis=0)
        self._spread = drawn.std(axis=0)
        self._tape: Tape | None = None
        if hierarchy.expansion is None or not self._movable.any():
            return
        self._tape = hierarchy.expansion.bind(held=held[None, None])
        self._logp = self._tape.select(self._tape.outputs[:1])
        self._indicators = _indicators(hierarchy)

        shape = (_SIGN_VECTORS, len(self._movable))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape) * self._movable
        self._prior_diagonal, prior_is_diagonal = self._prior_curvature(pool[:1], signs)
        self._solve: _LinearMap | None = None  # by a typical Hessian, unless the diagonal will do
        if not (prior_is_diagonal and all(p.separate for p in hierarchy.populations)):
            self._solve = self._typical_solver(pool[:_TYPICAL_SETS], signs[0])

    def __call__(self, whole: Array) -> Array:
        """Discrete entries stay as drawn, and so do all if there is no second derivative."""
        if self._tape is None:
            return whole[:, self._n :]
        return np.vstack([self._climb(batch) for batch in batches_of(whole, whole.shape[1] // 2)])

    def _start(self, whole: Array) -> Array:
        """The u to climb from. Its movable entries owe nothing to the data set's own."""
        return np.where(self._movable, self._median, whole[:, self._n :])

    def _at(self, x: Array, u: Array) -> Tape:
        """`Hierarchy.expansion`, with only `v` left to give."""
        assert self._tape is not None
        return self._tape.bind(x=x[:, None], u=u[:, None])

    def _climb(self, whole: Array) -> Array:
        x = whole[:, : self._n]
        u = self._start(whole)
        going = np.arange(len(whole))
        for _ in range(_NEWTON_STEPS):
            logp, step, gain = self._newton_step(x[going], u[going])
            u[going], moved = self._damped(x[going], u[going], logp, step)
            going = going[moved & (gain > _SETTLED * self._movable.sum())]
            if not going.size:
                break
        return u

    def _newton_step(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """For each data set: the logp, the step, and twice the gain that it promises."""
        tape = self._at(x, u)
        logp = tape.values[tape.outputs[0]][:, 0]
        slope = finite(tape.values[tape.outputs[1]][:, 0]) * self._movable

        def curvature_times(v: Array) -> Array:
            _, _, of_data, of_prior = tape(v=v[:, None])
            return -finite((of_data + of_prior)[:, 0]) * self._movable

        solve = self._solve or self._diagonal_solver(tape)
        step = _conjugate_gradients(curvature_times, slope, solve)
        return logp, step, _dot(step, slope)[:, 0]

    def _damped(self, x: Array, u: Array, logp: Array, step: Array) -> tuple[Array, Array]:
        """u after the first of the trials that raises its logp, and whether any did."""
        new = u.copy()
        moved = np.zeros(len(u), dtype=bool)
        for radius, share in _TRIALS:
            trying = np.flatnonzero(~moved)
            if not trying.size:
                break
            reach = np.where(self._spread > 0, radius * self._spread, 0)
            trial = u[trying] + np.clip(step[trying], -reach, reach) * share
            (trial_logp,) = self._logp(x=x[trying, None], u=trial[:, None])
            better = trial_logp[:, 0] > logp[trying]
            new[trying[better]] = trial[better]
            moved[trying[better]] = True
        return new, moved

    # Preconditioners: each solves with something near the curvature, which is minus the Hessian.

    def _prior_curvature(self, whole: Array, signs: Array) -> tuple[Array, bool]:
        """The diagonal of the curvature of u's own logp, and whether there is nothing off it."""
        tape = self._at(whole[:, : self._n], self._start(whole))

        def diagonal_by(vectors: Array) -> Array:
            *_, of_prior = tape(v=vectors[None])
            return finite(of_prior[0]) * vectors

        diagonal = np.abs(diagonal_by(signs).mean(axis=0)) + TINY
        by_one_vector = diagonal_by(signs[:1])[0]
        agrees = np.isclose(
            by_one_vector, -diagonal * self._movable, _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING
        )
        return diagonal, bool(agrees.all())

    def _diagonal_solver(self, tape: Tape) -> _LinearMap:
        # Where each member has rows of its own, these sums are the diagonal.
        _, _, sums, _ = tape(v=self._indicators[None])
        diagonal = self._prior_diagonal + np.abs((finite(sums) * self._indicators).sum(axis=1))
        return lambda residual: residual / diagonal

    def _typical_solver(self, few: Array, signs: Array) -> _LinearMap | None:
        """By the mean curvature of a few data sets, if that is a band or is small."""
        solve = self._banded_solver(few, signs)
        if solve is None and len(signs) <= _MOST_DENSE:
            return self._dense_solver(few)
        return solve

    def _typical_products(self, few: Array, vectors: Array) -> Array:
        """Products with the mean curvature of these data sets. A fixed entry has one of 1."""
        total = np.zeros(vectors.shape)
        batches = batches_of(vectors * self._movable, self._n // _TYPICAL_CHUNKS)
        for whole in few:
            tape = self._at(whole[None, : self._n], whole[None, self._n :])
            products = []
            for batch in batches:
                _, _, of_data, of_prior = tape(v=batch[None])
                products.append((of_data + of_prior)[0])
            total -= finite(np.vstack(products))
        return np.where(self._movable, total / len(few), vectors)

    def _dense_solver(self, few: Array) -> _LinearMap:
        unit, scale = unit_diagonal(self._typical_products(few, np.eye(len(self._movable))))
        values, vectors = np.linalg.eigh(unit)
        unit_inverse = (vectors / np.maximum(np.abs(values), _LEAST_EIGENVALUE)) @ vectors.T
        inverse = unit_inverse / np.outer(scale, scale)
        return lambda residual: residual @ inverse

    def _banded_solver(self, few: Array, signs: Array) -> _LinearMap | None:
        """Along a series the curvature is a band. The vector `signs` tests whether it is here."""
        size = len(signs)
        entries = np.arange(size)
        # Columns a period apart share no row of the band, so one product gives them all.
        period = 2 * _BAND + 1
        combs = entries % period == np.arange(period)[:, None]
        products = self._typical_products(few, np.vstack([combs, signs]))
        below = entries + np.arange(_BAND + 1)[:, None]
        band = products[entries % period, below % size] * (below < size)
        filled = np.flatnonzero(band.any(axis=1))
        if not filled.size:
            return None
        try:
            root = scipy.linalg.cholesky_banded(band[: filled[-1] + 1], lower=True)
        except np.linalg.LinAlgError:
            return None

        def solve(residual: Array) -> Array:
            return scipy.linalg.cho_solve_banded((root, True), residual.T, check_finite=False).T

        return solve if np.allclose(solve(products[-1:])[0], signs, atol=_BAND_TOLERANCE) else None


def _indicators(hierarchy: Hierarchy) -> Array:
    """A row for each redrawn variable, with 1 at its movable entries of u and 0 elsewhere."""
    spans = hierarchy.parameters.spans.values()
    indicators = np.zeros((len(spans), hierarchy.parameters.size))
    for row, span in zip(indicators, spans, strict=True):
        row[span] = hierarchy.movable[span]
    return indicators


def _dot(a: Array, b: Array) -> Array:
    """Row by row, as a column."""
    return np.einsum("bi,bi->b", a, b)[:, None]


def _conjugate_gradients(product: _LinearMap, slope: Array, solve: _LinearMap) -> Array:
    """The step with `product(step)` near `slope`, for each row. `solve` is the preconditioner."""
    step = np.zeros(slope.shape)
    residual = slope.copy()
    direction = solve(residual)
    size = _dot(residual, direction)
    settled = _INNER_SETTLED * size
    going = size > 0
    for inner in range(_INNER_STEPS):
        bent = product(direction)
        curvature = _dot(direction, bent)
        # Where the density is not concave, the first direction still leads uphill.
        fallback = 1.0 if inner == 0 else 0.0
        length = np.where(going, np.where(curvature > 0, size / curvature, fallback), 0.0)
        step += finite(length * direction)
        residual -= finite(length * bent)
        solved = solve(residual)
        last_size = size
        size = _dot(residual, solved)
        going &= (curvature > 0) & (size > settled)
        if not going.any():
            break
        direction = solved + finite(size / last_size) * direction
    return step
