"""What statistics read of a batch of data sets, and the summaries that several of them share."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._residuals.averaged import LEAST_TAIL, Averaged

LEAST_SPREAD = 1e-100  # a floor for a variance, low enough for any units and safe to square

Made = TypeVar("Made")


class Remembers:
    """Keeps what several statistics would each compute anew."""

    @cached_property
    def _made(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


class Residuals(Remembers):
    """Arrays of shape (data sets, values). Each is computed when it is first read.

    Attributes
    ----------
    x
        The values themselves.
    fitted
        Their means. It has shape (values,) if all the data sets share it.
    normal
        Quantile residuals: standard normal under the fitted model, and randomised if discrete.
    scores
        Residuals without the noise of randomisation, for statistics of association.
    averaged
        For statistics of shape: what `normal` gives on average. None if it is not randomised, or
        the data are very long.
    """

    x: Array

    @property
    def every_variable(self) -> Array:
        """The whole data sets, of which `x` may be a stretch."""
        return self.x

    @cached_property
    def fitted(self) -> Array:
        raise NotImplementedError

    @cached_property
    def normal(self) -> Array:
        raise NotImplementedError

    @cached_property
    def scores(self) -> Array:
        raise NotImplementedError

    @cached_property
    def averaged(self) -> Averaged | None:
        return self.averaged_in(slice(None))

    def averaged_in(self, span: slice) -> Averaged | None:
        return None

    @property
    def steady(self) -> Array:
        """The quantile residuals, with a randomised one at its mean."""
        return self.normal if self.averaged is None else self.averaged.means

    @cached_property
    def ordered(self) -> Array:
        return np.sort(self.normal, axis=1)

    @cached_property
    def ordered_quantiles(self) -> Array:
        quantiles = scipy.special.ndtr(self.ordered)
        return quantiles.clip(LEAST_TAIL, 1 - LEAST_TAIL, out=quantiles)

    @cached_property
    def skewness_and_kurtosis(self) -> tuple[Array, Array]:
        """The third and fourth standardised moments of each data set's quantile residuals."""
        variance, third, fourth = self._central_moments()
        variance = np.maximum(variance, LEAST_SPREAD)
        return third / (variance * np.sqrt(variance)), fourth / variance**2

    def _central_moments(self) -> tuple[Array, Array, Array]:
        """The second, third and fourth."""
        if self.averaged is not None:
            mean, second, third, fourth = self.averaged.moments
            return (
                second - mean**2,
                third - 3 * mean * second + 2 * mean**3,
                fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4,
            )
        centred = self.normal - self.normal.mean(axis=1, keepdims=True)
        squares = centred * centred
        third = np.vecdot(squares, centred) / centred.shape[1]
        return squares.mean(axis=1), third, mean_square(squares)

    @cached_property
    def sizes(self) -> Array:
        """The absolute quantile residuals, about their mean."""
        sizes = np.abs(self.normal) if self.averaged is None else self.averaged.sizes
        return sizes - sizes.mean(axis=1, keepdims=True)

    @cached_property
    def centred_scores(self) -> Array:
        return self.scores - self.scores.mean(axis=1, keepdims=True)

    @cached_property
    def fitted_order(self) -> Array:
        """For data sets with fitted values of their own. Ties fall in a fixed random order."""
        shuffle = np.random.default_rng(0).permutation(self.fitted.shape[1])
        return shuffle[np.argsort(self.fitted[:, shuffle], axis=1, kind="stable")]

    def in_fitted_order(self, values: Array) -> Array:
        return np.take_along_axis(values, self.fitted_order, axis=1)


class GivenResiduals(Residuals):
    """Residuals that are already at hand, such as the modes of group effects."""

    def __init__(
        self,
        normal: Array,
        scores: Array | None = None,
        fitted: Array | None = None,
        averaged: Averaged | None = None,
    ) -> None:
        self.averaged = averaged
        self.x = normal
        self.normal = normal
        self.scores = normal if scores is None else scores
        self.fitted = np.zeros(normal.shape[1]) if fitted is None else fitted


class Stretch(Residuals):
    """The residuals of one variable among several."""

    def __init__(self, whole: Residuals, span: slice) -> None:
        self._whole = whole
        self._span = span
        self.x = whole.x[:, span]

    @property
    def every_variable(self) -> Array:
        return self._whole.x

    @cached_property
    def fitted(self) -> Array:
        return self._whole.fitted[..., self._span]

    @cached_property
    def normal(self) -> Array:
        return self._whole.normal[:, self._span]

    @cached_property
    def scores(self) -> Array:
        return self._whole.scores[:, self._span]

    @cached_property
    def averaged(self) -> Averaged | None:
        return self._whole.averaged_in(self._span)


def mean_square(values: Array) -> Array:
    """Along the last axis."""
    return np.vecdot(values, values) / values.shape[-1]


def unit_spread(values: Array) -> Array:
    """With mean 0 and standard deviation 1 along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), LEAST_SPREAD)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
