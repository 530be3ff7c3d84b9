"""The predictor on which a finding's remedy would act, and the scale on which it would."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_acss._base import Array, Tensor
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.influence import Influence, Surface

_FOLLOWS = 0.25  # a correlation with the residuals that no scale's score has but by chance
_STRAIGHT = 1e-6  # a second difference this small beside the first is rounding


class Link(Enum):
    """Most predictors lie below their link already. A rate or a chance that does not gets one."""

    IDENTITY = auto()
    LOG = auto()
    LOGIT = auto()

    def moved(self, value: Tensor, by: Tensor) -> Tensor:
        if self is Link.LOGIT:
            return pt.sigmoid(pt.log(value) - pt.log1p(-value) + by)
        return value * pt.exp(by) if self is Link.LOG else value + by

    def slope(self, value: Array) -> Array:
        if self is Link.LOGIT:
            return value * (1 - value)
        return value if self is Link.LOG else np.ones_like(value)


@dataclass(frozen=True, eq=False)
class Lever:
    """The predictor at `place`, of the variable at `index`. It has one entry a value, or one."""

    surface: Surface
    index: int
    place: int

    @property
    def _span(self) -> slice:
        return self.surface.rows.spans[self.place]

    @property
    def terms(self) -> slice:
        """Those of its variable."""
        return self.surface.rows.term_spans[self.index]

    def _alone(self, change: Array) -> Array:
        direction = np.zeros(len(self.surface.centre))
        direction[self._span] = change
        return direction

    @cached_property
    def link(self) -> Link:
        """By the values at which the law is valid."""
        centre = self.surface.centre[self._span]
        trials = np.stack([self._alone(-2 * centre), self._alone(np.ones(1))])
        may_be_negative, may_pass_one = np.isfinite(self.surface.terms(trials)).all(axis=1)
        if may_be_negative or (centre <= 0).any():
            return Link.IDENTITY
        return Link.LOG if may_pass_one or (centre >= 1).any() else Link.LOGIT

    @cached_property
    def unit(self) -> float:
        """Its typical posterior sd, on the link's scale."""
        slope = self.link.slope(self.surface.centre[self._span])
        return float(np.sqrt(np.mean((self.surface.deviations[:, self._span] / slope) ** 2)))

    @cached_property
    def direction(self) -> Array:
        """One `unit` up, for every value."""
        return self._alone(self.unit * self.link.slope(self.surface.centre[self._span]))

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.surface, self.direction[None])

    @property
    def is_collapsible(self) -> bool:
        """Whether the mean is linear or exponential in it. If not, any new term rescales it."""
        surface = self.surface
        phi = surface.centre + np.arange(3)[:, None] * self.direction
        means = surface.rows.mean(self.index, phi, surface.x)
        if means is None:
            return not surface.rows.variables[self.index].discrete
        if self.link is not Link.IDENTITY:
            return self.link is Link.LOG
        return _is_straight(means) or _is_straight(np.log(means))


def _is_straight(values: Array) -> bool:
    bend = np.abs(np.diff(values, 2, axis=0)).max()
    return bool(bend <= _STRAIGHT * np.abs(values[1] - values[0]).max())


class Levers:
    """Finds them, and keeps each so that findings share it."""

    def __init__(self, surface: Surface, residuals: Array) -> None:
        self._surface = surface
        self._residuals = residuals
        self._made: dict[tuple[int, int], Lever] = {}

    def of(self, index: int) -> Lever:
        """A variable's predictor whose score follows its residuals."""
        rows = self._surface.rows
        size = int(np.prod(rows.variables[index].rv_shape))
        sizes = {place: np.prod(rows.shapes[place]) for place in rows.predictors.owners[index]}
        by_row = [self._lever(index, place) for place in sizes if sizes[place] == size]
        common = [self._lever(index, place) for place in sizes if sizes[place] == 1]
        if len(by_row) == 1 and not common:
            return by_row[0]
        likeness = {lever: self._likeness(lever) for lever in by_row + common}
        best = max(likeness, key=likeness.__getitem__, default=None)
        best_by_row = max(by_row, key=likeness.__getitem__, default=None)
        if best_by_row and likeness[best_by_row] > _FOLLOWS:
            return best_by_row
        if best is None or not likeness[best] > _FOLLOWS:
            raise UnknownError("the model has no one predictor that a term could be added to")
        return best

    def _lever(self, index: int, place: int) -> Lever:
        return self._made.setdefault((index, place), Lever(self._surface, index, place))

    def _likeness(self, lever: Lever) -> float:
        surface = self._surface
        span = surface.rows.variables[lever.index].span
        scores = lever.influence.pulls[0, surface.rows.term_of_value[span]]
        if lever.terms.stop - lever.terms.start < len(scores):  # no value has a score of its own
            return float(np.prod(surface.rows.shapes[lever.place]) > 1)
        # A hurdle's zeros have a predictor of their own.
        kept = surface.x[span] != 0 if len(np.unique(surface.x[span])) > 2 else slice(None)
        return _rank_correlation(scores[kept], self._residuals[span][kept])


def _rank_correlation(first: Array, second: Array) -> float:
    """Its size. Ranks keep one far value from deciding it."""
    ranks = [np.unique(values, return_inverse=True)[1] for values in (first, second)]
    return float(np.nan_to_num(abs(np.corrcoef(ranks[0], ranks[1])[0, 1])))
