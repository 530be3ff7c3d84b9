"""A likelihood pilot at a generic θ, for its starting values, scales and rank."""

from functools import cached_property

import numpy as np

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, Pilot


class PilotAtStart(Pilot):
    """Nothing here depends on the observed values."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        rng = np.random.default_rng(0)
        centre, self.reach = self._centre(rng)
        # A generic point: at the centre itself, zeros and symmetries hide structure.
        jitter = self.reach * rng.uniform(0.2, 0.5, len(centre)) * rng.choice([-1, 1], len(centre))
        for _ in range(8):
            self.theta = centre + jitter
            if (pool := self._usable_draws(self.theta, self.pool_size, rng)) is not None:
                break
            jitter = jitter / -4
        else:
            raise NoSimulationError
        self._learn_from(pool, rng)
        shifts = [0, 6, -6, 14, -14] if self.parameters.transformed.any() else [0]
        self.starts = [centre + jitter / 4 + s * self.parameters.transformed for s in shifts]
        self.starts.append(jitter / 4)

    def _centre(self, rng: Rng) -> tuple[Array, Array]:
        """A starting point, and how far each entry can move without changing a row's law much."""
        initial = self.parameters.initial
        # An inverse or an identity link needs an intercept away from zero.
        nudged = initial + np.eye(len(initial))[:20]
        for centre in (initial, np.zeros_like(initial), initial + 0.1, *nudged):
            if (pool := self._usable_draws(centre, 16, rng)) is not None:
                per_row = np.diag(self.likelihood.score_gram(centre, pool)) / self.likelihood.size
                reach = np.where(per_row > 1e-200, per_row * max(len(centre) / 4, 1), 1) ** -0.5
                bounded = self.parameters.transformed | self._looks_flat(centre, reach, pool)
                return centre, np.where(bounded, np.minimum(reach, 1), reach)
        raise NoSimulationError

    def _looks_flat(self, centre: Array, reach: Array, pool: Array) -> Array:
        """Entries whose small information is an accident of the centre, not a matter of units."""
        far = np.flatnonzero(reach > 1)
        flat = np.zeros(len(centre), dtype=bool)
        if far.size:
            steps = np.eye(len(centre))[far] * reach
            logp = self.likelihood.logp(
                np.vstack([centre, centre + steps, centre - steps]), pool[:1]
            )
            change = np.abs(logp[1:] - logp[0]).reshape(2, -1).max(axis=0)
            flat[far] = ~(change < 5 * self.likelihood.size)
        return flat

    @cached_property
    def information(self) -> Array:
        return self.likelihood.score_gram(self.theta, self.pool)
