"""The model lacks effects for groups that the user's frame has."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import (
    CAUTION,
    Cause,
    Description,
    Extension,
    Found,
    Lead,
    standardised_size,
)
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.families.mean import adjusting_for, has_two_levels, with_dummies
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows, SuspectColumn
from pymc_acss._causes.sizes import OnLink
from pymc_acss._design.design import Design
from pymc_acss._linalg import standardised
from pymc_acss._panels.along import along_column
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _omitted

# Charges in log-likelihood.
_GROUPS_CHARGE = 0.5
_SLOPES_CHARGE = 4.0

_SHARE_OF_DEPENDENCE = 0.6  # of its gain, for groups to be named before it
_SURE_OF_SLOPES = 2.5  # in standard errors
_NO_EFFECTS = 1e-3  # a spread below this share of the predictor's unit is none
_TAMED = 8  # in sds: one outlier must not pass for its group's effect
_MOST_FITTED_LEVELS = 3  # so few groups are fitted with a dummy each
_MOST_FIXED_LEVELS = 4  # so few say too little of their own spread for a hierarchy
_LEAST_SHARE = 0.01  # of the variance, that groups are taken to have
_NO_SPREAD = 1e-12
_LEAST_PRIOR_ROWS = 1e-6
_ROWS_FOR_A_SLOPE = 3  # in a group, on average
_MOST_SLOPES = 10
_VARIES_WITHIN = 0.1  # the share of a column's variance that must lie within groups


def _prior_rows(residuals: Array, codes: Array, column: Array) -> float:
    """The rows' variance over that of the groups' coefficients of a column, by moments."""
    sizes = np.bincount(codes, column**2)
    sums = np.bincount(codes, residuals * column)
    groups = int(np.count_nonzero(sizes))
    between = float((sums**2 / np.maximum(sizes, _NO_SPREAD)).sum())
    within = (float(residuals @ residuals) - between) / max(len(codes) - groups, 1)
    variance = max((between - groups * within) / sizes.sum(), _LEAST_SHARE * within, _NO_SPREAD)
    return max(within, 0) / variance + _LEAST_PRIOR_ROWS


def _predicted(residuals: Array, codes: Array, columns: Array) -> tuple[Array, Array]:
    """What its group's coefficients add to each value: from the rows before it, and from all."""
    centred = residuals - residuals.mean()
    width = columns.shape[1]
    prior = np.diag([_prior_rows(centred, codes, column) for column in columns.T])
    squares = (columns[:, :, None] * columns[:, None]).reshape(len(codes), -1)
    parts = np.hstack([columns * centred[:, None], squares])
    by_group = pd.DataFrame(parts).groupby(codes)

    def fitted(sums: Array) -> Array:
        precision = sums[:, width:].reshape(-1, width, width) + prior
        return np.vecdot(columns, np.linalg.solve(precision, sums[:, :width, None])[..., 0])

    earlier = by_group.cumsum().to_numpy() - parts
    whole = by_group.transform("sum").to_numpy()
    return fitted(earlier), fitted(whole)


def _within(values: Array, codes: Array) -> Array:
    return values - (np.bincount(codes, values) / np.maximum(np.bincount(codes), 1))[codes]


def _likeliest_slope(rows: Rows, residuals: Array, codes: Array) -> Column | None:
    """The covariate whose slope differs most between the groups."""
    if len(codes) < _ROWS_FOR_A_SLOPE * (codes.max() + 1):
        return None
    scores = {}
    for column in [c for c in rows.covariates.values() if c.levels is None][:_MOST_SLOPES]:
        within = _within(standardised(column.filled), codes)
        if within.var() > _VARIES_WITHIN:
            scores[column] = np.square(np.bincount(codes, residuals * within)).sum() / within.var()
    return max(scores, key=lambda column: scores[column], default=None)


def _remedy(groups: Column, slope: Column | None) -> Remedy:
    if len(groups.levels or ()) <= _MOST_FIXED_LEVELS:
        words = "Add it to the predictor, as a factor."
        return Remedy(words, Change.COLUMN, (groups.name,), form=Form.LEVELS)
    if slope is None:
        return Remedy("Add an effect for each.", Change.GROUPS, (groups.name,))
    return Remedy("Add an effect and a slope for each.", Change.GROUPS, (groups.name, slope.name))


class OmittedGroups(Cause):
    name = "omitted groups"
    covers = ("underdispersion",)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        for suspect in rows.suspect_columns(_omitted.Groups):
            if len(suspect.column.levels or ()) > _MOST_FITTED_LEVELS:
                yield from self._predicted(rows, suspect)
            elif not has_two_levels(suspect.column):
                yield with_dummies(self, rows, suspect)

    def _predicted(self, rows: Rows, suspect: SuspectColumn) -> Iterator[Extension]:
        """Effects that are predicted from earlier rows alone gain nothing by chance."""
        column = suspect.column
        residuals = rows.all_residuals[rows.places].clip(-_TAMED, _TAMED)
        weights = rows.weights / np.sqrt(np.mean(rows.weights**2))
        earlier, whole = _predicted(residuals, column.values, weights)
        plain = Extension(
            self,
            suspect.charge + _GROUPS_CHARGE,
            suspect.pvalue,
            column.name,
            earlier[:, None],
            column=column,
            afterwards=whole[:, None],
            surprise=suspect.surprise,
        )
        yield plain
        slope = _likeliest_slope(rows, residuals, column.values)
        if slope is not None and len(column.levels or ()) > _MOST_FIXED_LEVELS:
            line = np.column_stack([weights, weights[:, 0] * standardised(slope.filled)])
            earlier, whole = (part[:, None] for part in _predicted(residuals, column.values, line))
            charge = plain.charge + _SLOPES_CHARGE
            yield replace(plain, charge=charge, mean=earlier, afterwards=whole, slope=slope)

    def comes_before(self, found: Found, top: Found) -> bool:
        """Rows that share a group's effect are alike, and so are neighbours within the group."""
        is_dependence = top.extension.cause.is_serial
        is_its_time = top.extension.where == found.extension.where  # it then holds these effects
        return is_dependence and not is_its_time and found.net > _SHARE_OF_DEPENDENCE * top.net

    def describe(self, rows: Rows, found: Found) -> Description | None:
        column = found.extension.column
        slope = found.extension.slope
        assert column is not None
        on_link = OnLink.of(rows.evidence, rows.design, rows.places, rows.fitted)
        size, rest, _ = on_link.with_effects(column.values)
        if size < _NO_EFFECTS * on_link.unit:
            return None
        size *= on_link.to_users
        text = (
            f"The groups of {column.name} differ, with a standard deviation of "
            f"{number(size)}{on_link.words}."
        )
        groups = rows.whole_column(column.name).as_groups()
        bearing = Bearing(blocks=groups.values, shared=np.ones(rows.design.size))
        if slope is not None:
            slopes = rest.with_effects(column.values, _within(slope.filled, column.values))
            slope = slope if slopes.z > _SURE_OF_SLOPES else None
        if slope is not None:
            spread = number(slopes.sd * on_link.to_users)
            text += f" So do their slopes of {slope.name}, with one of {spread}."
            within = _within(rows.whole_column(slope.name).filled, groups.values)
            bearing = replace(bearing, shared=np.column_stack([np.ones(len(within)), within]))
        if len(groups.levels or ()) <= _MOST_FIXED_LEVELS:
            bearing = adjusting_for(groups)
        return Description(
            size, text, _remedy(groups, slope), column.name, CAUTION, bearing=bearing
        )

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        column = tested.about.column
        if not (design.is_nominal and tested.is_a(_omitted.Groups) and column):
            return None
        text = f"The groups of {column.name} differ."
        size = standardised_size(tested)
        description = Description(size, text, _remedy(column, None), column.name, CAUTION)
        return self.lead_from(tested, design.variable.name, description)

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return None if column is None else along_column(recorder, design, column.as_groups())
