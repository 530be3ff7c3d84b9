"""A batch of whole data sets, with their residuals under the fitted model."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy

from pymc_acss._base import Array, Rng
from pymc_acss._residuals.averaged import NARROW, Averaged
from pymc_acss._residuals.marginals import EDGE, Steps
from pymc_acss._residuals.residuals import Residuals, Stretch, read_only

if TYPE_CHECKING:
    from pymc_acss._residuals.fit import Fit

_FAR_SLOPE = 0.25  # small, so that a value past the reach of its law adds only its order
_MOST_AVERAGED = 200_000  # values; past this, averaging would add minutes to a check


class Batch(Residuals):
    """The data and the copies arrive mixed in these.

    Attributes
    ----------
    whole
        The data sets, each `unrounded` and then any redrawn latent values.
    unrounded
        `x`, with each rounded value spread over its step. Residuals and scores both come from
        this, since some statistics are exact functions of the score.
    numbers
        Which copy each data set is. The data are number 0.
    """

    def __init__(self, fit: "Fit", whole: Array, numbers: Array, rng: Rng) -> None:
        self.fit = fit
        self._as_given = whole
        self.x = whole[:, : fit.likelihood.size]
        self.whole = fit.unrounded(whole)
        self.unrounded = self.whole[:, : fit.likelihood.size]
        self.numbers = numbers
        self.rng = rng

    @cached_property
    def at_point(self) -> "Batch":
        """The same data sets, as users' own statistics see them."""
        fit = self.fit.at_point
        return self if fit is self.fit else fit.batch(self._as_given, self.numbers, self.rng)

    @property
    def for_scores(self) -> Array:
        """The data sets whose scores the statistics are regressed on."""
        return self.whole

    def within(self, span: slice) -> Residuals:
        """The residuals of a stretch of the values, such as one variable's."""
        if span == slice(0, self.x.shape[1]):
            return self
        return self.once((span.start, span.stop), lambda: Stretch(self, span))

    @property
    def modes(self) -> dict[str, Array]:
        """Each redrawn variable's mode given each data set."""
        return {}

    @cached_property
    def fitted(self) -> Array:
        return read_only(self.fit.marginals.mean)

    @cached_property
    def pearson(self) -> Array:
        marginals = self.fit.marginals
        return read_only((self.x - marginals.mean) / marginals.sd)

    @cached_property
    def steps(self) -> Steps | None:
        """None where the values depend on each other, and residuals are prediction errors."""
        if self.fit.prediction_errors is not None:
            return None
        return self.fit.marginals.steps(self.unrounded)

    @cached_property
    def normal(self) -> Array:
        if self.steps is None:
            assert self.fit.prediction_errors is not None
            return read_only(self.fit.prediction_errors(self.unrounded))
        if not self.steps.mass.any():
            return read_only(self.middles)
        return read_only(self._normal_scores(self.rng.random(self.x.shape)))

    @cached_property
    def scores(self) -> Array:
        if self.fit.prediction_errors is not None:
            return self.normal
        return self.pearson if self.fit.discrete.all() else self._unrandomised

    @property
    def _unrandomised(self) -> Array:
        return self.middles if self.averaged is None else self.averaged.means

    @cached_property
    def middles(self) -> Array:
        """The normal score at the middle of each value's step."""
        return self._normal_scores(0.5)

    def averaged_in(self, span: slice) -> Averaged | None:
        if self.x.shape[1] > _MOST_AVERAGED:
            return None
        if self.steps is None or not self.steps.mass[:, span].any():
            return None
        mass = self.steps.mass[:, span]
        if self.steps.excess is not None:
            mass = np.where(self.steps.excess[:, span] > 0, 0.0, mass)
        is_point = np.zeros(self.x.shape, dtype=bool)
        is_point[:, span] = mass < NARROW
        return Averaged(self.steps.upper[:, span], mass, self._normal_scores(0.5, is_point))

    def _normal_scores(self, share: Array | float, chosen: Array | slice = slice(None)) -> Array:
        """The normal quantile at this share of the way down the step, for the chosen values."""
        assert self.steps is not None
        excess = None if self.steps.excess is None else self.steps.excess[chosen]
        if excess is not None:
            share = np.where(excess > 0, 0.5, share)
        quantiles = self.steps.upper[chosen] - share * self.steps.mass[chosen]
        scores = scipy.special.ndtri(quantiles.clip(EDGE, 1 - EDGE))
        if excess is not None:
            scores += np.copysign(np.log1p(excess), scores)
        # Past the reach of the distribution function, keep far values in their order.
        far = (quantiles < EDGE) | (quantiles > 1 - EDGE)
        if far.any():
            distances = np.abs(self.x - self.fitted) / self.fit.marginals.sd
            scores[far] += np.copysign(_FAR_SLOPE * np.log1p(distances[chosen][far]), scores[far])
        return scores

    def logp_at(self, x: Array) -> Array | None:
        """The log density of each value, had it been that in `x`. None if values share terms."""
        likelihood = self.fit.likelihood
        if sum(likelihood.counts) != likelihood.size or not likelihood.has_logp:
            return None
        return np.hstack(likelihood.terms(self.fit.theta[None], x))
