"""A statistic less what the score explains of it.

One fit covers the data and the copies, and cannot tell them apart, so their ranks stay valid.
"""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._linalg import orthonormal

_SETS_A_TERM = 8
_REACH = 4.0  # in robust standard deviations: a value farther out pulls the fit no harder
_ROUNDS = 12
_EXPLAINED = 0.999


class Regression:
    """On the scores with their squares and products, as far as the data sets allow."""

    def __init__(self, scores: Array) -> None:
        count, m = scores.shape
        self._room, centred = count // _SETS_A_TERM, scores - scores.mean(axis=0)
        centred = centred / max(np.sqrt(np.mean(centred**2)), 1e-300) if m else centred
        length = np.square(scores).sum(axis=1, keepdims=True)
        terms, self._ridge = [np.ones((count, 1))], None
        if m * (m + 3) // 2 <= self._room:
            first, second = np.triu_indices(m)
            terms += [centred, centred[:, first] * centred[:, second]]
        else:
            terms += [length / max(length.mean(), 1e-300)] * (self._room > 0)
            if 2 * m <= self._room:
                terms += [centred, centred**2]
            elif m <= 3 * self._room:
                terms.append(centred)
            else:
                vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
                # No more than this many degrees of freedom, whatever the number of scores.
                share = min(1.0, 2 * self._room / max(len(values), 1))
                squares = values**2
                self._ridge = (
                    vectors,
                    squares / (squares + squares.mean() * (1 - share) / max(share, 1e-9) + 1e-300),
                )
        self._linear = (
            orthonormal(centred) if m * (m + 3) // 2 > self._room and m <= 3 * self._room else None
        )
        self._basis = orthonormal(np.hstack(terms))

    def _fit(self, values: Array, extra: Array | None) -> Array:
        fitted = self._basis @ (self._basis.T @ values)
        if self._ridge is not None:
            vectors, shares = self._ridge
            fitted += vectors @ (shares * (vectors.T @ (values - fitted)))
        return fitted if extra is None else fitted + extra * (extra @ (values - fitted))

    def _square_of_linear_part(self, values: Array) -> Array | None:
        """Where products are too many to fit: the one that the statistic points to."""
        if self._linear is None:
            return None
        square = np.square(self._linear @ (self._linear.T @ values))
        square -= self._basis @ (self._basis.T @ square)
        return square / norm if (norm := np.linalg.norm(square)) > 0 else None

    def __call__(self, values: Array) -> tuple[Array, bool]:
        """The adjusted values, in the statistic's units; and whether the score fixes it."""
        finite = np.isfinite(values)
        if not finite.any() or np.ptp(values[finite]) <= 1e-12 * np.abs(values[finite]).max():
            return values, bool(finite.all() or (values == values[0]).all())
        centre = np.median(values[finite])
        spread = 1.5 * np.median(np.abs(values - centre))
        if not 0 < spread < np.inf:
            return values, False  # mostly ties, which a fit would only blur
        scaled = (values - centre) / spread
        tamed = np.clip(scaled, -_REACH, _REACH)
        extra = self._square_of_linear_part(tamed)
        if finite.all() and np.abs(scaled - self._fit(scaled, None)).max() < 1e-7:
            return np.full(len(values), centre), True
        for _ in range(_ROUNDS if self._ridge is None else 1):
            fitted = self._fit(tamed, extra)
            left = scaled - fitted
            reach = _REACH * 1.5 * np.median(np.abs(left - np.median(left)))
            tamed = fitted + np.clip(left, -reach, reach)
        fixed = len(values) > 15 and np.mean(np.minimum(left**2, 1e6)) < 1 - _EXPLAINED
        # Rounded, so that equal data sets still tie.
        return centre + spread * (left + fitted.mean()).round(9), bool(fixed)
