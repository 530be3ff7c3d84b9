"""How wide each interval should be: the infinitesimal jackknife, less what the model expects of it.

Variances here are multiples of the estimate's own.
"""

from itertools import combinations

import numpy as np

from pymc_acss._base import Array, Sparse
from pymc_acss._impact.faults import Fault
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.influence import Influence, Sums, Surface
from pymc_acss._impact.roles import Roles
from pymc_acss._linalg import TINY

# In effective blocks. Below the first, a finding's fitted covariance is better than the sum of
# squares, and below the second that sum is mostly noise.
_MANY_BLOCKS = 8
_LEAST_BLOCKS = 4.5
_MOST_NOISE = 20  # the weight of Monte Carlo error, beside the estimate's variance
_NEGLIGIBLE = 0.05  # likewise: rows with less weight than this cannot change it much
_KINKED = 0.4  # the share by which long and short steps may differ on a smooth log density

_NO_ROWS = "the likelihood does not split into independent rows"
_FEW_ROWS = "a few rows carry most of the estimate"
_FEW_BLOCKS = "a few groups or stretches carry most of the estimate"
_FEW_DRAWS = "there are too few draws for so many parameters"
_NOT_SMOOTH = "the log density is not smooth in the parameters"


class Widths:
    """For some estimates, from their `values` at the surface's places: (points, estimates).

    Attributes
    ----------
    reasons : array of str
        Why each ratio is NaN, or "".
    """

    def __init__(self, surface: Surface, roles: Roles, values: Array) -> None:
        self._surface = surface
        self._roles = roles
        self._count = values.shape[1]
        directions = surface.weighted_sums(_weights(values, surface.cloud.is_sampled))
        self._influence = Influence(surface, directions)
        self._weight = self._cross(self._influence.weights.sum(axis=1))
        self.reasons = np.full(self._count, "", dtype=object)

    def _cross(self, quadratic: Array) -> Array:
        """A quadratic form of the signal less that of the noise: the product of the two halves."""
        signal, noise = np.split(quadratic, [self._count])
        return signal - noise if len(noise) else signal

    def _give_up(self, where: Array, reason: str) -> None:
        self.reasons[where & (self.reasons == "")] = reason

    def ratios(self, faults: list[Fault]) -> Array:
        """Of the sd that each estimate should have to the one that it has."""
        self._doubt_the_derivatives()
        blocked = [fault for fault in faults if fault.labels is not None]
        overlaps = [_overlap(self._surface, *pair) for pair in combinations(blocked, 2)]
        own = [fault.windows if fault.nested is None else fault.nested for fault in blocked]
        by_row, *by_block = self._influence.over([None, *own, *overlaps])

        base = self._excess(by_row)
        extras = [self._extra(*pair, base) for pair in zip(blocked, by_block, strict=False)]
        twice = [self._excess(sums) - base for sums in by_block[len(blocked) :]]
        extra = np.maximum(sum(extras) - sum(twice), np.max(extras, axis=0)) if extras else 0.0
        excess = self._of_rows(by_row, faults) + extra
        # The rows cannot give more precision than the estimate has, but for Monte Carlo error.
        variances = 1 + excess / np.maximum(self._weight, 1)
        self._give_up(~(variances > 0), _FEW_DRAWS if self._surface.cloud.is_sampled else _FEW_ROWS)
        return np.sqrt(np.where(self.reasons == "", variances, np.nan))

    def _doubt_the_derivatives(self) -> None:
        totals = self._influence.weights.sum(axis=1)
        fine, noise = np.split(totals, [self._count])
        coarse = self._influence.coarse_weights(self._count)
        allowed = _NEGLIGIBLE + _KINKED * np.maximum(fine, coarse)
        is_kinked = np.isfinite(coarse) & (np.abs(coarse - fine) > allowed)
        self._give_up(~np.isfinite(self._weight) | is_kinked, _NOT_SMOOTH)
        if len(noise):
            self._give_up(noise > _MOST_NOISE, _FEW_DRAWS)

    def _excess(self, sums: Sums) -> Array:
        return self._cross(np.sum(sums.pulls**2 - sums.weights + sums.leverages, axis=1))

    def _effective(self, weights: Array) -> Array:
        """The number of equal blocks that would share the weight as these do."""
        signal = weights[: self._count]
        clean = self._cross(weights)
        # Noise makes the first look even, and the second uneven. Their product is free of both.
        squares = np.maximum(np.sum(clean * signal, axis=1), TINY)
        return clean.sum(axis=1) * signal.sum(axis=1) / squares

    def _of_rows(self, sums: Sums, faults: list[Fault]) -> Array:
        excess = self._excess(sums)
        effective = np.where(self._weight > _NEGLIGIBLE, self._effective(sums.weights), np.inf)
        is_few = effective < _MANY_BLOCKS
        of_spread = [fault for fault in faults if not fault.is_of_the_mean]
        is_even = len(of_spread) == 1 and of_spread[0].bearing.is_even
        if is_even and is_few.any() and len(self._surface.rows.variables) == 1:
            try:
                return np.where(is_few, (of_spread[0].dispersion - 1) * self._weight, excess)
            except UnknownError:
                pass
        is_one_term = len(self._surface.counted) == len(self._surface.rows.variables)
        self._give_up(effective < _LEAST_BLOCKS, _NO_ROWS if is_one_term else _FEW_ROWS)
        return excess

    def _extra(self, fault: Fault, sums: Sums, base: Array) -> Array:
        """What the dependence within a finding's blocks adds."""
        extra = self._excess(sums) - base
        effective = self._effective(self._influence.weights @ fault.members)
        if fault.nested is not None:
            extra = extra + self._between_groups(fault, effective)
        elif fault.has_covariance and (effective < _MANY_BLOCKS).any():
            try:
                sensitivities = self._influence.mixed(fault.lever.direction)
                fitted = self._cross(fault.added_variance(sensitivities))
                return np.where(effective < _MANY_BLOCKS, fitted, extra)
            except UnknownError:
                pass
        self._give_up(effective < _LEAST_BLOCKS, _FEW_BLOCKS)
        return extra

    def _between_groups(self, fault: Fault, effective: Array) -> Array:
        """The groups' own effects have taken up what a block shares, so they count as residuals."""
        surface = self._surface
        rows = surface.rows
        stretches = surface.cloud.stretches(surface.places, rows.width)
        sums = (rows.phi(self._roles.typical(some), surface.x).sum(axis=0) for _, some in stretches)
        effects = surface.centre - sum(sums) / len(surface.places)
        pulls = self._influence.pulls + self._influence.mixed(effects)
        by_block = self._cross(np.sum((pulls @ fault.members) ** 2, axis=1))
        by_group = self._cross(np.sum((pulls @ fault.nested) ** 2, axis=1))
        return by_block * effective / (effective - 1) - by_group


def _weights(values: Array, is_sampled: bool) -> Array:
    """Rows that make each estimate's covariance with φ, over its sd, from φ at the points.

    For draws, the rows for half the difference between two halves of them follow.
    """
    if not is_sampled:
        return ((values - values.mean(axis=0)) / values.std(axis=0)).T / len(values)
    first, second = (half - half.mean(axis=0) for half in np.array_split(values, 2))
    signal = np.vstack([first, second])
    noise = np.vstack([first, -second])
    scale = np.sqrt((len(values) - 2) * np.sum(signal**2, axis=0))
    return np.hstack([signal / scale, noise / scale]).T


def _overlap(surface: Surface, first: Fault, second: Fault) -> Sparse:
    assert first.labels is not None and second.labels is not None
    return surface.members(first.labels * (second.labels.max() + 1) + second.labels)
