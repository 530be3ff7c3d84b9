"""A statistic less what the score explains of it.

One fit covers the data and the copies, and cannot tell them apart, so their ranks stay valid.
"""

from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array
from pymc_acss._copies.pvalues import is_constant
from pymc_acss._linalg import TINY, orthonormal

# Data sets for each term of the regression. With fewer, the fit takes up the statistic's signal.
_SETS_A_TERM = 8
# Linear terms matter most, so they may take this multiple of the room before a ridge is used.
_CROWDING = 3
# The median absolute deviation times this is about the standard deviation of a normal law.
_MAD_TO_SD = 1.5
# In robust standard deviations: a value farther out pulls the fit no harder.
_REACH = 4.0
# Rounds of clipping and refitting. Any fixed number is valid, so there is no test of convergence.
_ROUNDS = 12
# A residual below this, in robust standard deviations, is rounding error.
_EXACT_FIT = 1e-7
# A statistic is fixed if the score explains this share of it: what is left says next to nothing.
_EXPLAINED = 0.999
# With no more data sets than this, so close a fit could be chance.
_FEW_SETS = 15
# Squared residuals are capped here, so that infinite values leave their mean finite.
_LARGEST_SQUARE = 1e6
# A fit to pure noise has an F ratio near 1. One at or under this is dropped, and a better one is
# shrunk by this over its F, so that the fit's own error does not move p from seed to seed.
_CHANCE_FIT = 1.5
# Adjusted values are rounded to this many decimals, so that equal data sets still tie.
_DECIMALS = 9
# Keeps the ridge's penalty finite where there is no room for any term.
_LEAST_SHARE = 1e-9


class _Ridge(NamedTuple):
    directions: Array  # (data sets, components): the scores' left singular vectors
    shares: Array  # (components,): how much of each is fitted


def _ridge(centred: Array, freedom: int) -> _Ridge:
    """A ridge regression with no more than `freedom` degrees of freedom, however many scores."""
    directions, singular, _ = np.linalg.svd(centred, full_matrices=False)
    share = min(1.0, freedom / max(len(singular), 1))
    squares = singular**2
    penalty = squares.mean() * (1 - share) / max(share, _LEAST_SHARE)
    return _Ridge(directions, squares / (squares + penalty + TINY))


def _centred(scores: Array) -> Array:
    """Centred, and scaled by one factor for all columns, since they are already whitened."""
    centred = scores - scores.mean(axis=0)
    if not centred.size:
        return centred
    return centred / max(np.sqrt(np.mean(centred**2)), TINY)


class Regression:
    """On the scores with their squares and products, as far as the data sets allow.

    `scores` has shape (data sets, scores). Call it with one value for each data set.
    """

    def __init__(self, scores: Array) -> None:
        count, width = scores.shape
        room = count // _SETS_A_TERM
        centred = _centred(scores)
        self._ridge: _Ridge | None = None
        self._linear: Array | None = None  # a basis of the linear terms, if products are left out

        terms = [np.ones((count, 1))]
        products = width * (width + 1) // 2
        if width + products <= room:
            first, second = np.triu_indices(width)
            terms += [centred, centred[:, first] * centred[:, second]]
        else:
            if room > 0:
                squared_length = np.square(scores).sum(axis=1, keepdims=True)
                terms.append(squared_length / max(squared_length.mean(), TINY))
            if width <= _CROWDING * room:
                terms.append(centred)
                self._linear = orthonormal(centred)
            else:
                self._ridge = _ridge(centred, 2 * room)
            if 2 * width <= room:
                terms.append(centred**2)
        self._basis = orthonormal(np.hstack(terms))

    def __call__(self, values: Array) -> tuple[Array, bool]:
        """The adjusted values, in the statistic's units; and whether the score fixes it."""
        finite = np.isfinite(values)
        if not finite.any() or is_constant(values[finite]):
            return values, bool(finite.all() or (values == values[0]).all())
        centre = np.median(values[finite])
        spread = _MAD_TO_SD * np.median(np.abs(values - centre))
        if not 0 < spread < np.inf:
            return values, False  # mostly ties, which a fit would only blur
        scaled = (values - centre) / spread
        if finite.all() and np.abs(scaled - self._fit(scaled)).max() < _EXACT_FIT:
            return np.full(len(values), centre), True

        fitted = self._robust_fit(scaled)
        left = scaled - fitted
        unexplained = np.mean(np.minimum(left**2, _LARGEST_SQUARE))
        fixed = len(values) > _FEW_SETS and unexplained < 1 - _EXPLAINED
        return centre + spread * (left + fitted.mean()).round(_DECIMALS), bool(fixed)

    def _fit(self, values: Array, extra: Array | None = None) -> Array:
        """The fitted values. `extra` is one more term, of unit length."""
        fitted = self._basis @ (self._basis.T @ values)
        if self._ridge is not None:
            directions, shares = self._ridge
            fitted += directions @ (shares * (directions.T @ (values - fitted)))
        if extra is not None:
            fitted += extra * (extra @ (values - fitted))
        return fitted

    def _robust_fit(self, scaled: Array) -> Array:
        """The fit with far values pulled in, so that gross misfit is not explained away."""
        tamed = np.clip(scaled, -_REACH, _REACH)
        extra = self._square_of_linear_part(tamed)
        for _ in range(_ROUNDS if self._ridge is None else 1):
            fitted = self._fit(tamed, extra)
            left = scaled - fitted
            reach = _REACH * _MAD_TO_SD * np.median(np.abs(left - np.median(left)))
            tamed = fitted + np.clip(left, -reach, reach)
        return self._shrunk(fitted, tamed)

    def _shrunk(self, fitted: Array, values: Array) -> Array:
        terms = self._basis.shape[1] + (0 if self._ridge is None else self._ridge.shares.sum())
        noise = np.square(values - fitted).sum() / max(len(values) - terms, 1)
        explained = fitted - fitted.mean()
        ratio = np.square(explained).sum() / max(terms - 1, 1) / max(noise, TINY)
        return fitted - explained * _CHANCE_FIT / max(ratio, _CHANCE_FIT)

    def _square_of_linear_part(self, values: Array) -> Array | None:
        """Where products are too many to fit: the one that the statistic points to."""
        if self._linear is None:
            return None
        square = np.square(self._linear @ (self._linear.T @ values))
        square -= self._basis @ (self._basis.T @ square)
        length = np.linalg.norm(square)
        return square / length if length > 0 else None
