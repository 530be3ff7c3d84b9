"""Statistics of the residuals' distribution."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import LEAST_SPREAD, GivenResiduals, Residuals, mean_square
from pymc_acss.stats._kind import Kind, Measure, Probe

_NORMAL_KURTOSIS = 3
_OUT_OF_REACH = 6  # in sds: about where quantile residuals stop following their values
_COARSE = 0.25  # in residual sds: a step this long adds half a percent to the variance
_MOST_COLUMNS_APART = 4  # a latent variable with more columns has them pooled


@lru_cache(maxsize=2)
def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


class _OfShape(Kind):
    looks_for = "the wrong shape"
    by_name = True
    sees_shape = True

    def suits(self, design: Design) -> bool:
        return not design.is_binary


class _OfEffectsToo(_OfShape):
    """A statistic of shape that the modes of a latent variable get as well."""

    least_members: ClassVar[int] = 6  # fewer have no shape to speak of

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        def largest(batch: Batch) -> Array:
            modes = effects.of(batch)
            sets, columns, members = modes.shape
            width = members if columns <= _MOST_COLUMNS_APART else columns * members
            values = self.measure(GivenResiduals(modes.reshape(-1, width)))
            return values.reshape(sets, -1).max(axis=1)

        if effects.is_continuous and effects.count >= self.least_members:
            yield Probe(largest)


class KolmogorovSmirnov(_OfShape):
    """The Kolmogorov-Smirnov distance of the quantile residuals from their law.

    It sees any change in that law, and best one near its middle.
    """

    name = "ks"
    is_omnibus = True

    def measure(self, residuals: Residuals) -> Array:
        if residuals.averaged is not None:
            return np.abs(residuals.averaged.distribution.gaps).max(axis=1)
        count = residuals.x.shape[1]
        gaps = residuals.ordered_quantiles - _midpoints(count)
        return np.maximum(gaps.max(axis=1), -gaps.min(axis=1)) + 0.5 / count


class CramerVonMises(_OfShape):
    """The Cramér-von Mises statistic of the quantile residuals.

    It sees any change in their law. `check` leaves it out, as it adds little to `ks`.
    """

    name = "cramer_von_mises"
    is_omnibus = True

    def suits(self, design: Design) -> bool:
        return False

    def measure(self, residuals: Residuals) -> Array:
        count = residuals.x.shape[1]
        if residuals.averaged is not None:
            _, widths, gaps = residuals.averaged.distribution
            return count * np.square(gaps) @ widths
        gaps = residuals.ordered_quantiles - _midpoints(count)
        return np.square(gaps).sum(axis=1) + 1 / (12 * count)


class AndersonDarling(_OfShape):
    """The Anderson-Darling statistic of the quantile residuals.

    It sees any change in their law, and best one in its tails.
    """

    name = "anderson_darling"
    is_omnibus = True

    def measure(self, residuals: Residuals) -> Array:
        count = residuals.x.shape[1]
        if residuals.averaged is not None:
            levels, widths, gaps = residuals.averaged.distribution
            return count * np.square(gaps) @ (widths / (levels * (1 - levels)))
        quantiles = residuals.ordered_quantiles
        products = 1 - quantiles[:, ::-1]
        products *= quantiles
        return -count - 2 * (np.log(products, out=products) @ _midpoints(count))


def _dispersion(design: Design, residuals: Residuals) -> Array:
    """A censored value counts with its mean square, which is more than the square of its score."""
    if design.is_continuous and residuals.averaged is not None:
        return residuals.averaged.moments[1]
    return mean_square(residuals.scores)


class Overdispersion(_OfShape):
    """The mean squared residual: Pearson's for discrete data, else the quantile residual.

    It sees data that vary more than the model allows. A model with a free scale fixes it.
    """

    name = "overdispersion"
    looks_for = "the wrong spread"

    def prepare(self, design: Design) -> Measure:
        return partial(_dispersion, design)


class Underdispersion(_OfShape):
    """The reciprocal of `overdispersion`. It sees data that vary less than the model expects.

    In `check` it is 0 for continuous data with a residual of 6 or more. Such a residual understates
    its value, whose full size has stretched the fitted scale.
    """

    name = "underdispersion"
    looks_for = "the wrong spread"

    def prepare(self, design: Design) -> Measure:
        return lambda residuals: 1 / np.maximum(_dispersion(design, residuals), LEAST_SPREAD)

    def on_rows(self, design: Design) -> Iterator[Probe]:
        reciprocal = self.prepare(design)

        def within_reach(residuals: Residuals) -> Array:
            return reciprocal(residuals) * (np.abs(residuals.steady).max(axis=1) < _OUT_OF_REACH)

        if self.suits(design):
            yield Probe(within_reach if design.is_continuous else reciprocal)


class ExcessZeros(Kind):
    """The number of zeros. It sees zero inflation in counts."""

    name = "excess_zeros"
    looks_for = "excess zeros"
    by_name = True

    def suits(self, design: Design) -> bool:
        return design.is_counts

    def measure(self, residuals: Residuals) -> Array:
        return np.count_nonzero(residuals.x == 0, axis=1)


class Outliers(_OfEffectsToo):
    """The largest absolute quantile residual. It sees one value that lies far out."""

    name = "outliers"
    looks_for = "outliers"
    least_members = 1

    def suits(self, design: Design) -> bool:
        return not design.is_binary or design.means_differ

    def measure(self, residuals: Residuals) -> Array:
        return np.maximum(residuals.steady.max(axis=1), -residuals.steady.min(axis=1))

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        for probe in super().on_effects(effects, design):
            yield probe._replace(where=effects.farthest)


class Skewness(_OfEffectsToo):
    """The absolute skewness of the quantile residuals. It sees a long tail on either side."""

    name = "skewness"

    def measure(self, residuals: Residuals) -> Array:
        return np.abs(residuals.skewness_and_kurtosis[0])


class HeavyTails(_OfEffectsToo):
    """The excess kurtosis of the quantile residuals. It sees tails that are too long."""

    name = "heavy_tails"

    def measure(self, residuals: Residuals) -> Array:
        return residuals.skewness_and_kurtosis[1] - _NORMAL_KURTOSIS


class LightTails(_OfEffectsToo):
    """The negative of `heavy_tails`. It sees tails that are too short, and two humps."""

    name = "light_tails"

    def suits(self, design: Design) -> bool:
        return design.is_continuous

    def measure(self, residuals: Residuals) -> Array:
        return _NORMAL_KURTOSIS - residuals.skewness_and_kurtosis[1]


class Rounding(Kind):
    """The step that continuous values were rounded to, in residual sds, if it is a quarter or more.

    Otherwise it is 0, as it is for all data from a continuous model.
    """

    name = "rounding"
    looks_for = "coarse rounding"
    pools = False
    is_mostly_zero = True

    def on_rows(self, design: Design) -> Iterator[Probe]:
        if not design.is_continuous:
            return
        grid = design.fit.grids.get(design.variable.name)
        step = grid.step / max(design.fit.noise(design.span), LEAST_SPREAD) if grid else 0.0

        def measure(batch: Batch) -> Array:
            return (
                step * grid.holds(batch.x) if grid and step >= _COARSE else np.zeros(len(batch.x))
            )

        yield Probe(measure, takes_batch=True)
