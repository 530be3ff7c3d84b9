"""The pilot of a model that has no estimate yet: it finds its own θ, starts and scales."""

from functools import cached_property

import numpy as np

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, Pilot

_JITTER = (0.2, 0.5)  # the range of θ's distance from the centre, in reaches: clear of it, but near
_SHRINK = 4  # the jitter is divided by this for the starts, and after each θ that gives no data
_JITTER_TRIES = 8  # by then θ is all but the centre, which is known to give data
_SHIFTS = (6, -6, 14, -14)  # for data in other units: on a log scale, factors of 400 and a million

_CENTRE_SETS = 16  # the reach need only be of the right order
_NUDGE = 0.1  # moves every entry off zero at once
_MOST_NUDGED_ALONE = 20  # entries; each takes a simulation, and an intercept tends to come early
_NO_INFORMATION = 1e-200  # less says nothing of an entry's units, and its reach is 1
_FULL_REACH_ENTRIES = 4  # with more, each reaches less, so that all together move a row no further
_LARGE_CHANGE = 5  # in the logp of a value; a step of one reach should cost about a half


class PilotAtStart(Pilot):
    """A pilot at a generic θ near the model's starting values. It owes nothing to the data.

    Attributes
    ----------
    reach : array of shape (d,)
        How far each entry of θ can move without changing a row's law much.
    starts : list of arrays of shape (d,)
        Where the optimiser may start, with the first choice first.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        rng = np.random.default_rng(0)
        centre, pool_at_centre = self._usable_centre(rng)
        self.reach = self._reach(centre, pool_at_centre)
        # At the centre itself, zeros and symmetries hide structure.
        jitter, pool = self._usable_jitter(centre, rng)
        self.theta = centre + jitter
        self._learn_from(pool, rng)
        self.starts = self._starts(centre, jitter / _SHRINK)

    @cached_property
    def information(self) -> Array:
        """The Fisher information at `theta`."""
        return self.likelihood.score_gram(self.theta, self.pool)

    def _usable_draws(self, theta: Array, count: int, rng: Rng) -> Array | None:
        """Those of `count` data sets that have a finite logp, if most do."""
        try:
            pool = self.simulate(theta, count, rng)
        except ValueError:
            return None
        usable = np.isfinite(self.likelihood.logp(theta[None], pool))
        return pool[usable] if usable.mean() > 0.5 else None

    def _usable_centre(self, rng: Rng) -> tuple[Array, Array]:
        """The model's starting values, or else a point near them that gives data; and the data."""
        initial = self.parameters.initial
        # An inverse or an identity link needs an intercept away from zero.
        nudged_alone = initial + np.eye(len(initial))[:_MOST_NUDGED_ALONE]
        for centre in (initial, np.zeros_like(initial), initial + _NUDGE, *nudged_alone):
            pool = self._usable_draws(centre, _CENTRE_SETS, rng)
            if pool is not None:
                return centre, pool
        raise NoSimulationError

    def _usable_jitter(self, centre: Array, rng: Rng) -> tuple[Array, Array]:
        """A random step from the centre to a point that gives data; and the data."""
        sizes = rng.uniform(*_JITTER, len(centre))
        signs = rng.choice([-1, 1], len(centre))
        jitter = self.reach * sizes * signs
        for _ in range(_JITTER_TRIES):
            pool = self._usable_draws(centre + jitter, self.pool_size, rng)
            if pool is not None:
                return jitter, pool
            jitter = -jitter / _SHRINK
        raise NoSimulationError

    def _reach(self, centre: Array, pool: Array) -> Array:
        information = np.diag(self.likelihood.score_gram(centre, pool)) / self.likelihood.size
        crowding = max(len(centre) / _FULL_REACH_ENTRIES, 1)
        reach = np.where(information > _NO_INFORMATION, information * crowding, 1) ** -0.5
        bounded = self.parameters.transformed | self._looks_flat(centre, reach, pool)
        return np.where(bounded, np.minimum(reach, 1), reach)

    def _looks_flat(self, centre: Array, reach: Array, pool: Array) -> Array:
        """Entries whose small information is an accident of the centre, not a matter of units."""
        far = np.flatnonzero(reach > 1)
        flat = np.zeros(len(centre), dtype=bool)
        if far.size:
            steps = np.eye(len(centre))[far] * reach
            points = np.vstack([centre, centre + steps, centre - steps])
            logp = self.likelihood.logp(points, pool[:1])
            change = np.abs(logp[1:] - logp[0]).reshape(2, -1).max(axis=0)
            flat[far] = np.isnan(change) | (change >= _LARGE_CHANGE * self.likelihood.size)
        return flat

    def _starts(self, centre: Array, jitter: Array) -> list[Array]:
        """Near the centre; then with every transformed entry shifted; then near zero."""
        transformed = self.parameters.transformed
        starts = [centre + jitter]
        if transformed.any():
            starts += [centre + jitter + shift * transformed for shift in _SHIFTS]
        return [*starts, jitter]
