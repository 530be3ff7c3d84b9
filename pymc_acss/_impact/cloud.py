"""The user's uncertainty about the free variables, as points that either route can supply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_acss._adapters.adapter import Draws, DrawsAt
from pymc_acss._base import Array

CHUNK = 2**19  # entries in the largest array that a stretch of points brings: 4 MB


@dataclass(frozen=True, eq=False)
class Cloud:
    """A posterior's draws, or points with the mean and covariance of a normal approximation.

    Attributes
    ----------
    at
        From places among the `count` points to the free variables there.
    is_sampled
        Whether they are draws, whose moments have Monte Carlo error.
    stretch
        By how much their distances from their mean must be multiplied.
    held
        The variables that are at one value in all of them, by name.
    has_priors
        Whether they reflect the priors, or else the likelihood alone.
    """

    count: int
    at: DrawsAt
    is_sampled: bool = True
    stretch: float = 1.0
    held: tuple[str, ...] = ()
    has_priors: bool = True

    def kept(self, size: int) -> "Cloud":
        """The same points, read once and for all if that takes little room. Each has this size."""
        if self.count * size > CHUNK:
            return self
        draws = self.at(np.arange(self.count))
        return replace(self, at=lambda at: {name: values[at] for name, values in draws.items()})

    def spaced(self, most: int) -> Array:
        """The places of up to this many points, as far apart as can be."""
        return np.unique(np.linspace(0, self.count - 1, min(most, self.count)).round().astype(int))

    def stretches(self, places: Array, width: int) -> Iterator[tuple[slice, Draws]]:
        """The points at these places, so few at a time that arrays this wide stay small."""
        size = max(1, CHUNK // width)
        for start in range(0, len(places), size):
            part = slice(start, start + size)
            yield part, self.at(places[part])
