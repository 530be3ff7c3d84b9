"""A pilot is a trial run of a likelihood: data sets simulated at one θ, and what they show.

The graph alone does not say whether rows are independent, whether values are whole numbers, or
how large they are. The observed data would, but a test is valid only if its tuning never sees
them. So whatever needs example data takes them from a pilot. There is one kind for each route:

- `PilotAtDraw` is given its θ, a posterior draw. The copies are made at that same θ, so its data
  sets are many, and serve to rank the observed values too.
- `PilotAtStart` has to find a θ, since there is no estimate yet. It depends on the model alone,
  and also gives the optimiser its starts and scales.
"""

import numpy as np
from pymc.distributions.censored import CensoredRV

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.rows import confirmed, rows_in_graph
from pymc_acss._likelihood.simulate import simulate
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.tensors import is_float

# Rows can be moved one at a time if they are short outright, or short beside their number.
_SHORT_ROW = 16
_MOST_WIDTH_PER_ROW = 4

# The pool for the Fisher information.
_VALUES_PER_PARAMETER = 5000  # gives it to a few percent
_LEAST_SETS = 16  # a spread for each value still needs several
_MOST_SETS = 300  # bounds the time for small data
_SPARE_ROWS = 30  # beyond two for each parameter, so that it is well clear of singular

# The pool to rank values among.
_MOST_RANKING_VALUES = 10_000_000  # 80 MB
_LEAST_RANKING_SETS = 20  # with fewer, ranks are too coarse to use
_MOST_DRAWN_SETS = 1000  # ranks to a thousandth
_MOST_WALKED_SETS = 200  # with no way to draw, each takes a Markov chain

_LARGEST_COUNT = 1e12  # floats far above this are whole for want of digits


class NoSimulationError(Exception):
    """The model gives no usable data at any θ that was tried."""


class WrongKindError(Exception):
    """The draws show that a variable taken for continuous is discrete, or the reverse."""

    def __init__(self, variable: Observed) -> None:
        self.variable = variable


class Pilot:
    """A likelihood, with data simulated at one θ. Each subclass has its own way to choose that θ.

    Attributes
    ----------
    theta : array of shape (d,)
        Where the data were simulated.
    pool : array of shape (sets, n)
        The simulated data sets.
    rows : Rows
        The independent blocks of a data set, as the graph suggests and the pool confirms.
    at_draw : bool
        Whether θ is a posterior draw.
    """

    theta: Array
    pool: Array
    at_draw = False

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.parameters = likelihood.parameters
        self.rows = rows_in_graph(likelihood)

    @property
    def sample_size(self) -> int:
        """The number of rows if they are short, and otherwise that of values."""
        return self.rows.count if self.has_short_rows else self.likelihood.size

    @property
    def has_short_rows(self) -> bool:
        """Whether the rows are many or small enough to be moved one at a time."""
        widest = max(_SHORT_ROW, _MOST_WIDTH_PER_ROW * self.rows.count)
        return self.rows.spans is not None and self.rows.width <= widest

    @property
    def pool_size(self) -> int:
        """Enough simulated data sets to give the Fisher information to a few percent."""
        d = self.parameters.size
        for_precision = _VALUES_PER_PARAMETER * d / self.likelihood.size
        for_full_rank = (2 * d + _SPARE_ROWS) // sum(self.likelihood.counts)
        return max(int(np.clip(for_precision, _LEAST_SETS, _MOST_SETS)), for_full_rank)

    def simulate(self, theta: Array, count: int, rng: Rng) -> Array:
        """Data sets at any θ, of shape (count, n)."""
        return simulate(self.likelihood, self.rows, theta, count, rng)

    def _learn_from(self, pool: Array, rng: Rng) -> None:
        """Check what the graph suggested against data simulated at `theta`, and keep them."""
        self._check_kinds(pool)
        self.pool = pool
        rows = confirmed(self.likelihood, self.rows, self.theta, pool, rng)
        if rows is not self.rows:
            self.rows = rows
            self._renew_pool(rng)

    def _renew_pool(self, rng: Rng) -> None:
        """The rows proved dependent, and the pool may have come from chains that relied on them."""
        self.pool = self.simulate(self.theta, self.pool_size, rng)

    def _check_kinds(self, pool: Array) -> None:
        """A float type leaves open whether a variable holds counts. The model's draws settle it."""
        for variable in self.likelihood.variables:
            in_doubt = is_float(variable.rv) and not isinstance(variable.rv.owner.op, CensoredRV)
            if not (in_doubt and self.likelihood.drawable):
                continue
            if _are_counts(pool[:, variable.span]) != variable.discrete:
                raise WrongKindError(variable)


class PilotAtDraw(Pilot):
    """A pilot at the posterior draw `theta`, with no more than `most` data sets."""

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
        """With any number of parameters allowed, memory sets a limit too."""
        return min(super().pool_size, pool_count(self.likelihood))

    def _renew_pool(self, rng: Rng) -> None:
        # The model's own draws did not rely on the rows.
        if not self.likelihood.drawable:
            super()._renew_pool(rng)


def pool_count(likelihood: Likelihood) -> int:
    """Enough data sets to rank each value among, if memory and the way to draw them allow."""
    most = _MOST_DRAWN_SETS if likelihood.drawable else _MOST_WALKED_SETS
    return int(np.clip(_MOST_RANKING_VALUES // likelihood.size, _LEAST_RANKING_SETS, most))


def _are_counts(values: Array) -> bool:
    return bool((values == np.round(values)).all() and np.abs(values).max() < _LARGEST_COUNT)
