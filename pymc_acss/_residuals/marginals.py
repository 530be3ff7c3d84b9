"""The fitted law of each value, taken alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.counts import CountTable, count_table
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.simulate import discrete_entries
from pymc_acss._variables.observed import Observed

EDGE = 1e-9  # quantiles stay this far inside (0, 1), where a logcdf is still accurate
LEAST_COUNT_VARIANCE = 1e-3  # or one rare event would decide a statistic
_TRACE_OF_VARIANCE = 1e-12  # of the usual one, for a continuous value that never moves
_LEAST_SD = 1e-150  # its square is still a float


class Steps(NamedTuple):
    """The distribution function at each value, and its step there: 0 for a continuous value."""

    upper: Array
    mass: Array
    excess: Array | None = None  # in sds, for a value past all the draws that it was ranked among

    def with_ranks(
        self, span: slice, below: Array, equal: Array, draws: int, distance: Array
    ) -> "Steps":
        """With a span filled in from ranks, counting each value as one more draw.

        `distance` is from each value to the nearest draw, in sds.
        """
        self.upper[:, span] = (below + equal + 1) / (draws + 1)
        self.mass[:, span] = (equal + 1) / (draws + 1)
        excess = np.zeros(self.upper.shape) if self.excess is None else self.excess
        is_past = (below == draws) | (below + equal == 0)
        excess[:, span] = np.where(is_past, distance, 0)
        return self._replace(excess=excess)

    def cleaned(self) -> "Steps":
        """With a value that has no distribution function put in the middle of its law."""
        return Steps(np.nan_to_num(self.upper, nan=0.5), np.nan_to_num(self.mass), self.excess)


class Marginals:
    """From formulas where PyMC has them, and else from `pool`, data sets simulated at θ."""

    def __init__(self, pilot: Pilot, theta: Array, pool: Array, bounds: list[Array]) -> None:
        self._pilot = pilot
        self._likelihood = pilot.likelihood
        self._theta = theta
        self._pool = pool
        self._bounds = bounds
        self._atoms: dict[str, Array] = {}
        self._discrete = discrete_entries(pilot.likelihood)

    @cached_property
    def _table(self) -> CountTable | None:
        with np.errstate(all="ignore"):
            return count_table(self._pilot, self._theta, self._pool)

    @cached_property
    def mean(self) -> Array:
        if self._table is not None:
            return self._table.mean
        mean = self._pool.mean(axis=0)
        for index, variable in enumerate(self._likelihood.variables):
            tape = self._likelihood.optional_tape(index, "mean")
            if tape is None or "x" in tape.needs[tape.outputs[0]]:
                continue
            exact = tape(theta=self._theta[None, None], x=self._pool[:1, None])[0]
            if np.isfinite(exact).all():
                mean[variable.span] = exact.ravel()
        return mean

    @cached_property
    def sd(self) -> Array:
        if self._table is not None:
            return np.sqrt(self._table.variance + LEAST_COUNT_VARIANCE)
        draws = len(self._pool)
        squares = np.square(self._pool - self.mean).sum(axis=0)
        # One extra draw at the typical distance keeps a rare event from having no spread.
        extra = np.where(self._discrete, 1.0, squares.mean() / draws * _TRACE_OF_VARIANCE)
        return np.maximum(np.sqrt((squares + extra) / draws), _LEAST_SD)

    @cached_property
    def _sorted_draws(self) -> Array:
        """Of shape (values, draws)."""
        return np.sort(np.ascontiguousarray(self._pool.T), axis=1)

    def atoms(self, variable: Observed) -> Array:
        """The values at which a continuous variable's law has a point mass, as draws show them."""
        if variable.name not in self._atoms:
            draws = np.sort(self._pool[:, variable.span], axis=None)
            self._atoms[variable.name] = np.unique(draws[1:][draws[1:] == draws[:-1]])
        return self._atoms[variable.name]

    def has_mass(self, variable: Observed, values: Array) -> Array:
        """Which of a variable's values have a chance of their own, which is then their logp."""
        if variable.discrete or not self.atoms(variable).size:
            return np.array(variable.discrete)
        return np.any([values == bound[variable.span] for bound in self._bounds], axis=0)

    def _has_hidden_atoms(self, index: int, variable: Observed) -> bool:
        """A logcdf does not show the step at a point mass. At a fixed bound, the logp does."""
        if variable.discrete or not self.atoms(variable).size:
            return False
        bounds = [bound[variable.span] for bound in self._bounds]
        has_a_term_each = self._likelihood.counts[index] == variable.span.stop - variable.span.start
        return not (has_a_term_each and np.isin(self.atoms(variable), bounds).all())

    @cached_property
    def logcdfs(self) -> list[Tape | None]:
        """For each variable, its logcdf, or None if its values must be ranked among draws."""
        return [
            None
            if self._has_hidden_atoms(index, variable)
            else self._likelihood.optional_tape(index, "logcdf")
            for index, variable in enumerate(self._likelihood.variables)
        ]

    def steps(self, x: Array) -> Steps:
        """For data sets of shape (data sets, values)."""
        if self._table is not None:
            return Steps(*self._table.steps(x))
        steps = Steps(np.empty(x.shape), np.zeros(x.shape))
        inputs = {"theta": self._theta[None, None], "x": x[:, None]}
        for index, variable in enumerate(self._likelihood.variables):
            span = variable.span
            logcdf = self.logcdfs[index]
            if logcdf is None:
                steps = self._ranked_among_draws(x, span, steps)
                continue
            steps.upper[:, span] = np.exp(logcdf(**inputs)[0][:, 0])
            has_mass = self.has_mass(variable, x[:, span])
            if has_mass.any():
                logp = self._likelihood.tapes[index](**inputs)[0][:, 0]
                steps.mass[:, span] = np.where(has_mass, np.exp(logp), 0)
        return steps.cleaned()

    def _ranked_among_draws(self, x: Array, span: slice, steps: Steps) -> Steps:
        values = x[:, span]
        draws = self._sorted_draws[span]
        below = _count_below(draws, values, np.less)
        equal = _count_below(draws, values, np.less_equal) - below
        distance = np.maximum(values - draws[:, -1], draws[:, 0] - values) / self.sd[span]
        return steps.with_ranks(span, below, equal, len(self._pool), distance)


def _count_below(draws: Array, values: Array, is_below: np.ufunc) -> Array:
    """For values of shape (data sets, entries), among each entry's sorted draws, by bisection."""
    entries, count = draws.shape
    flat = draws.ravel()
    starts = np.arange(entries) * count - 1
    found = np.zeros(values.shape, dtype=int)
    for power in reversed(range(count.bit_length())):
        trial = np.minimum(found + 2**power, count)
        found = np.where(is_below(flat[starts + trial], values), trial, found)
    return found
