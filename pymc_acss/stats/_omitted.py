"""Statistics of the user's columns that the model lacks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.bases import group_means, mean_terms, members_of
from pymc_acss._design.design import Design
from pymc_acss._linalg import orthonormal
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.effects import Effects
from pymc_acss._residuals.residuals import LEAST_SPREAD, Residuals, mean_square
from pymc_acss._variables.frame import Column
from pymc_acss.stats._arguments import along, label_column
from pymc_acss.stats._kind import Kind, Measure, Probe
from pymc_acss.stats._statistic import Statistic

_BEND = 3.5  # what a curve must explain beyond a line, in a sum of squares: its chance gain
_FEW_LEVELS = 3  # a line and a bend already fit this many
_ROWS_A_GROUP = 3  # whole numbers that repeat less than this are a measurement


def _line_or_curve(values: Array, line: Array, curve: Array) -> Array:
    """What the better of two bases explains. `values` may have an axis of columns."""
    straight = np.square(values @ line).sum(axis=-1)
    bent = np.square(values @ curve).sum(axis=-1)
    return np.maximum(straight, bent - _BEND).reshape(len(values), -1).max(axis=1)


def _terms_by_member(effects: Effects, design: Design, terms: Array) -> Array | None:
    """The terms with a row for each member, centred, if they are constant within members."""
    if not effects.is_continuous or effects.members is None or 2 * effects.count > design.size:
        return None
    members = effects.members[design.span]
    means = group_means(members, terms)
    is_member = members.sum(axis=1) > 0
    if not is_member.any() or not np.allclose((members @ means)[is_member], terms[is_member]):
        return None
    has_rows = members.sum(axis=0) > 0
    return (means - means[has_rows].mean(axis=0)) * has_rows[:, None]


class Omitted(Kind):
    """A line or a bend in the residuals along a column, or a step where it is missing."""

    name = "omitted"
    looks_for = "omitted columns"

    def on_columns(self, design: Design) -> Iterator[Probe]:
        for column in design.others:
            if column.levels is None:
                yield self._in_effects(design, column) or self._in_rows(design, column)

    def _in_rows(self, design: Design, column: Column) -> Probe:
        terms = mean_terms(column)
        added = design.beyond_the_model(terms - terms.mean(axis=0))
        line = added[:, :1].copy()
        curve = orthonormal(added)
        return Probe(lambda residuals: _line_or_curve(residuals.scores, line, curve), column)

    def _in_effects(self, design: Design, column: Column) -> Probe | None:
        """A column of the groups shows better in their effects than in the rows."""
        bases = {}
        for effects in design.fit.effects.values():
            terms = _terms_by_member(effects, design, mean_terms(column))
            if terms is not None:
                bases[effects] = (orthonormal(terms[:, :1]), orthonormal(terms))

        def measure(batch: Batch) -> Array:
            found = [_line_or_curve(effects.of(batch), *own) for effects, own in bases.items()]
            return np.max(found, axis=0)

        return Probe(measure, column, takes_batch=True) if bases else None


def _may_be_groups(column: Column) -> bool:
    """Labels are groups, and dates or whole numbers that repeat may be the codes of groups."""
    if column.levels is not None:
        return True
    count = len(np.unique(column.filled))
    return column.is_whole and _FEW_LEVELS < count <= len(column.values) / _ROWS_A_GROUP


def _variance_score(column: Column) -> Measure:
    """Small groups count for less, as in the score test for a variance component."""
    members = members_of(column.values)
    sizes = members.sum(axis=0)
    weights = 1 / (sizes + sizes.mean())

    def measure(residuals: Residuals) -> Array:
        centred = residuals.centred_scores
        between = np.square(centred @ members) @ weights
        return between / np.maximum(mean_square(centred), LEAST_SPREAD)

    return measure


class Groups(Kind):
    """Differences between groups: the between-group sum of squares of the residuals."""

    name = "groups"
    looks_for = "omitted columns"

    def __init__(self, column: Column | None = None) -> None:
        self._column = column

    def on_columns(self, design: Design) -> Iterator[Probe]:
        for column in filter(_may_be_groups, design.others):
            grouped = column.as_groups()
            yield Probe(_variance_score(grouped), grouped)

    def prepare(self, design: Design) -> Measure:
        assert self._column is not None
        members = members_of(design.observed_rows("labels", self._column.values))
        sizes = np.maximum(members.sum(axis=0), 1)
        return lambda residuals: (np.square(residuals.centred_scores @ members) / sizes).sum(axis=1)


def groups(labels: Any) -> Statistic:
    """Differences between groups: the between-group sum of squares of the residuals.

    Parameters
    ----------
    labels : array_like
        Each row's group, as a label of any type.

    Returns
    -------
    Statistic

    Examples
    --------
    >>> import pandas as pd, pymc_acss as pm_acss
    >>> pm_acss.stats.groups(pd.Series(["a", "b", "a", "b"], name="ward"))
    Statistic('groups(ward)')
    """
    column = label_column(labels)
    return along(Groups(column), labels, column)
