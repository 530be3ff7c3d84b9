"""A model that can be tested from a posterior draw."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_acss._base import Array, Rng, UnsupportedModelError, quoted
from pymc_acss._guards import covariates, limits, potentials, refusals
from pymc_acss._guards.agreement import refuse_disagreement
from pymc_acss._guards.consistency import refuse_inconsistent_at_draw, refuse_inconsistent_filter
from pymc_acss._likelihood.bounds import fixed_bounds
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, PilotAtDraw, WrongKindError
from pymc_acss._model.null_model import NullModel
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.completed import Gaps
from pymc_acss._variables.exact import dense_inputs
from pymc_acss._variables.latents import Redraw, choose_populations
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Parameters, read_latents, without_transforms
from pymc_acss._variables.structure import Structure


class ModelForDraw(NullModel):
    """A model that is to be held at a posterior draw.

    Unlike in a `ModelForEstimate`, θ is on the user's scale and may be discrete, the likelihood
    need not be smooth, and the variables are complete: no row is left out. It has no θ of its
    own, so `at` makes a pilot for each draw.
    """

    def __init__(self, model: pm.Model, variables: list[Observed]) -> None:
        for variable in variables:
            if variable.is_filtered:
                limits.check_dependent_size(variable.name, math.prod(variable.shape))
        covariates.refuse_missing_values(model, variables)
        covariates.refuse_data_as_covariate(model, variables)

        # A posterior draw may lie on the edge of its range, where a transform is infinite.
        latents = without_transforms(read_latents(model, [variable.rv for variable in variables]))
        super().__init__(model, variables, latents)
        potentials.refuse_likelihood_terms(model, variables, latents, tails_too=True)
        refusals.refuse_latents_below_data(model, variables, latents)

        self.frozen |= dense_inputs(model, [latent.rv for latent in latents])
        self.parameters = Parameters(self.used, self.used, self.frozen)
        self.likelihood = Likelihood(variables, self.parameters, at_draw=True)
        self.bounds = fixed_bounds(self.likelihood)
        self._vetted = False  # whether the guards that need a θ have run
        self._hierarchies: dict[Redraw, Hierarchy | None] = {}

    def hierarchy(self, model: pm.Model, redraw: Redraw) -> Hierarchy | None:
        """The joint law of the data and of what `redraw` asks for, or None if that is nothing."""
        if redraw not in self._hierarchies:
            self._hierarchies[redraw] = self._read_hierarchy(model, redraw)
        return self._hierarchies[redraw]

    def _read_hierarchy(self, model: pm.Model, redraw: Redraw) -> Hierarchy | None:
        if not redraw:
            return None
        filtered = [variable.name for variable in self.variables if variable.is_filtered]
        if filtered and redraw == "default":
            return None
        if filtered:
            raise UnsupportedModelError(
                f"The filter of {quoted(filtered)} already redraws its states, and runs at one "
                "value of its parameters. Leave out redraw."
            )
        if not (self.likelihood.drawable and self.likelihood.has_logp):
            if redraw == "default":
                return None
            raise UnsupportedModelError(
                f"redraw needs both a logp and a way to draw {self.variables[0].name!r}. Give "
                "it both, or pass redraw=[]."
            )
        structure = Structure(model, [variable.rv for variable in self.variables], self.frozen)
        populations = choose_populations(structure, redraw)
        if not populations:
            return None
        return Hierarchy(self.variables, self.latents, populations, self.frozen)

    def theta_of(self, point: Mapping[str, Array]) -> Array:
        """θ, (d,), from one draw of the variables by name."""
        return np.concatenate([np.zeros(0), *(np.ravel(point[v.name]) for v in self.used)])

    def at(self, theta: Array, rng: Rng, most: int = 1000) -> PilotAtDraw:
        """The likelihood at a draw, with at `most` that many data sets simulated there.

        The first draw serves for the guards that need a θ.
        """
        pilot = self._simulated(theta, rng, most)
        refusals.refuse_undrawable(pilot)
        if not self._vetted and self.likelihood.has_logp:
            refuse_inconsistent_filter(pilot)
            thetas = [theta, self.parameters.initial]
            notes = refuse_disagreement(self.likelihood, thetas, pilot.pool)
            self.notes = notes + refuse_inconsistent_at_draw(pilot)
        self._vetted = True
        return pilot

    def _simulated(self, theta: Array, rng: Rng, most: int) -> PilotAtDraw:
        state = rng.bit_generator.state
        try:
            return PilotAtDraw(self.likelihood, theta, rng, most)
        except WrongKindError as error:
            self._correct_kind(error.variable)
            self.likelihood = Likelihood(self.variables, self.parameters, at_draw=True)
            # A later call finds the kind corrected, and must draw the same numbers as this one.
            rng.bit_generator.state = state
            return self._simulated(theta, rng, most)
        except (NoSimulationError, ValueError) as error:
            raise ValueError(
                f"{quoted(v.name for v in self.variables)} cannot be simulated at the draw from "
                "idata: a parameter is out of its range, or the values overflow. Pass this "
                "model's posterior."
            ) from error


@dataclass(frozen=True, eq=False)
class ModelWithIncompleteData(ModelWithData[ModelForDraw]):
    """A `ModelForDraw` with data that a draw has yet to complete.

    Unlike in a plain `ModelWithData`, x may hold NaN for a missing value, and a bound in place
    of a censored one.
    """

    gaps: Sequence[Gaps] = ()  # one for each variable
    hierarchy: Hierarchy | None = None  # if copies redraw some of the latents

    @property
    def bounds(self) -> list[Array]:
        """The null model's bounds, and those that were taken off its censored variables."""
        return [*self.null_model.bounds, *self._scattered((g.lower, g.upper) for g in self.gaps)]

    @property
    def interval_ends(self) -> list[Array]:
        return self._scattered(gaps.interval for gaps in self.gaps)

    def _scattered(self, ends: Iterable[Sequence[Array | None]]) -> list[Array]:
        """From each variable's own arrays to those with an entry for all of x."""
        likelihood = self.null_model.likelihood
        return [
            likelihood.scattered(variable.span, end.ravel())
            for variable, own in zip(self.null_model.variables, ends, strict=True)
            for end in own
            if end is not None
        ]
