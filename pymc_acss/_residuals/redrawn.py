"""Data sets seen at the modes of their own latent variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array, Rng
from pymc_acss._graph.draws import Draws
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._linalg import TINY
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.fit import FitAtDraw
from pymc_acss._residuals.marginals import Steps
from pymc_acss._residuals.residuals import read_only
from pymc_acss._residuals.rounding import noise_in
from pymc_acss._variables.context import Context

_DRAWS = 40  # at each data set's modes, for what PyMC has no formula for
_VALUES_A_MEMBER = 2  # with fewer, a latent variable cannot be told from the values' own noise
_LEAST_SD = 0.1  # of a value's usual one, for where all of its draws fall on a point mass
_LEAST_MEMBERS = 3  # two values have no shape and no order
# Modes are dear, so only this many simulated values, in 20 to 60 data sets, show their law.
_SIMULATED_VALUES = 500_000
_SIMULATED_SETS = (20, 60)


@dataclass(frozen=True, eq=False)
class Redraws:
    """The law from which each copy draws its latent values u along with its data x."""

    hierarchy: Hierarchy
    held: Array  # the variables that stay at the draw
    pool: Array  # simulated data sets, each x and then u
    modes: Callable[[Array], Array]  # from such data sets to the mode of u given x


class FitWithRedraws(FitAtDraw):
    """At the held part of a draw. θ has typical values in place of the redrawn ones."""

    has_modes = True

    def __init__(
        self,
        model_data: ModelWithData,
        pilot: Pilot,
        redraws: Redraws,
        seed: int,
        point: dict[str, Array],
        context: Context | None = None,
    ) -> None:
        held = {latent.name: point[latent.name] for latent in redraws.hierarchy.held}
        super().__init__(model_data, pilot, pilot.theta, seed, held, context)
        self.redraws = redraws
        self.hierarchy = redraws.hierarchy

    def batch(self, whole: Array, numbers: Array, rng: Rng) -> "BatchAtModes":
        return BatchAtModes(self, whole, numbers, rng)

    def noise(self, span: slice) -> float:
        is_per_value = _VALUES_A_MEMBER * self.hierarchy.parameters.size > span.stop - span.start
        return noise_in(self.redraws.pool[:, span]) if is_per_value else super().noise(span)

    @cached_property
    def simulated(self) -> "BatchAtModes":
        """A few simulated data sets, to show the law of the modes."""
        count = int(np.clip(_SIMULATED_VALUES // self.hierarchy.size, *_SIMULATED_SETS))
        few = self.redraws.pool[:count]
        return self.batch(few, np.arange(1, len(few) + 1), np.random.default_rng(0))

    @cached_property
    def effects(self) -> dict[str, Effects]:
        return {
            population.name: Effects(self, population)
            for population in self.hierarchy.populations
            if population.latent.initial.size >= _LEAST_MEMBERS
        }


class _Drawn(NamedTuple):
    """For each value, a summary of draws from its law at its data set's modes."""

    mean: Array
    variance: Array
    below: Array  # how many draws are less than the value
    equal: Array
    nearest: Array  # its distance from the nearest draw


class BatchAtModes(Batch):
    """Each data set has fitted values of its own."""

    fit: FitWithRedraws

    @cached_property
    def inputs(self) -> dict[str, Array]:
        """For the hierarchy's tapes, with the modes as u."""
        with np.errstate(all="ignore"):
            u = self.fit.redraws.modes(self.whole)
        held = self.fit.redraws.held
        return {"held": held[None, None], "u": u[:, None], "x": self.unrounded[:, None]}

    @property
    def for_scores(self) -> Array:
        """In a check, with the modes as u: a drawn u would add its noise to every statistic."""
        if self.fit.context is None:
            return self.whole
        return np.hstack([self.unrounded, self.inputs["u"][:, 0]])

    @property
    def modes(self) -> dict[str, Array]:
        hierarchy = self.fit.hierarchy
        pairs = zip(hierarchy.populations, hierarchy.natural(**self.inputs), strict=True)
        return {own.name: values[:, 0].astype(own.latent.rv.dtype) for own, values in pairs}

    def _by_formula(self, index: int, quantity: str) -> Array | None:
        """The "mean", "logcdf" or "logp" of a variable's values, if PyMC has a formula for it."""
        tape = self.fit.hierarchy.row_tape(index, quantity)
        return None if tape is None else tape(**self.inputs)[0][:, 0]

    @cached_property
    def _drawn(self) -> _Drawn:
        draw = self.fit.hierarchy.row_draws.bind(held=self.inputs["held"], u=self.inputs["u"])
        gaps, squares, below, equal = np.zeros((4, *self.x.shape))
        nearest = np.full(self.x.shape, np.inf)
        for _ in range(_DRAWS):
            gap = draw(draws=Draws(self.rng, len(self.x)))[0][:, 0] - self.unrounded
            gaps += gap
            squares += gap**2
            below += gap < 0
            equal += gap == 0
            np.minimum(nearest, np.abs(gap), out=nearest)
        mean_gap = gaps / _DRAWS
        variance = np.maximum(squares / _DRAWS - mean_gap**2, 0)
        return _Drawn(self.unrounded + mean_gap, variance, below, equal, nearest)

    @cached_property
    def fitted(self) -> Array:
        fitted = np.empty(self.x.shape)
        for index, variable in enumerate(self.fit.hierarchy.variables):
            mean = self._by_formula(index, "mean")
            if mean is None or not np.isfinite(mean).all():
                mean = self._drawn.mean[:, variable.span]
            fitted[:, variable.span] = mean
        return read_only(fitted)

    @cached_property
    def pearson(self) -> Array:
        # As if one more draw were off by 1, so that a rare event has some spread.
        variance = self._drawn.variance + self.fit.discrete / _DRAWS
        return read_only((self.x - self.fitted) / np.sqrt(np.maximum(variance, TINY)))

    @cached_property
    def steps(self) -> Steps:
        marginals = self.fit.marginals
        steps = Steps(np.zeros(self.x.shape), np.zeros(self.x.shape))
        for index, variable in enumerate(self.fit.hierarchy.variables):
            span = variable.span
            is_usable = marginals.logcdfs[index] is not None
            logcdf = self._by_formula(index, "logcdf") if is_usable else None
            if logcdf is None:
                steps = self._ranked_among_draws(span, steps)
                continue
            steps.upper[:, span] = np.exp(logcdf)
            has_mass = marginals.has_mass(variable, self.x[:, span])
            logp = self._by_formula(index, "logp") if has_mass.any() else None
            if logp is not None:
                steps.mass[:, span] = np.where(has_mass, np.exp(logp), 0)
        return steps.cleaned()

    def _ranked_among_draws(self, span: slice, steps: Steps) -> Steps:
        drawn = _Drawn(*(part[:, span] for part in self._drawn))
        sd = np.sqrt(drawn.variance + self.fit.discrete[span] / _DRAWS)
        distance = drawn.nearest / np.maximum(sd, _LEAST_SD * self.fit.marginals.sd[span])
        return steps.with_ranks(span, drawn.below, drawn.equal, _DRAWS, distance)

    @cached_property
    def scores(self) -> Array:
        return self._unrandomised

    def logp_at(self, x: Array) -> Array | None:
        hierarchy = self.fit.hierarchy
        inputs = {**self.inputs, "x": x[:, None]}
        terms = []
        for index in range(len(hierarchy.variables)):
            tape = hierarchy.row_tape(index, "logp")
            if tape is None:
                return None
            terms.append(tape(**inputs)[0][:, 0])
        return np.hstack(terms)
