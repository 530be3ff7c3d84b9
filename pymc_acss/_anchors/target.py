"""The density of the copies. It knows the anchor and simulated data, and nothing else of X.

Throughout, `x` is a batch of flat data sets, of shape (count, n).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymc_acss._base import Array
from pymc_acss._likelihood.likelihood import ForwardSampler, Likelihood
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._linalg import TINY


@dataclass(frozen=True, eq=False)
class Target:
    """f(x; θ) exp(-½ |W g|²), where W g is the score times `score_map`, plus `offset`."""

    pilot: Pilot
    whole_theta: Array  # (d,), unconstrained
    score_map: Array  # (d, size)
    offset: Array  # (size,)
    pool: Array  # data sets simulated at θ

    # Whether copies may skip the pin, and be plain draws from the model.
    pin_is_optional: ClassVar[bool] = True

    @property
    def likelihood(self) -> Likelihood:
        return self.pilot.likelihood

    @property
    def size(self) -> int:
        """The number of directions in which the score is pinned."""
        return len(self.offset)

    @property
    def plain(self) -> bool:
        """Whether those two factors are all: no determinant, and no indicator."""
        return True

    def unpinned(self) -> "Target":
        return replace(self, score_map=self.score_map[:, :0], offset=self.offset[:0])

    def sampler(self) -> ForwardSampler:
        """Exact draws, with nothing pinned."""
        return self.likelihood.sampler(self.whole_theta)

    def whitened_gradient(self, x: Array) -> Array:
        """W g, of shape (count, size)."""
        if not self.size:
            return np.zeros((len(x), 0))
        return self.likelihood.score(self.whole_theta, x) @ self.score_map + self.offset

    def factors(self, x: Array) -> tuple[Array, Array, Array]:
        """For each data set: the log of the two factors, that of any determinant, and g.

        The first holds up to a constant, and is minus infinity outside the support.
        """
        pinned = self.whitened_gradient(x)
        smooth = self.likelihood.logp(self.whole_theta[None], x) - 0.5 * (pinned**2).sum(axis=1)
        return np.where(np.isfinite(smooth), smooth, -np.inf), np.zeros(len(x)), pinned

    def returns_estimate(self, x: Array, gradient: Array) -> Array:
        """The indicator for each data set, given g from `factors`."""
        return np.ones(len(x), dtype=bool)

    def volume_gradient(self, x: Array) -> Array:
        """The gradient in x of the log determinant, of shape (n,), for a batch of one."""
        return np.zeros(x.shape[1])

    def residuals(self, x: Array) -> Array:
        """Residuals with mean zero and bounded influence."""
        return self._bounded(x) - self._bounded_mean

    def likeness(self, first: Array, second: Array) -> Array:
        """The correlation of two data sets' residuals: 1 if nothing moved, near 0 if all did."""
        a = self.residuals(first)
        b = self.residuals(second)
        norms = np.sqrt((a * a).sum(axis=-1) * (b * b).sum(axis=-1))
        return np.where(norms > 0, (a * b).sum(axis=-1) / norms, 1.0)

    def _bounded(self, x: Array) -> Array:
        centre, spread = self._location_and_spread
        return np.tanh((x - centre) / spread)

    @cached_property
    def _bounded_mean(self) -> Array:
        return self._bounded(self.pool).mean(axis=0)

    @cached_property
    def _location_and_spread(self) -> tuple[Array, Array]:
        centre = np.median(self.pool, axis=0)
        spread = np.abs(self.pool - centre).mean(axis=0)
        # A value that is the same in every simulated data set borrows the others' spread.
        return centre, np.where(spread > 0, 2 * spread, max(spread.mean(), TINY))
