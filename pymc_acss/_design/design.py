"""Everything that is known of an observed variable besides its values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import Array
from pymc_acss._design import form
from pymc_acss._design.bases import members_of
from pymc_acss._design.layout import Layout
from pymc_acss._design.places import Places
from pymc_acss._design.tracing import Parent
from pymc_acss._linalg import TINY, orthonormal, standardised, without
from pymc_acss._residuals.batch import Batch
from pymc_acss._residuals.categories import Categories, categories_of
from pymc_acss._residuals.fit import Fit
from pymc_acss._residuals.residuals import Remembers
from pymc_acss._variables.frame import Column
from pymc_acss._variables.observed import Observed

_ADDS_NOTHING = 1e-6  # a column that keeps less of its length than this is in the model
_SWEEPS = 5  # over crossed sets of groups; what they leave only blurs a statistic's aim


def in_words(label: Any) -> str:
    """A user's label as text. A date at midnight loses its time."""
    text = str(label.astype("datetime64[s]")) if isinstance(label, np.datetime64) else str(label)
    return text.removesuffix(" 00:00:00").removesuffix("T00:00:00")


@dataclass(frozen=True, eq=False)
class Design(Remembers):
    """The form, labels and covariates of one variable, or of several laid end to end.

    Statistics, causes and plots all read these here. Every column has a row for each value.

    Attributes
    ----------
    matrix
        The model's own covariates, of shape (values, columns).
    own
        The same by the user's names, without the indicators of groups. Several may stem from one
        of the user's columns, as dummies do.
    of_spread
        Covariates that the model has, and not for the mean. They are in neither of those.
    parents
        Covariates that are observed variables too. Each data set has its own values of them.
    groups
        The ways in which the model groups the values.
    absorbed
        Those that have a held effect each, and are too many for columns of `matrix`.
    has_unread
        Whether the model may have covariates that `own` lacks.
    used
        The user's columns that the model has, in whole or in part.
    others
        The user's columns that it lacks, in whole or in part. They are tested.
    placing
        Every column of the user's that may order, place or group the values.
    time, dates, places
        What `time=` names, or else each column of dates; and the map, if there is one.
    is_sorted, counters
        Whether the rows are sorted by the response, and the columns that then only count them.
    row_labels
        The user's label for each row of the variable, or None.
    """

    fit: Fit
    variables: list[Observed]
    matrix: Array
    own: list[Column] = field(default_factory=list)
    of_spread: list[Column] = field(default_factory=list)
    parents: list[Parent] = field(default_factory=list)
    groups: list[Column] = field(default_factory=list)
    absorbed: list[Column] = field(default_factory=list)
    has_unread: bool = False
    used: list[Column] = field(default_factory=list)
    others: list[Column] = field(default_factory=list)
    placing: list[Column] = field(default_factory=list)
    time: Column | None = None
    dates: list[Column] = field(default_factory=list)
    places: Places | None = None
    is_sorted: bool = False
    counters: list[Column] = field(default_factory=list)
    layout: Layout | None = None  # None for several variables
    row_labels: Any = None

    @property
    def variable(self) -> Observed:
        """The first, which for most designs is the only one."""
        return self.variables[0]

    @property
    def span(self) -> slice:
        """Where its values are in a data set."""
        return slice(self.variables[0].span.start, self.variables[-1].span.stop)

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def terms(self) -> int:
        """The number of terms in its logp: one a value, one a row of values, or one in all."""
        likelihood = self.fit.likelihood
        return sum(likelihood.counts[likelihood.variables.index(v)] for v in self.variables)

    @property
    def row_width(self) -> int:
        """The distance from a value to the same one in the next row."""
        return self.size // self.terms if self.fit.pilot.has_short_rows else 1

    @cached_property
    def unit(self) -> Array:
        """For each value, the multiplier to the user's units. A library rescales the first only."""
        context = self.fit.context
        is_first = self.variables == self.fit.likelihood.variables[:1]
        if context is None or not is_first:
            return np.ones(self.size)
        unit = np.asarray(context.unit, dtype=float)
        if unit.ndim and self.variable.kept is not None:
            unit = unit.reshape(self.variable.rv_shape)[self.variable.kept].ravel()
        return np.broadcast_to(unit, self.size)

    @property
    def is_discrete(self) -> bool:
        return all(variable.discrete for variable in self.variables)

    @property
    def is_continuous(self) -> bool:
        return not any(variable.discrete for variable in self.variables)

    @cached_property
    def is_binary(self) -> bool:
        return all(form.is_binary(self.fit, variable) for variable in self.variables)

    @property
    def is_counts(self) -> bool:
        has_categories = any(variable.is_a(CategoricalRV) for variable in self.variables)
        return self.is_discrete and not has_categories and not self.is_binary

    @cached_property
    def _category_count(self) -> int:
        is_alone = len(self.variables) == 1 and not self.parents
        return form.unordered_categories(self.fit, self.variable) if is_alone else 0

    @property
    def is_nominal(self) -> bool:
        """Whether the values are codes for more than two unordered categories."""
        return self._category_count > 2

    def categories(self, batch: Batch) -> Categories:
        return categories_of(batch, self.span, self._category_count)

    @cached_property
    def means_differ(self) -> bool:
        return form.means_differ(self.fit, self.variables, self.span)

    @cached_property
    def _weights(self) -> Array | float:
        """How far a score moves with the linear predictor. For counts, that is their sd."""
        if self.is_discrete and not self.is_nominal:
            return self.fit.marginals.sd[self.span, None]
        return 1.0

    def _within_groups(self, columns: Array) -> Array:
        """The columns less what the effects of the `absorbed` groups fit."""
        weights = np.broadcast_to(self._weights, (self.size, 1))
        members = [members_of(groups.values).multiply(weights).tocsr() for groups in self.absorbed]
        for one in members * (_SWEEPS if len(members) > 1 else 1):
            lengths = np.maximum(one.power(2).sum(axis=0), TINY)
            columns = columns - one @ (one.T @ columns / lengths[:, None])
        return columns

    @cached_property
    def _fitted_directions(self) -> Array:
        columns = np.column_stack([np.ones(self.size), standardised(self.matrix)])
        weighted = self.weighted(columns)
        within = self._within_groups(weighted)
        is_left = np.linalg.norm(within, axis=0) > _ADDS_NOTHING * np.linalg.norm(weighted, axis=0)
        return orthonormal(within[:, is_left])

    def unfitted(self, directions: Array) -> Array:
        """Directions among the scores, (values, k), less what the model's own columns fit."""
        return without(self._fitted_directions, self._within_groups(directions))

    def weighted(self, columns: Array) -> Array:
        """From columns of the predictor, (values, k), to the directions that scores move in."""
        return self._weights * columns

    def beyond_the_model(self, columns: Array) -> Array:
        """What each column adds to the model's own, at unit length. Those with nothing are lost."""
        weighted = self.weighted(columns)
        added = self.unfitted(weighted)
        lengths = np.linalg.norm(added, axis=0)
        useful = lengths > _ADDS_NOTHING * np.linalg.norm(weighted, axis=0)
        return np.asfortranarray(added[:, useful] / lengths[useful])

    def observed_rows(self, name: str, values: Any, rows: int | None = None) -> Any:
        """A user's array with a row for each value, less the rows whose response is missing."""
        rows = self.size if rows is None else rows
        if values.shape[0] == rows:
            return values
        layout = self.layout
        if layout is not None and values.shape[0] == layout.shape[0]:
            kept = np.unique(layout.index[0])
            if len(kept) == rows:
                return values[kept]
        raise ValueError(
            f"{name} has {values.shape[0]} rows, and the data have {rows}. Give one row for each, "
            "without any that the model dropped, as Bambi's dropna=True does."
        )

    def with_parents_at(self, x: Array) -> "Design":
        """With one data set's values of the parents as covariates. No statistic may use it."""
        columns = [Column(parent.name, x[parent.entries]) for parent in self.parents]
        columns = [column for column in columns if np.ptp(column.values)]
        if not columns:
            return self
        matrix = np.column_stack([self.matrix, *(column.values for column in columns)])
        return replace(self, matrix=matrix, own=[*self.own, *columns])

    def label(self, place: int) -> str:
        """The user's own name for a value, or else its position."""
        variable = self.variable
        index = np.unravel_index(place, variable.shape or (1,))
        original = index if variable.origin is None else variable.origin[place]
        labels: list[Any] = list(original)
        for axis, dim in enumerate(variable.dims[: len(labels)]):
            coords = self.fit.null_model.coords.get(dim, ())
            if len(coords) > original[axis]:
                labels[axis] = coords[original[axis]]
        if self.row_labels is not None and not self._has_row_coords:
            labels[0] = self.row_labels[index[0]]
        return ", ".join(map(in_words, labels))

    @property
    def _has_row_coords(self) -> bool:
        """Whether the model labels the rows with more than their positions."""
        dims = self.variable.dims
        first = list(self.fit.null_model.coords.get(dims[0], ())[:2]) if dims else []
        return any(not isinstance(c, int | np.integer) or c != i for i, c in enumerate(first))


@dataclass(frozen=True, eq=False)
class Designs:
    """A design for each observed variable, and one for all. With one variable they are the same."""

    whole: Design
    each: dict[str, Design]
    left_out: dict[str, str]  # the user's columns that are not tested, with the reason

    def with_parents_at(self, x: Array) -> "Designs":
        """For findings, which may look at the data."""
        each = {name: design.with_parents_at(x) for name, design in self.each.items()}
        return Designs(self.whole, each, self.left_out)
