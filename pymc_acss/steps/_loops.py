"""The compiled loops. They do not depend on the model, so Numba's cache on disk serves all."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pymc_acss._base import Array, Rng


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder that the cache can be written to
        return numba.njit(**options)(function)


def sweep_rows(
    gradient: Array,
    log_ratio: Array,
    changes: Array,
    basis: Array,
    uniforms: Array,
    visits: int,
    accepted: Array,
) -> None:
    """Accept or reject a proposal for `visits` rows of each chain, in a fresh random order.

    `log_ratio[b, i]` is row i's log acceptance ratio, less the log of a uniform, without the
    factor in g. Accepting adds the sum over k of `changes[k, b, i] * basis[i, k]` to W g.
    """
    rows, predictors, d = basis.shape
    order, shift = np.empty(rows, np.int32), np.empty(d)
    for b in range(len(gradient)):
        for i in range(rows):
            order[i] = i
        for t in range(visits):
            pick = t + int(uniforms[b, t] * (rows - t))
            order[t], order[pick] = order[pick], order[t]
        for t in range(visits):
            i = order[t]
            for j in range(d):
                shift[j] = 0.0
            for k in range(predictors):
                change = changes[k, b, i]
                for j in range(d):
                    shift[j] += change * basis[i, k, j]
            cost = 0.0
            for j in range(d):
                cost += shift[j] * (gradient[b, j] + 0.5 * shift[j])
            if cost < log_ratio[b, i]:
                accepted[b, i] = True
                for j in range(d):
                    gradient[b, j] += shift[j]


def sweep_gaussian(
    z: Array, gradient: Array, slopes: Array, curvature: Array, sweeps: int, rng: Rng, counts: Array
) -> None:
    """Crank-Nicolson moves on one whitened coordinate at a time, in random order.

    W g is quadratic in z: `slopes[b, j]` is the gradient of its entry j, and `curvature[i, j]`
    is row i of that entry's Hessian.
    """
    n, d, _ = curvature.shape
    order, shift = np.empty(n, np.int32), np.empty(d)
    for b in range(len(z)):
        for i in range(n):
            order[i] = i
        for _ in range(sweeps):
            for t in range(n):
                pick = t + int(rng.random() * (n - t))
                order[t], order[pick] = order[pick], order[t]
                i = order[t]
                size = min(1.0, 2.0 * rng.random() ** 2)
                step = (np.sqrt(1 - size * size) - 1) * z[b, i] + size * rng.standard_normal()
                cost = 0.0
                for j in range(d):
                    shift[j] = step * (slopes[b, j, i] + 0.5 * step * curvature[i, j, i])
                    cost += shift[j] * (gradient[b, j] + 0.5 * shift[j])
                if cost < rng.standard_exponential():
                    z[b, i] += step
                    counts[b] += 1
                    for j in range(d):
                        gradient[b, j] += shift[j]
                        for m in range(n):
                            slopes[b, j, m] += step * curvature[i, j, m]
