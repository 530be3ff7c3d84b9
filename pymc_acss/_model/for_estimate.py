"""A model that can be tested from a perturbed estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._base import Array, Concern, UnsupportedModelError, quoted
from pymc_acss._guards import covariates, leaks, limits, potentials, refusals
from pymc_acss._guards.agreement import refuse_disagreement
from pymc_acss._guards.consistency import refuse_inconsistent_logp
from pymc_acss._guards.smoothness import SmoothnessCheck
from pymc_acss._guards.support import check_support
from pymc_acss._likelihood.bounds import fixed_bounds, onto_bounds
from pymc_acss._likelihood.derivatives import GraphDerivatives
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, WrongKindError
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._model.null_model import NullModel, direct_parents
from pymc_acss._variables.observed import Observed
from pymc_acss._variables.parameters import Latent, Parameters, read_latents

_DERIVATIVE_ARRAYS = 6  # an allowance for the arrays of shape (n, d) that are held at once
# In units of a parameter's reach. With no estimate yet, the search for kinks goes near and far.
_KINK_DISTANCES = np.geomspace(0.01, 8, 8)


class ModelForEstimate(NullModel):
    """A model that is regular enough for a perturbed estimate.

    Unlike in a `ModelForDraw`, θ is continuous and on PyMC's unconstrained scale, the likelihood
    must be smooth in it, and rows with a missing value are left out. It needs no posterior, so
    its `pilot` is made at once, near the starting values.
    """

    def __init__(self, model: pm.Model, variables: list[Observed]) -> None:
        parents = direct_parents(model, variables)
        refusals.refuse_missing_parents(model, variables, parents)
        refusals.refuse_discrete(parents)
        refusals.refuse_hidden_priors(parents)
        covariates.refuse_missing_values(model, variables)
        covariates.refuse_data_as_covariate(model, variables)

        latents = read_latents(model, [variable.rv for variable in variables])
        super().__init__(model, variables, latents)
        limits.check_model_size(variables[-1].span.stop, sum(v.initial.size for v in self.used))
        potentials.refuse_likelihood_terms(model, variables, latents, tails_too=False)

        self.losses: dict[str, Any] = {}  # built by the anchors, and kept with the model
        self.smoothness: dict[PilotAtStart, SmoothnessCheck] = {}
        self.pilot = self.pilot_for(self.used)
        self.bounds = fixed_bounds(self.pilot.likelihood)

    def pilot_for(self, free: list[Latent]) -> PilotAtStart:
        """The likelihood with these latents in θ, past the guards that need simulated data."""
        pilot = self._simulated(free)
        likelihood = pilot.likelihood
        notes = refuse_disagreement(likelihood, [pilot.theta, pilot.starts[0]], pilot.pool)
        refusals.refuse_unusable_rows(pilot)
        self.smoothness[pilot] = SmoothnessCheck(likelihood)
        self.smoothness[pilot].run(pilot.theta, pilot.pool[0], pilot.reach, _KINK_DISTANCES)
        refuse_inconsistent_logp(pilot)
        if free == self.used:
            self.notes = notes
        return pilot

    def _simulated(self, free: list[Latent]) -> PilotAtStart:
        likelihood = Likelihood(self.variables, Parameters(self.latents, free, self.frozen))
        _refuse_large_derivatives(likelihood)
        likelihood.require_hessians()
        try:
            return PilotAtStart(likelihood)
        except WrongKindError as error:
            self._correct_kind(error.variable)
            return self._simulated(free)
        except NoSimulationError:
            covariates.refuse_infinite_values(self.variables, self.latents)
            raise UnsupportedModelError(
                f"The law of {quoted(v.name for v in self.variables)} is not valid at the "
                "parameters' starting values. Give them an `initval` at which it is."
            ) from None

    def null(self, held: Sequence[Latent] = (), grouped: bool = False) -> str:
        """The null hypothesis in words, with some latents `held`, and with group effects or not."""
        if not self.used:
            return "the model as it stands; it has no free parameter"
        null = f"the likelihood holds for some value of {', '.join(v.name for v in self.used)}"
        if grouped or held:
            null += "; conditional on the group effects"
        if held:
            null += f", with {', '.join(v.name for v in held)} held fixed"
        if grouped:
            null += ". Only the rows are tested: pass idata to check to test the effects too"
        return null + self.potentials_in_words()

    def admit(self, x: Array) -> tuple[Array, list[Concern]]:
        """The data as the model holds them, once they are known to suit it; and any concerns."""
        x = onto_bounds(self.pilot.likelihood, self.bounds, x)
        self.check_counts(x)
        check_support(self.pilot, x, self.pilot.starts)
        leaks.refuse_lags(self.variables, self.covariates, x)
        leaks.refuse_outcome_bounds(self.variables, self.bounds, x)
        return x, [*self.notes, *leaks.bound_concerns(self.variables, self.bounds, x)]


def _refuse_large_derivatives(likelihood: Likelihood) -> None:
    variables = likelihood.variables
    d = likelihood.parameters.size
    numbers = _DERIVATIVE_ARRAYS * likelihood.size * d
    limits.require_memory(numbers, f"The derivatives of {variables[0].name!r}")
    for variable, part, rows in zip(variables, likelihood.parts, likelihood.counts, strict=True):
        if isinstance(part, GraphDerivatives):
            limits.check_nonlinear_size(variable.name, rows, d)
