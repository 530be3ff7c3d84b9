"""The covariates and groups that a model gives one variable, and the user's names for them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.derived import is_function
from pymc_acss._design.roles import spread_only
from pymc_acss._design.tracing import Grouping, Term, Traced
from pymc_acss._linalg import standardised
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.frame import Column
from pymc_acss._variables.observed import Observed

MOST_NAMED = 40  # covariates that statistics take one by one, or in pairs
_MOST_DUMMIES = 60  # held effects with more levels are taken out by their means, which is cheaper
_MOST_ARRAY_COLUMNS = 50  # a wider array is a basis or a covariance
_MANY_EFFECTS = 10  # a parameter this large may be a set of group effects
_RARELY_SET = 0.15  # the share of rows on which the indicator of one of many groups is not 0
_VALUES_A_GROUP = 1.5  # with fewer, a latent variable has about one entry a value
_MOST_ROWS = 2000  # are enough to tell whether one column follows from another
_MOST_TURNS = 8  # of a transform of a covariate, such as a spline
_LEVELS_A_TURN = 4  # an unrelated measurement on each group turns at two levels in three
_FEW_LEVELS = 8  # up to here, the order of the levels cannot tell a transform from a measurement
_CONTRAST_LEVELS = 3  # a dummy takes two values, and a contrast three
_SURE = 2.0  # minus the log of the chance of a wrong name, which does little harm
_SURE_IF_SAME = 4.0  # the same, where a mistake would leave a column untested
_DIGITS = 9


def _few(values: Array) -> Array:
    return values[:: -(-len(values) // _MOST_ROWS)].astype(float)


def _count_levels(column: Column) -> int:
    return len(np.unique(_few(column.values)))


def _turns(values: Array, along: Array) -> int:
    steps = np.diff(values[np.argsort(along)])
    return int(np.count_nonzero(np.diff(np.sign(steps[steps != 0]))))


def _stems_from(values: Array, column: Column) -> bool:
    """Whether they are a coding or a transform of it. A measurement on each group is neither."""
    values = _few(values)
    source = _few(column.values)
    if column.levels is not None:
        is_coding = len(np.unique(values)) <= _CONTRAST_LEVELS
        return is_coding and is_function(values, source, len(column.levels), _SURE)
    if not is_function(values, source, _MOST_TURNS, _SURE):
        return False
    levels = len(np.unique(source))
    is_coding = levels <= _FEW_LEVELS or len(np.unique(values)) <= _CONTRAST_LEVELS
    return is_coding or _LEVELS_A_TURN * _turns(values, source) <= levels


def _is_line_in(values: Array, column: Column) -> bool:
    units = standardised(np.column_stack([_few(values), _few(column.filled)]))
    return bool(np.isclose(abs(np.mean(units[:, 0] * units[:, 1])), 1))


def _follows_in_part(values: Array, column: Column) -> bool:
    """Whether they are its product with a dummy: one value on some rows, and it on the others."""
    values = _few(values)
    levels, counts = np.unique(values, return_counts=True)
    if column.levels is not None or len(levels) <= _CONTRAST_LEVELS or counts.max() == 1:
        return False
    rest = values != levels[counts.argmax()]
    return is_function(values[rest], _few(column.values)[rest], sure=_SURE)


def is_recoding(first: Array, second: Array) -> bool:
    """Whether each is a monotone function of the other."""
    first = _few(first)
    second = _few(second)
    pairs = ((first, second), (second, first))
    return all(is_function(one, other, sure=_SURE_IF_SAME) for one, other in pairs)


def same_groups(first: Column, second: Column) -> bool:
    """Whether two columns of labels part the values in the same way."""
    count = len(first.levels or ())
    if count != len(second.levels or ()):
        return False
    partner = np.empty(count, dtype=int)
    partner[first.values] = second.values
    return bool((partner[first.values] == second.values).all())


class ModelColumns:
    """`given` are the user's columns, which lend their names."""

    def __init__(self, fit: Fit, variable: Observed, traced: Traced, given: list[Column]) -> None:
        self._fit = fit
        self._variable = variable
        self._traced = traced
        self._given = given
        self._size = variable.span.stop - variable.span.start
        self._latents = {latent.name: latent for latent in fit.null_model.latents}

    @cached_property
    def arrays(self) -> list[Column]:
        """Each column of the model's fixed arrays that has a row for each value."""
        found = []
        for constant in self._fit.null_model.arrays:
            if isinstance(constant.data, np.ndarray):
                found += self._columns_of(constant.name or "", constant.data)
        return found

    def _columns_of(self, name: str, values: Array) -> list[Column]:
        kept = self._variable.kept
        if kept is not None and values.shape[: kept.ndim] == kept.shape:
            values = values[kept]
        if values.shape == self._variable.shape:
            values = values.ravel()
        if values.ndim == 2 and len(values) != self._size:
            values = values.T
        is_narrow = values.size < min(self._size, _MOST_ARRAY_COLUMNS) * self._size
        if values.shape[:1] != (self._size,) or not is_narrow:
            return []
        columns = values.reshape(self._size, -1).T
        return [
            Column(f"{name}[:, {i}]" if name and len(columns) > 1 else name, column)
            for i, column in enumerate(columns)
            if np.isfinite(column).all() and column.min() < column.max()
        ]

    @cached_property
    def _spread_only(self) -> set[str]:
        """The free variables whose columns or groups do not bear on the mean."""
        names = {term.latent for term in self._traced.terms}
        names |= {grouping.latent for grouping in self._traced.groupings}
        return spread_only(self._fit, self._variable, names)

    @cached_property
    def _groupings(self) -> list[tuple[Grouping, Column]]:
        """Those in which values share entries, each with its groups as a column of labels."""
        found = []
        for grouping in self._traced.groupings:
            entries, codes = np.unique(grouping.entries, return_inverse=True)
            if _VALUES_A_GROUP * len(entries) <= self._size or not grouping.is_redrawn:
                found.append((grouping, Column(grouping.latent, codes, tuple(entries.tolist()))))
        return found

    @cached_property
    def groups(self) -> list[Column]:
        """The distinct ways in which the model groups the values."""
        found: list[Column] = []
        for grouping, column in self._groupings:
            is_per_value = _VALUES_A_GROUP * len(column.levels or ()) > self._size
            is_a_slope = grouping.factor is not None and (grouping.entries < 0).any()
            if not (is_per_value or is_a_slope or any(same_groups(column, c) for c in found)):
                found.append(self._by_users_name(column))
        return found

    def _by_users_name(self, groups: Column) -> Column:
        for column in self._given:
            if column.is_whole and same_groups(column.as_groups(), groups):
                return column.as_groups()
        return replace(groups, name=self._only_dim(groups.name) or f"group of {groups.name}")

    def _only_dim(self, latent: str) -> str | None:
        dims = list(self._fit.null_model.dims.get(latent) or [])
        return dims[0] if len(dims) == 1 else None

    @cached_property
    def _intercepts(self) -> list[tuple[Grouping, Column]]:
        """The groupings that give each group a mean of its own."""
        return [
            (grouping, column)
            for grouping, column in self._groupings
            if grouping.factor is None and grouping.latent not in self._spread_only
        ]

    @cached_property
    def absorbed(self) -> list[Column]:
        """The groups of held intercepts that are too many for dummies."""
        return [
            column
            for grouping, column in self._intercepts
            if not grouping.is_redrawn
            and _MOST_DUMMIES < len(column.levels or ()) < self._size / _VALUES_A_GROUP
        ]

    def _terms_of_groups(self) -> list[Term]:
        """What each set of effects multiplies, and the dummies of those that are held and few."""
        slopes = [one for one in self._traced.groupings if one.latent not in self._spread_only]
        terms = [Term(one.factor) for one in slopes if one.factor is not None]
        for grouping, column in self._groupings:
            entries = column.levels or ()
            if grouping.is_redrawn or len(entries) > min(_MOST_DUMMIES, self._size - 1):
                continue
            factor = 1.0 if grouping.factor is None else grouping.factor
            for code, entry in enumerate(entries):
                if entry >= 0:
                    terms.append(Term(factor * (column.values == code), grouping.latent, entry))
        return terms

    @cached_property
    def _all_terms(self) -> list[Term]:
        """If the walk found none, the fixed arrays stand in."""
        terms = [*self._traced.terms, *self._terms_of_groups()]
        if terms or self._traced.parents or self.absorbed:
            return terms
        floats = [array.values for array in self.arrays if array.values.dtype.kind == "f"]
        return [Term(values.astype(float)) for values in (*self._traced.offsets, *floats)]

    @cached_property
    def _terms(self) -> list[Term]:
        """Those of the mean."""
        return self._distinct([t for t in self._all_terms if t.latent not in self._spread_only])

    @cached_property
    def of_spread(self) -> list[Column]:
        """The covariates that the model has for the spread or the shape alone."""
        terms = [term for term in self._all_terms if term.latent in self._spread_only]
        if terms:
            terms = self._distinct([*self._terms, *terms])[len(self._terms) :]
        covariates = [term for term in terms if not self._is_group_indicator(term)][:MOST_NAMED]
        return [
            Column(self._name(term, place), term.values) for place, term in enumerate(covariates)
        ]

    def _distinct(self, terms: list[Term]) -> list[Term]:
        # Columns that differ in more than origin and units differ along a random direction.
        direction = np.random.default_rng(0).normal(size=self._size) / np.sqrt(self._size)
        distinct: dict[float, Term] = {}
        for term in terms:
            if np.isfinite(term.values).all() and np.ptp(term.values):
                key = round(abs(standardised(term.values) @ direction), _DIGITS)
                # A column's own coefficient names it better than a scale that all of them share.
                distinct[key] = max(distinct.get(key, term), term, key=self._latent_size)
        return list(distinct.values())

    def _latent_size(self, term: Term) -> int:
        return self._latents[term.latent].initial.size if term.latent else 0

    @cached_property
    def matrix(self) -> Array:
        """Of shape (values, columns)."""
        return np.array([term.values for term in self._terms]).reshape(-1, self._size).T

    def _is_group_indicator(self, term: Term) -> bool:
        is_of_many = self._latent_size(term) >= _MANY_EFFECTS
        return bool(is_of_many and (term.values != 0).mean() < _RARELY_SET)

    @cached_property
    def _covariates(self) -> list[int]:
        return [i for i, term in enumerate(self._terms) if not self._is_group_indicator(term)]

    @property
    def has_unnamed(self) -> bool:
        """Whether the model has covariates that `own` leaves out."""
        return len(self._covariates) > MOST_NAMED or not self._traced.is_whole

    @cached_property
    def own(self) -> list[Column]:
        """The columns of `matrix` by the user's names, without the indicators of groups."""
        places = self._covariates[:MOST_NAMED]
        return [Column(self._name(self._terms[i], i), self.matrix[:, i]) for i in places]

    def _sources(self, term: Term) -> list[Column]:
        """The user's columns that the term may have been made from, the likeliest first."""
        sources = [column for column in self._given if _stems_from(term.values, column)]
        # A column that the term is a line in comes before its transforms, such as its exponential.
        sources.sort(key=lambda column: not _is_line_in(term.values, column))
        # A dummy is a function of its factor, and also of any finer one.
        sources.sort(key=_count_levels)
        return sources or [c for c in self._given if _follows_in_part(term.values, c)]

    def _name(self, term: Term, place: int) -> str:
        sources = self._sources(term)
        if sources:
            return sources[0].name
        for grouping, groups in self._groupings:
            if grouping.latent == term.latent and grouping.factor is None:
                return self._by_users_name(groups).name
        label = self._label(term)
        named = [array for array in self.arrays if array.name and _stems_from(term.values, array)]
        if named and not (label and named[0].name.endswith("]")):
            return min(named, key=_count_levels).name
        return label or self._by_parameter(term) or f"covariate {place}"

    def _label(self, term: Term) -> str:
        """The coordinate of the term's parameter, if that is a name."""
        labels = self._fit.null_model.coords.get(self._only_dim(term.latent), ())
        if term.entry is None or term.entry >= len(labels):
            return ""
        label = labels[term.entry]
        if not isinstance(label, str):
            return ""
        return str(label) if label[:1].isalpha() else f"{term.latent}[{label}]"

    def _by_parameter(self, term: Term) -> str:
        if term.entry is None:
            return ""
        shape = np.shape(self._fit.point[term.latent])
        if np.prod(shape) == 1:
            return f"the covariate of {term.latent}"
        index = ", ".join(map(str, np.unravel_index(term.entry, shape)))
        return f"the covariate of {term.latent}[{index}]"

    def has_whole(self, column: Column) -> bool:
        """Whether the model has all of a user's column, in some coding."""
        groups = [
            own
            for _, own in self._intercepts
            if _VALUES_A_GROUP * len(own.levels or ()) <= self._size
        ]
        if column.is_whole and any(same_groups(column.as_groups(), own) for own in groups):
            return True
        is_numeric = column.levels is None
        return is_numeric and any(is_recoding(column.values, own.values) for own in self.own)

    def has_part(self, column: Column) -> bool:
        """Whether a covariate, a grouping or an offset was made from it."""
        is_offset = column.levels is None and any(
            is_recoding(column.values, offset) for offset in self._traced.offsets
        )
        made = (*self.own, *self.of_spread, *self.groups)
        return is_offset or any(own.name == column.name for own in made)
