"""The fitted law of each value, taken alone."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.counts import CountTable, count_table
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.simulate import discrete_entries

EDGE = 1e-9  # quantiles stay this far inside (0, 1), where a logcdf is still accurate
LEAST_COUNT_VARIANCE = 1e-3  # or one rare event would decide a statistic
_TRACE_OF_VARIANCE = 1e-12  # of the usual one, for a continuous value that never moves
_LEAST_SD = 1e-150  # its square is still a float


class Steps(NamedTuple):
    """The distribution function at each value, and its step there: 0 for a continuous value."""

    upper: Array
    mass: Array

    def cleaned(self) -> "Steps":
        """With a value that has no distribution function put in the middle of its law."""
        return Steps(np.nan_to_num(self.upper, nan=0.5), np.nan_to_num(self.mass))


class Marginals:
    """From formulas where PyMC has them, and else from `pool`, data sets simulated at θ."""

    def __init__(self, pilot: Pilot, theta: Array, pool: Array) -> None:
        self._pilot = pilot
        self._likelihood = pilot.likelihood
        self._theta = theta
        self._pool = pool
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
        return np.sort(self._pool.T, axis=1)

    @cached_property
    def logcdfs(self) -> list[Tape | None]:
        """For each variable, its logcdf, or None if its values must be ranked among draws."""
        continuous = self._sorted_draws[~self._discrete]
        # A logcdf does not show the step at a point mass among continuous values.
        has_atoms = (continuous[:, 1:] == continuous[:, :-1]).any()
        return [
            None
            if has_atoms and not variable.discrete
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
            logcdf = self.logcdfs[index]
            if logcdf is None:
                self._rank_among_draws(x, variable.span, steps)
                continue
            steps.upper[:, variable.span] = np.exp(logcdf(**inputs)[0][:, 0])
            if variable.discrete:
                logp = self._likelihood.tapes[index]
                steps.mass[:, variable.span] = np.exp(logp(**inputs)[0][:, 0])
        return steps.cleaned()

    def _rank_among_draws(self, x: Array, span: slice, steps: Steps) -> None:
        """Fill in a span of `steps`, counting each value as one more draw."""
        count = len(self._pool) + 1
        for entry in range(span.start, span.stop):
            draws = self._sorted_draws[entry]
            below = draws.searchsorted(x[:, entry], "left")
            up_to = draws.searchsorted(x[:, entry], "right")
            steps.upper[:, entry] = (up_to + 1) / count
            steps.mass[:, entry] = (up_to - below + 1) / count

    @cached_property
    def least_tail(self) -> Array:
        """For each value, the smallest tail probability that `steps` can tell."""
        tails = np.full(self._likelihood.size, EDGE)
        if self._table is None:
            for variable, logcdf in zip(self._likelihood.variables, self.logcdfs, strict=True):
                if logcdf is None:
                    tails[variable.span] = 1 / (len(self._pool) + 1)
        return tails
