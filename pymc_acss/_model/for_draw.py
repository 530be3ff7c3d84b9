"""A model that can be tested from a posterior draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_acss._base import Array, Rng, UnsupportedModelError, quoted
from pymc_acss._guards import refusals
from pymc_acss._guards.agreement import refuse_disagreement
from pymc_acss._guards.consistency import refuse_inconsistent_at_draw
from pymc_acss._likelihood.bounds import fixed_bounds
from pymc_acss._likelihood.hierarchy import Hierarchy
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, PilotAtDraw, WrongKindError
from pymc_acss._model.null_model import NullModel
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.completed import Gaps
from pymc_acss._variables.exact import dense_inputs
from pymc_acss._variables.latents import Structure
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Parameters

Redraw = tuple[str, ...] | str  # names, "all" or "default"


class ModelForDraw(NullModel):
    """Its data are complete, and θ holds the variables that they use, on the user's scale."""

    def __init__(self, model: pm.Model, variables: list[Observed]) -> None:
        super().__init__(model, variables, at_draw=True)
        names = [variable.name for variable in variables]
        refusals.refuse_latents_below_data(model, names, [latent.rv for latent in self.latents])
        self._vetted = False
        self._hierarchies: dict[Redraw, Hierarchy | None] = {}
        self.frozen |= dense_inputs(model, [latent.rv for latent in self.latents])
        self.parameters = Parameters(self.used, self.used, self.frozen)
        self.likelihood = Likelihood(variables, self.parameters, at_draw=True)
        self.bounds = fixed_bounds(self.likelihood)

    def hierarchy(self, model: pm.Model, redraw: Redraw) -> Hierarchy | None:
        """The joint law of the data and of what `redraw` asks for, or None if that is nothing."""
        if redraw not in self._hierarchies:
            found, likelihood = None, self.likelihood
            if redraw and likelihood.drawable and likelihood.has_logp:
                structure = Structure(model, [v.rv for v in self.variables], self.frozen)
                if populations := structure.populations(redraw):
                    found = Hierarchy(self.variables, self.latents, populations, self.frozen)
            elif redraw and redraw != "default":
                raise UnsupportedModelError(
                    f"redraw needs both a logp and a way to draw {self.variables[0].name!r}. Give "
                    "it both, or pass redraw=[]."
                )
            self._hierarchies[redraw] = found
        return self._hierarchies[redraw]

    def theta_of(self, point: Mapping[str, Array]) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(point[v.name]) for v in self.used)])

    def at(self, theta: Array, rng: Rng, most: int = 1000) -> PilotAtDraw:
        """The likelihood at a draw. The first draw serves for the guards that need a θ."""
        state = rng.bit_generator.state
        try:
            pilot = PilotAtDraw(self.likelihood, theta, rng, most)
        except WrongKindError as error:
            self.with_other_kind(error.variable)
            self.likelihood = Likelihood(self.variables, self.parameters, at_draw=True)
            rng.bit_generator.state = state
            return self.at(theta, rng, most)
        except (NoSimulationError, ValueError) as error:
            raise ValueError(
                f"{quoted(v.name for v in self.variables)} cannot be simulated at the draw from "
                "idata: a parameter is out of its range, or the values overflow. Pass this "
                "model's posterior."
            ) from error
        if not (self.likelihood.drawable or pilot.has_short_rows) and self.likelihood.size > 300:
            raise UnsupportedModelError(
                f"The values of {self.variables[0].name!r} depend on each other, and it has only "
                "a logp. Give it a `random` or a `dist` function."
            )
        if not self._vetted and self.likelihood.has_logp:
            refuse_disagreement(self.likelihood, [theta, self.parameters.initial], pilot.pool)
            refuse_inconsistent_at_draw(pilot)
        self._vetted = True
        return pilot


@dataclass(frozen=True, eq=False)
class ModelWithIncompleteData(ModelWithData[ModelForDraw]):
    """Data in which NaN marks a missing value, with what else each variable leaves open."""

    gaps: Sequence[Gaps] = ()
    hierarchy: Hierarchy | None = None

    @property
    def bounds(self) -> list[Array]:
        found = list(self.null_model.bounds)
        for variable, gaps in zip(self.null_model.variables, self.gaps, strict=True):
            for end in (end for end in (gaps.lower, gaps.upper) if end is not None):
                found.append(np.full(self.null_model.likelihood.size, np.nan))
                found[-1][variable.span] = end.ravel()
        return found
