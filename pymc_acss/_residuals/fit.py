"""The fitted model, through which statistics see the data and the copies."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV

from pymc_acss._arguments import stream
from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.gaussian import gaussian_form
from pymc_acss._likelihood.pilot import Pilot, pool_count
from pymc_acss._likelihood.simulate import discrete_entries
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.innovations import Innovations
from pymc_acss._residuals.marginals import Marginals
from pymc_acss._residuals.residuals import Remembers
from pymc_acss._residuals.rounding import Grid, grid_of, has_ties, noise_in
from pymc_acss._variables.context import Context

if TYPE_CHECKING:
    from pymc_acss._residuals.effects import Effects

# The most values whose covariance is factored. Other laws than MvNormal must have theirs probed.
_MOST_FACTORED = 500
_MOST_FACTORED_MVNORMAL = 3000

Whitener = Callable[[Array], Array]


class Fit(Remembers):
    """The model at θ. It knows θ and simulated data alone, so it treats all data sets alike.

    This class serves a perturbed estimate, and its subclasses a posterior draw. Code that is handed
    a `Fit` need not ask which it has.

    Attributes
    ----------
    point
        The estimate or the draw by variable name, on the user's scale.
    context
        The user's columns, from which the designs are read. Only a check has one.
    """

    # Whether each data set has latent values of its own, and so its own fitted values.
    has_modes = False

    def __init__(
        self,
        model_data: ModelWithData,
        pilot: Pilot,
        theta: Array,
        seed: int,
        point: dict[str, Array] | None = None,
        context: Context | None = None,
    ) -> None:
        self.model_data = model_data
        self.null_model = model_data.null_model
        self.pilot = pilot
        self.likelihood = pilot.likelihood
        self.theta = theta
        self.seed = seed
        self.point = pilot.parameters.point(theta) if point is None else point
        self.context = context
        self.discrete = discrete_entries(self.likelihood)

    def batch(self, whole: Array, numbers: Array, rng: Rng) -> Batch:
        return Batch(self, whole, numbers, rng)

    @property
    def at_point(self) -> "Fit":
        """The model at `point`, as users' own statistics see it."""
        return self

    @cached_property
    def pool(self) -> Array:
        """Data sets simulated at θ."""
        count = pool_count(self.likelihood)
        return self.pilot.simulate(self.theta, count, stream(self.seed, "fit"))

    @cached_property
    def marginals(self) -> Marginals:
        return Marginals(self.pilot, self.theta, self.pool, self.null_model.bounds)

    @cached_property
    def effects(self) -> dict[str, "Effects"]:
        """The redrawn variables that have statistics of their own, by name."""
        return {}

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """For a check: by name, the continuous variables whose values were rounded."""
        if self.context is None:
            return {}
        data = self.model_data
        x = data.x[: self.likelihood.size]
        is_recorded = (x == data.given[: len(x)]) & ~self.discrete
        rng = stream(self.seed, "rounding")
        grids = {}
        for variable in self.likelihood.variables:
            entries = variable.span.start + np.flatnonzero(is_recorded[variable.span])
            if not has_ties(x[entries]):
                continue
            entries = entries[~np.isin(x[entries], self.marginals.atoms(variable))]
            grid = grid_of(x, entries, self.pool[:, variable.span], rng)
            if grid is not None:
                grids[variable.name] = grid
        return grids

    def unrounded(self, data_sets: Array) -> Array:
        if not (self.context and self.context.spreads_rounding and self.grids):
            return data_sets
        spread = data_sets.copy()
        for grid in self.grids.values():
            grid.spread(spread)
        return spread

    def noise(self, span: slice) -> float:
        """The usual sd of these values about what the model knows of them."""
        return noise_in(self.pool[:, span])

    @property
    def has_dependent_values(self) -> bool:
        return self.likelihood.has_logp and not self.pilot.has_short_rows

    @cached_property
    def prediction_errors(self) -> Whitener | None:
        """From data sets to their one-step errors. None where each value is taken alone."""
        return self._gaussian_errors() if self.has_dependent_values else None

    def _gaussian_errors(self) -> Whitener | None:
        gaussian = gaussian_form(self.likelihood, self.theta, self.pool, diagonal=False)
        return None if gaussian is None else gaussian.whiten


class FitAtDraw(Fit):
    """At a posterior draw, where the pilot ran too. The data may be any series, of any length."""

    @cached_property
    def pool(self) -> Array:
        return self.pilot.pool

    @cached_property
    def prediction_errors(self) -> Whitener | None:
        if not self.has_dependent_values:
            return None
        variables = self.likelihood.variables
        has_covariance = variables[0].is_a(MvNormalRV) or variables[0].is_filtered
        most = _MOST_FACTORED_MVNORMAL if has_covariance else _MOST_FACTORED
        exact = self._gaussian_errors() if self.likelihood.size <= most else None
        return exact or Innovations(variables, self.pool)


class FitNearDraw(Fit):
    """At the estimate that pinned copies share with the data, a step away from the draw."""

    def __init__(self, at_draw: Fit, theta: Array) -> None:
        super().__init__(
            at_draw.model_data, at_draw.pilot, theta, at_draw.seed, at_draw.point, at_draw.context
        )
        self._at_draw = at_draw

    @property
    def at_point(self) -> Fit:
        return self._at_draw

    @cached_property
    def prediction_errors(self) -> Whitener | None:
        return self._at_draw.prediction_errors
