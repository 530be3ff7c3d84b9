"""The likelihood has the wrong spread, too few zeros, or the wrong shape."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import scipy
from pytensor.tensor.random import basic as laws

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import Cause, Description, Extension, Found
from pymc_acss._causes.evidence import Tested
from pymc_acss._causes.finding import number, this_model
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import SKEW, TAILS, ZEROS, Shape, Working
from pymc_acss._variables.observed import Observed
from pymc_acss.stats import _shape
from pymc_acss.stats._kind import Kind

_CHARGE = 1.0  # in log-likelihood, for one parameter
_SHAPE_CHARGE = 1.5  # more, since a shape fits a little of any fault; and 1 more for counts
_NEAR_ONE = 0.2  # a ratio this close to 1 needs a third digit
_FARTHEST_ONE_IN = 100
_NORMAL_MEDIAN_SIZE = 0.6745
_PLOTTING_OFFSET = 0.6  # Blom's, for the expected order statistics of a normal sample
_NO_SPREAD = 1e-12
_CEILING = "Try pm.Binomial if the counts have a ceiling, or else pm.DiscreteWeibull."


class OfTheLaw(Cause):
    """A fault that another likelihood would mend.

    Attributes
    ----------
    suggested_by
        The statistics that look for it.
    steps, any_step
        What to try for some laws, by their type, and what for any other.
    """

    suggested_by: ClassVar[tuple[type[Kind], ...]]
    steps: ClassVar[dict[type, str]] = {}
    any_step: ClassVar[str]

    def remedy(self, variable: Observed) -> Remedy:
        own = [step for law, step in self.steps.items() if variable.is_a(law)]
        return Remedy(own[0] if own else self.any_step, Change.LAW)

    def seen_and_usual(self, rows: Rows) -> tuple[float, float]:
        """Its statistic on the data, and the mean of that on the copies."""
        tested = rows.best(*self.suggested_by)
        assert tested is not None
        return tested.raw[0], tested.raw[1:].mean()


def _noun(variable: Observed) -> str:
    return "counts" if variable.discrete else "values"


class _Dispersion(OfTheLaw):
    frees_scale = True
    direction: ClassVar[int]  # the sign of the change in the log scale

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*self.suggested_by)
        if tested and not rows.has_scale:
            yield Extension(self, _CHARGE, tested.pvalue, scale=rows.scale_columns)

    def fit(self, model: Working, extension: Extension) -> Found | None:
        found = super().fit(model, extension)
        assert found is not None
        change = np.mean(found.after.log_scale - model.log_scale)
        return None if self.direction * change < 0 else found

    def describe(self, rows: Rows, found: Found) -> Description:
        seen, usual = self.seen_and_usual(rows)
        size = (seen / usual) ** self.direction
        shown = f"{size:.2f}" if abs(size - 1) < _NEAR_ONE else number(size)
        model = this_model(rows.variable)
        how = f"{shown} times as much as {model} allows"
        if size < 1:
            how = f"only {shown} times as much as {model} expects"
        text = f"The {_noun(rows.variable)} vary {how}."
        return Description(size, text, self.remedy(rows.variable), bearing=Bearing(is_even=True))


class Overdispersion(_Dispersion):
    name = "overdispersion"
    suggested_by = (_shape.Overdispersion,)
    covers = ("skewness", "heavy tails")
    is_catch_all = True
    direction = 1
    steps: ClassVar = {
        laws.PoissonRV: "Try pm.NegativeBinomial.",
        laws.BinomialRV: "Try pm.BetaBinomial.",
        laws.ExponentialRV: "Try pm.Gamma or pm.Weibull.",
    }
    any_step = "Give the spread a free parameter, or add an effect for each row."


class Underdispersion(_Dispersion):
    name = "underdispersion"
    suggested_by = (_shape.Underdispersion,)
    is_of_shape = True
    direction = -1
    steps: ClassVar = {
        laws.PoissonRV: _CEILING,
        laws.NegBinomialRV: _CEILING,
        laws.ExponentialRV: "Try pm.Gamma or pm.Weibull.",
    }
    any_step = "Give the spread a free parameter, or a prior that lets it be smaller."


class ZeroInflation(OfTheLaw):
    name = "zero inflation"
    suggested_by = (_shape.ExcessZeros,)
    covers = ("skewness", "heavy tails", "underdispersion")
    steps: ClassVar = {
        laws.PoissonRV: "Try pm.ZeroInflatedPoisson or pm.HurdlePoisson.",
        laws.NegBinomialRV: "Try pm.ZeroInflatedNegativeBinomial or pm.HurdleNegativeBinomial.",
        laws.BinomialRV: "Try pm.ZeroInflatedBinomial.",
    }
    any_step = "Try a pm.Mixture with pm.DiracDelta.dist(0)."

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*self.suggested_by)
        if tested:
            yield Extension(self, _CHARGE, tested.pvalue, shape=ZEROS)

    def describe(self, rows: Rows, found: Found) -> Description:
        seen, usual = self.seen_and_usual(rows)
        model = this_model(rows.variable)
        text = f"There are {seen:,.0f} zeros, where {model} expects {number(usual)}."
        return Description(seen - usual, text, self.remedy(rows.variable))


class _OfShape(OfTheLaw):
    needs_scale = True
    is_of_shape = True
    shape: ClassVar[Shape]

    def extension(self, tested: Tested, is_discrete: bool = False) -> Extension:
        return Extension(self, _SHAPE_CHARGE + is_discrete, tested.pvalue, shape=self.shape)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*self.suggested_by)
        if tested and not rows.design.is_binary:
            yield self.extension(tested, rows.variable.discrete)


def _tail_ratio(residuals: Array) -> float:
    """How far out the farthest residuals lie beside the median one, against a normal sample."""
    sizes = np.sort(np.abs(residuals - np.median(residuals)))
    count = max(2, len(sizes) // _FARTHEST_ONE_IN)
    tails = (np.arange(count) + _PLOTTING_OFFSET) / (2 * len(sizes) + 0.5)
    normal = scipy.special.ndtri(1 - tails).mean() / _NORMAL_MEDIAN_SIZE
    return float(sizes[-count:].mean() / max(np.median(sizes), _NO_SPREAD) / normal)


class HeavyTails(_OfShape):
    name = "heavy tails"
    suggested_by = (_shape.Outliers, _shape.HeavyTails)
    covers = ("skewness", "outliers")
    shape = TAILS
    steps: ClassVar = {laws.NormalRV: "Try pm.StudentT."}
    any_step = "Try a pm.Mixture with a wider component."

    def describe(self, rows: Rows, found: Found) -> Description:
        size = _tail_ratio(found.before.residuals)
        text = (
            f"The tails are heavy: the farthest {_noun(rows.variable)} lie {number(size)} times as "
            f"far out as {this_model(rows.variable)} allows, given the spread of the rest."
        )
        return Description(size, text, self.remedy(rows.variable))


def skewed(size: float) -> str:
    return f"skewed to the {'right' if size > 0 else 'left'}, with a skewness of {number(size)}"


class Skewness(_OfShape):
    name = "skewness"
    suggested_by = (_shape.Skewness,)
    covers = ("heavy tails", "outliers")
    shape = SKEW
    steps: ClassVar = {
        laws.NormalRV: "Try pm.SkewNormal, or for positive data pm.LogNormal or pm.Gamma."
    }
    any_step = "Try a law with another shape, such as pm.LogNormal, pm.Gamma or pm.Weibull."

    def remedy(self, variable: Observed) -> Remedy:
        if variable.discrete:
            words = "Try a law with a free dispersion, such as a negative or a beta binomial."
            return Remedy(words, Change.LAW)
        return super().remedy(variable)

    def describe(self, rows: Rows, found: Found) -> Description:
        size = float(scipy.stats.skew(found.before.residuals))
        return Description(size, f"The residuals are {skewed(size)}.", self.remedy(rows.variable))
