"""How far each row has pulled each estimate, and how far the model expects it to.

A direction is a row of changes in φ. That of an estimate is its covariance with φ, over its own
sd, so that what is computed along it is in units of that sd.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_acss._base import Array, Sparse
from pymc_acss._design.bases import members_of
from pymc_acss._graph.batches import expanded
from pymc_acss._impact.cloud import Cloud
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.rows import RowModel
from pymc_acss._likelihood.derivatives import batches_of

_STEP = 0.01  # of the differences, in posterior sds
_LONG_STEP = 0.5  # likewise: long enough to meet the kinks that the short one misses
_DEVIATIONS = 12  # draws for the leverage, which is either small or a sum over many blocks
# Covariances with φ use this many draws, or more while draws times rows stay this few.
_ENOUGH_DRAWS = 600
_CHEAP_VALUES = 1_000_000


class Sums(NamedTuple):
    """For each direction and block: the log density's slope, and minus its curvature."""

    pulls: Array  # (directions, blocks)
    weights: Array  # (directions, blocks)
    leverages: Array  # (directions, blocks): the part of the weight that the fit takes up


class Surface:
    """Each term of the log-likelihood, near the mean of the predictors over a cloud.

    Attributes
    ----------
    x, counted
        The data, and a mask of the terms that have no missing value.
    places
        Those of the cloud's points that are used.
    """

    def __init__(self, rows: RowModel, cloud: Cloud, x: Array, missing: Array) -> None:
        self.rows = rows
        self.cloud = cloud
        self.x = x
        self.counted = np.bincount(rows.term_of_value, missing) == 0
        if not self.counted.any():
            raise UnknownError("no row is known exactly and whole")
        affordable = max(_ENOUGH_DRAWS, _CHEAP_VALUES // rows.width)
        self.places = cloud.spaced(affordable if cloud.is_sampled else cloud.count)
        self._terms = rows.terms_tape.bind(x=x[None, None])
        self._few = rows.phi(cloud.at(cloud.spaced(_DEVIATIONS)), x)
        self._centre: Array | None = None

    def weighted_sums(self, weights: Array) -> Array:
        """`weights @ φ` over the points at `places`, for rows of weights that sum to 0."""
        both = np.vstack([weights, np.full(len(self.places), 1 / len(self.places))])
        origin = self._few[0]  # or large values would cancel
        sums = np.zeros((len(both), len(origin)))
        for part, draws in self.cloud.stretches(self.places, self.rows.width):
            sums += both[:, part] @ (self.rows.phi(draws, self.x) - origin)
        self._centre = origin + sums[-1]
        return sums[:-1] * self.cloud.stretch

    @property
    def centre(self) -> Array:
        """The mean of φ, which any pass over the points finds on the way."""
        if self._centre is None:
            self.weighted_sums(np.zeros((0, len(self.places))))
        assert self._centre is not None
        return self._centre

    @cached_property
    def deviations(self) -> Array:
        """A few draws of φ, less its mean."""
        return (self._few - self.centre) * self.cloud.stretch

    def terms(self, directions: Array) -> Array:
        """At the centre plus each direction: (directions, terms)."""
        terms = np.empty((len(directions), len(self.counted)))
        for places in batches_of(np.arange(len(directions)), self.rows.width):
            (values,) = self._terms(phi=(self.centre + directions[places])[:, None])
            terms[places] = expanded(values[:, 0], (len(places), len(self.counted)))
        terms[:, ~self.counted] = 0
        return terms

    @cached_property
    def level(self) -> Array:
        return self.terms(np.zeros((1, len(self.centre))))

    def members(self, labels: Array) -> Sparse:
        """Of shape (terms, blocks), from a label for each value. A term goes with its first."""
        firsts = np.unique(self.rows.term_of_value, return_index=True)[1]
        return members_of(np.unique(labels[firsts], return_inverse=True)[1])


class Influence:
    """Derivatives of the terms along some directions. The arrays are (directions, terms)."""

    def __init__(self, surface: Surface, directions: Array) -> None:
        self._surface = surface
        self._directions = directions
        self._ahead = surface.terms(_STEP * directions)
        behind = surface.terms(-_STEP * directions)
        self.pulls = (self._ahead - behind) / (2 * _STEP)
        self.weights = (2 * surface.level - self._ahead - behind) / _STEP**2

    def mixed(self, other: Array) -> Array:
        """Minus the second derivative, along each direction and along this other one."""
        surface = self._surface
        both = surface.terms(_STEP * (self._directions + other))
        alone = surface.terms(_STEP * other[None])
        return (self._ahead + alone - both - surface.level) / _STEP**2

    def coarse_weights(self, count: int) -> Array:
        """The sum of `weights` for the first few directions, as long steps show it."""
        surface = self._surface
        steps = _LONG_STEP * self._directions[:count]
        fall = 2 * surface.level - surface.terms(steps) - surface.terms(-steps)
        return fall.sum(axis=1) / _LONG_STEP**2

    def over(self, partitions: list[Sparse | None], times: Array | float = 1.0) -> Iterator[Sums]:
        """The sums within each set of blocks. None makes a block of each term.

        `times` scales the directions, term by term.
        """
        deviations = self._surface.deviations
        leverages: list[Array | float] = [0.0] * len(partitions)
        for deviation in deviations:
            mixed = self.mixed(deviation) * times
            for place, members in enumerate(partitions):
                leverages[place] += _within(mixed, members) ** 2 / len(deviations)
        for members, leverage in zip(partitions, leverages, strict=True):
            pulls = _within(self.pulls * times, members)
            weights = _within(self.weights * times**2, None if members is None else members**2)
            yield Sums(pulls, weights, np.asarray(leverage))


def _within(values: Array, members: Sparse | None) -> Array:
    return values if members is None else values @ members
