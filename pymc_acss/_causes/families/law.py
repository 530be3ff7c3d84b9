"""The likelihood has the wrong spread or the wrong shape."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import Cause, Description, Extension, Found
from pymc_acss._causes.evidence import Tested
from pymc_acss._causes.finding import LEAST_FACTOR, factor, number, this_model
from pymc_acss._causes.rivals import for_positive_values, for_values_from_zero, trying
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import SKEW, TAILS, Shape, Working
from pymc_acss._variables.observed import Observed
from pymc_acss.stats import _shape
from pymc_acss.stats._kind import Kind

_CHARGE = 1.0  # in log-likelihood, for one parameter
_SHAPE_CHARGE = 1.5  # more, since a shape fits a little of any fault; and 1 more for counts
_FARTHEST_ONE_IN = 100
_NORMAL_MEDIAN_SIZE = 0.6745
_PLOTTING_OFFSET = 0.6  # Blom's, for the expected order statistics of a normal sample
_NO_SPREAD = 1e-12
_LEAST_SKEWNESS = 0.01
# A law for positive values is advised if it has this share of the gain of the fault itself.
_SHARE_OF_GAIN = 0.7
_CEILING = "Try pm.Binomial if the counts have a ceiling, or else pm.DiscreteWeibull."

# For each law with no parameter for its spread, the one that adds it.
WITH_A_SPREAD = {
    "Poisson": "NegativeBinomial",
    "Binomial": "BetaBinomial",
    "Exponential": "Gamma",
    "ZeroInflatedPoisson": "ZeroInflatedNegativeBinomial",
    "HurdlePoisson": "HurdleNegativeBinomial",
}


def on_the_log_scale(rows: Rows, found: Found) -> Remedy | None:
    """A law for positive values, where that mends most of what the extension does."""
    return for_positive_values(rows, _SHARE_OF_GAIN * found.gain)


def for_far_values(rows: Rows, found: Found) -> Remedy:
    if rows.variable.discrete and not rows.design.is_counts:
        return Remedy("")
    positive = on_the_log_scale(rows, found)
    if positive is not None:
        return positive
    if rows.law_name == "Normal":
        return trying("StudentT")
    if rows.law_name == "LogNormal":
        return replace(trying("StudentT"), words="Try pm.StudentT for the logs.")
    if rows.law_name in WITH_A_SPREAD:
        return trying(WITH_A_SPREAD[rows.law_name])
    return for_positive_values(rows) or Remedy(
        "Try a pm.Mixture with a wider component.", Change.LAW
    )


class OfTheLaw(Cause):
    """A fault that another likelihood would mend. `suggested_by` are the statistics for it."""

    suggested_by: ClassVar[tuple[type[Kind], ...]]
    is_of_law = True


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

    def remedy(self, rows: Rows) -> Remedy:
        if rows.law_name == "Exponential":
            return for_positive_values(rows) or trying("Gamma", "Weibull")
        if rows.variable.discrete and self.direction < 0:
            return Remedy(_CEILING, Change.LAW)
        if rows.law_name in WITH_A_SPREAD:
            return trying(WITH_A_SPREAD[rows.law_name])
        return Remedy("Give the spread a free parameter, with a wide prior.", Change.SCALE)

    def describe(self, rows: Rows, found: Found) -> Description | None:
        tested = rows.best(*self.suggested_by)
        assert tested is not None
        ratio = tested.raw[0] / tested.raw[1:].mean()
        if rows.law is not None and rows.law.has_two_parts:
            ratio = np.mean(np.square((rows.x - rows.fitted) / rows.sd)) ** self.direction
        if ratio < LEAST_FACTOR:
            return None
        size = ratio**self.direction
        model = this_model(rows.variable)
        how = f"{factor(size)} times as much as {model} allows"
        if size < 1:
            how = f"only {factor(size)} times as much as {model} expects"
        text = f"The {_noun(rows.variable)} vary {how}."
        return Description(size, text, self.remedy(rows), bearing=Bearing(is_even=True))


class Overdispersion(_Dispersion):
    name = "overdispersion"
    suggested_by = (_shape.Overdispersion,)
    covers = ("skewness", "heavy tails")
    is_catch_all = True
    direction = 1


class Underdispersion(_Dispersion):
    name = "underdispersion"
    suggested_by = (_shape.Underdispersion,)
    is_of_shape = True
    direction = -1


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

    def describe(self, rows: Rows, found: Found) -> Description | None:
        size = _tail_ratio(found.before.residuals)
        if size < LEAST_FACTOR:
            return None
        text = (
            f"The tails are heavy: the farthest {_noun(rows.variable)} lie {factor(size)} times as "
            f"far out as {this_model(rows.variable)} allows, given the spread of the rest."
        )
        return Description(size, text, for_far_values(rows, found))


def skewed(size: float) -> str:
    return f"skewed to the {'right' if size > 0 else 'left'}, with a skewness of {number(size)}"


class Skewness(_OfShape):
    name = "skewness"
    suggested_by = (_shape.Skewness,)
    covers = ("heavy tails", "outliers")
    shape = SKEW

    def remedy(self, rows: Rows, found: Found) -> Remedy:
        if rows.law_name in WITH_A_SPREAD and rows.variable.discrete:
            return trying(WITH_A_SPREAD[rows.law_name])
        if rows.law_name == "Normal":
            suited = on_the_log_scale(rows, found) or for_values_from_zero(rows)
            return suited or trying("SkewNormal")
        words = "Try an effect for each row, or a pm.Mixture."
        if not rows.variable.discrete:
            words = "Try a law with a parameter for its shape, or a pm.Mixture."
        return for_positive_values(rows) or Remedy(words, Change.LAW)

    def describe(self, rows: Rows, found: Found) -> Description | None:
        size = float(scipy.stats.skew(found.before.residuals[found.before.kept]))
        if abs(size) < _LEAST_SKEWNESS:
            return None
        return Description(size, f"The residuals are {skewed(size)}.", self.remedy(rows, found))
