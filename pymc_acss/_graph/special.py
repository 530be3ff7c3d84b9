"""Special functions, where NumPy and SciPy lack one or are slow."""

from collections.abc import Callable

import numpy as np
import scipy

from pymc_acss._base import Array

Unary = Callable[[Array], Array]

# Steps of the trigamma's recurrence, which bring x to where a few terms of its series suffice.
_TRIGAMMA_SHIFT = 8
# A table costs a call of the function for each row, so short rows gain little from one.
_LEAST_ROW = 30
# On a small array, the passes that look for whole steps cost more than a table saves.
_LEAST_SIZE = 2000
# A table much longer than its row is more work than the row itself.
_MOST_STEPS_PER_ENTRY = 3
# Near the pole at zero the first rise is huge, and would swamp the digits of the later ones.
_LEAST_START = 1e-2
# A step counts as whole only if it is so up to rounding.
_WHOLE_TOLERANCE = 1e-13


def softplus(x: Array) -> Array:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log1mexp(x: Array) -> Array:
    """log(1 - eˣ), for x ≤ 0."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _trigamma_by_series(x: Array) -> Array:
    # SciPy goes through the zeta function, ten times slower than recurrence and series.
    total = sum(1.0 / np.square(x + shift) for shift in range(_TRIGAMMA_SHIFT))
    r = 1.0 / (x + _TRIGAMMA_SHIFT)
    s = r * r
    tail = 1 / 6 + s * (-1 / 30 + s * (1 / 42 + s * (-1 / 30 + s * 5 / 66)))
    return total + r + s * (0.5 + r * tail)


def _by_recurrence(function: Unary, rise: Unary, x: Array) -> Array:
    """`function(x)`, where f(x + 1) = f(x) + rise(x).

    A row (the last axis) of counts plus one number costs one call of f, at its least entry. The
    rest are read from a table of summed rises. Any other array goes to f directly.
    """
    if x.ndim < 2 or x.shape[-1] < _LEAST_ROW or x.size < _LEAST_SIZE:
        return function(x)
    least = x.min(axis=-1, keepdims=True)
    gaps = x - least
    steps = np.rint(gaps)
    most = steps.max()
    misses = np.abs(gaps - steps, out=gaps)
    suits_a_table = (
        most < _MOST_STEPS_PER_ENTRY * x.shape[-1]
        and least.min() > _LEAST_START
        and misses.max() < _WHOLE_TOLERANCE
    )
    if not suits_a_table:
        return function(x)
    if most == 0:
        return np.broadcast_to(function(least), x.shape)
    table = np.concatenate([function(least), rise(least + np.arange(most))], axis=-1)
    table.cumsum(axis=-1, out=table)
    steps += np.arange(0, table.size, most + 1).reshape(least.shape)  # where each row starts
    return table.take(steps.astype(np.intp))


def gammaln(x: Array) -> Array:
    return _by_recurrence(scipy.special.gammaln, np.log, x)


def digamma(x: Array) -> Array:
    return _by_recurrence(scipy.special.psi, lambda v: 1 / v, x)


def trigamma(x: Array) -> Array:
    return _by_recurrence(_trigamma_by_series, lambda v: -1 / (v * v), x)


def polygamma(order: Array, x: Array) -> Array:
    return trigamma(x) if np.all(order == 1) else scipy.special.polygamma(order, x)
