"""Statistics of a latent variable whose members each have rows of their own, as groups do."""

from collections.abc import Iterator

import numpy as np

from pymc_acss._base import Array, Sparse
from pymc_acss._design.bases import group_means
from pymc_acss._design.design import Design
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import Residuals, unit_spread
from pymc_acss.stats._kind import Kind, Measure, Probe

_UNEVEN = 0.2  # sizes that range over less than this share of their mean are all alike
_VARIES = 1e-6  # a part of a column with less of its spread than this is rounding error
_MOST_SLOPES = 20


def _members(effects: Effects) -> Sparse | None:
    return effects.members if effects.is_continuous else None


def _grouping(effects: Effects, design: Design) -> Sparse | None:
    """The members, if they have two rows each and no earlier variable has the same ones."""
    members = _members(effects)
    if members is None or members.sum() < 2 * effects.count:
        return None
    for other in design.fit.effects.values():
        if other is effects:
            break
        theirs = _members(other)
        if theirs is not None and theirs.shape == members.shape and not (theirs != members).nnz:
            return None
    return members


def _covariates(design: Design) -> Array:
    """Of shape (values, columns), without the indicators of groups."""
    return np.array([column.values for column in design.own]).reshape(-1, design.size).T


def _along(effects: Effects, columns: Array) -> Probe:
    """The largest squared correlation of the modes with a column, times the number of members."""
    unit = unit_spread(columns.T).T / np.sqrt(len(columns))
    return Probe(lambda batch: np.square(effects.of(batch) @ unit).max(axis=(1, 2)))


class GroupSize(Kind):
    """Group effects that go with the number of rows in their group."""

    name = "group_size"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        members = _members(effects)
        if members is None:
            return
        sizes = members.sum(axis=0)
        if np.ptp(sizes) > _UNEVEN * sizes.mean():
            yield _along(effects, np.log1p(sizes)[:, None])


class GroupCovariates(Kind):
    """Group effects that go with their group's mean of one of the model's covariates."""

    name = "group_covariates"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        members = _members(effects)
        if members is None:
            return
        means = group_means(members, design.matrix)
        varies = means.std(axis=0) > _VARIES * design.matrix.std(axis=0)
        if varies.any():
            yield _along(effects, means[:, varies])


class GroupVariances(Kind):
    """Rows whose spread differs between the groups."""

    name = "group_variances"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        members = _grouping(effects, design)
        if members is None or design.is_binary:
            return
        sizes = np.maximum(members.sum(axis=0), 1)

        def measure(residuals: Residuals) -> Array:
            totals = unit_spread(np.abs(residuals.scores)) @ members
            return (np.square(totals) / sizes).sum(axis=1)

        yield Probe(measure)


def _slope_score(members: Sparse, column: Array) -> Measure:
    expected = np.square(column) @ members

    def measure(residuals: Residuals) -> Array:
        slopes = (unit_spread(residuals.scores) * column) @ members
        return (np.square(slopes) - expected).sum(axis=1) / np.linalg.norm(expected)

    return measure


def slopes_within(members: Sparse, columns: Array) -> dict[int, Measure]:
    """For each column that varies within groups, the score for the variance of its slope."""
    within = columns - members @ group_means(members, columns)
    varying = np.flatnonzero(within.std(axis=0) > _VARIES * columns.std(axis=0))
    return {int(i): _slope_score(members, unit_spread(within[:, i])) for i in varying}


class RandomSlope(Kind):
    """A slope of one of the model's covariates that differs between the groups."""

    name = "random_slope"

    def on_effects(self, effects: Effects, design: Design) -> Iterator[Probe]:
        members = _grouping(effects, design)
        if members is None:
            return
        slopes = list(slopes_within(members, _covariates(design)).values())[:_MOST_SLOPES]
        if slopes:
            yield Probe(lambda batch: np.max([slope(batch) for slope in slopes], axis=0))

    def unseen(self, design: Design) -> Iterator[str]:
        if design.fit.effects and len(design.own) > _MOST_SLOPES:
            yield f"slopes that differ between groups, past the first {_MOST_SLOPES} covariates"
