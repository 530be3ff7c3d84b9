"""A user's model, read as a likelihood and taken past every guard."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_acss._base import Array, Concern, UnsupportedModelError, quoted
from pymc_acss._guards import leaks, limits, refusals
from pymc_acss._guards.agreement import refuse_disagreement
from pymc_acss._guards.consistency import refuse_inconsistent_logp
from pymc_acss._guards.smoothness import SmoothnessCheck
from pymc_acss._guards.support import check_support
from pymc_acss._likelihood.bounds import fixed_bounds, onto_bounds
from pymc_acss._likelihood.derivatives import GraphDerivatives
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.pilot import NoSimulationError, WrongKindError
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._model.null_model import NullModel
from pymc_acss._variables.observed import (
    Observed,
)
from pymc_acss._variables.parameters import Latent, Parameters


class ModelForEstimate(NullModel):
    """A model that is regular enough for a perturbed estimate."""

    def __init__(self, model: pm.Model, variables: list[Observed]) -> None:
        super().__init__(model, variables, at_draw=False)
        self.losses: dict[str, Any] = {}  # built by the anchors, and kept with the model
        self.smoothness: dict[PilotAtStart, SmoothnessCheck] = {}
        self.pilot = self.pilot_for(self.used)
        self.bounds = fixed_bounds(self.pilot.likelihood)

    def pilot_for(self, free: list[Latent]) -> PilotAtStart:
        likelihood = Likelihood(self.variables, Parameters(self.latents, free, self.frozen))
        name, d = self.variables[0].name, likelihood.parameters.size
        limits.require_memory(6 * likelihood.size * d, f"The derivatives of {name!r}")
        for variable, part, count in zip(
            self.variables, likelihood.parts, likelihood.counts, strict=True
        ):
            if isinstance(part, GraphDerivatives):
                limits.check_nonlinear_size(variable.name, count, d)
        likelihood.require_hessians()
        try:
            pilot = PilotAtStart(likelihood)
        except WrongKindError as error:
            self.with_other_kind(error.variable)
            return self.pilot_for(free)
        except NoSimulationError:
            refusals.refuse_covariates(self.variables, [v.rv for v in self.latents], np.isinf)
            raise UnsupportedModelError(
                f"The law of {quoted(v.name for v in self.variables)} is not valid at the "
                "parameters' starting values. Give them an `initval` at which it is."
            ) from None
        refuse_disagreement(likelihood, [pilot.theta, pilot.starts[0]], pilot.pool)
        refusals.refuse_unusable_rows(pilot)
        self.smoothness[pilot] = smoothness = SmoothnessCheck(likelihood)
        smoothness.run(pilot.theta, pilot.pool[0], pilot.reach, np.geomspace(0.01, 8, 8))
        refuse_inconsistent_logp(pilot)
        return pilot

    def null(self, held: Sequence[Latent] = (), grouped: bool = False) -> str:
        """The null hypothesis, in words."""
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
        return x, leaks.bound_concerns(self.variables, self.bounds, x)
