"""A likelihood with what data simulated at one θ show of it."""

import numpy as np
from pymc.distributions.censored import CensoredRV

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.rows import confirmed, rows_in_graph
from pymc_acss._likelihood.simulate import simulate
from pymc_acss._variables.observed import Observed


class NoSimulationError(Exception):
    """The model gives no usable data at any starting value."""


class WrongKindError(Exception):
    """The draws show that a variable taken for continuous is discrete, or the reverse."""

    def __init__(self, variable: Observed) -> None:
        self.variable = variable


class Pilot:
    theta: Array  # that θ
    pool: Array  # those data
    at_draw = False  # whether θ is a posterior draw

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.rows = rows_in_graph(likelihood)

    def _learn_from(self, pool: Array, rng: Rng) -> None:
        self._check_kinds(pool)
        rows = confirmed(self.likelihood, self.rows, self.theta, pool, rng)
        if rows is not self.rows:
            self.rows = rows
            if not (self.at_draw and self.likelihood.drawable):
                pool = self.simulate(self.theta, self.pool_size, rng)
        self.pool = pool

    @property
    def sample_size(self) -> int:
        return self.rows.count if self.has_short_rows else self.likelihood.size

    @property
    def has_short_rows(self) -> bool:
        """Whether the rows are many or small enough to be moved one at a time."""
        return self.rows.spans is not None and self.rows.width <= max(16, 4 * self.rows.count)

    @property
    def pool_size(self) -> int:
        """Enough simulated data sets to give the Fisher information to a few percent."""
        d = self.parameters.size
        wanted = int(np.clip(5000 * d / self.likelihood.size, 16, 300))
        return max(wanted, (2 * d + 30) // sum(self.likelihood.counts))

    def simulate(self, theta: Array, count: int, rng: Rng) -> Array:
        return simulate(self.likelihood, self.rows, theta, count, rng)

    def _usable_draws(self, theta: Array, count: int, rng: Rng) -> Array | None:
        try:
            pool = self.simulate(theta, count, rng)
        except ValueError:
            return None
        usable = np.isfinite(self.likelihood.logp(theta[None], pool))
        return pool[usable] if usable.mean() > 0.5 else None

    def _check_kinds(self, pool: Array) -> None:
        for variable in self.likelihood.variables:
            values = pool[:, variable.span]
            whole = bool((values == np.round(values)).all() and np.abs(values).max() < 1e12)
            censored = isinstance(variable.rv.owner.op, CensoredRV)
            in_doubt = variable.rv.dtype.startswith("float") and not censored
            if in_doubt and self.likelihood.drawable and whole != variable.discrete:
                raise WrongKindError(variable)


def pool_count(likelihood: Likelihood) -> int:
    """Enough data sets to rank each value among, if memory and the way to draw them allow."""
    return int(np.clip(10_000_000 // likelihood.size, 20, 1000 if likelihood.drawable else 200))


class PilotAtDraw(Pilot):
    at_draw = True

    def __init__(self, likelihood: Likelihood, theta: Array, rng: Rng, most: int) -> None:
        super().__init__(likelihood)
        self.theta = theta
        pool = self.simulate(theta, min(pool_count(likelihood), most), rng)
        if not np.isfinite(pool).all():
            raise NoSimulationError
        self._learn_from(pool, rng)

    @property
    def pool_size(self) -> int:
        return min(super().pool_size, pool_count(self.likelihood))
