"""The predictor lacks a term: a curve, a product, a covariate, or effects for groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing, centred_curve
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
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows, SuspectColumn
from pymc_acss._design.bases import FARTHEST, Pair, mean_terms, pairs_of, products, smooth_basis
from pymc_acss._design.design import Design
from pymc_acss._linalg import new_directions, standardised
from pymc_acss._panels.along import along_column
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _mean, _omitted

_OF_THE_MEAN = (_mean.Trend, _mean.Curvature, _mean.Interaction, _mean.HosmerLemeshow)
_OF_CURVES = (_mean.Trend, _mean.Curvature, _mean.HosmerLemeshow)
_CUBIC = 3

# Charges in log-likelihood. Each choice among rivals also costs half the log of their number.
_POWER_CHARGE = 1.2  # for each power past the line
_LINK_CHARGE = 4.0  # for a curve in the fitted values, which fits a little of any other
_PRODUCT_CHARGE = 0.8  # for each product
_PAIR_CHARGE = 0.4
_BEND_CHARGE = 1.4  # for the bend and the step of a column that the model lacks
_GROUPS_CHARGE = 0.5

_SAME_COLUMN = 0.9999  # a correlation
_MOST_ROWS_OFF = 0.95  # a size leaves out the outermost rows
_TAMED = 8  # in sds: one outlier must not pass for its group's effect
_MOST_FIXED_LEVELS = 3  # so few groups get a dummy each
_LEAST_SHARE = 0.01  # of the variance, that groups are taken to have
_NO_SPREAD = 1e-12
_LEAST_PRIOR_ROWS = 1e-6
_SHARPER = 0.3  # a square or a product with this share of a trend's surprise is named instead


def _shift(rows: Rows, found: Found) -> float:
    """How far the extension moves the mean, in the response's units."""
    extension = found.extension
    columns = extension.mean if extension.afterwards is None else extension.afterwards
    assert columns is not None
    basis = new_directions(found.before.mean_columns, columns)
    shift = rows.sd * (basis @ (basis.T @ ((rows.x - rows.fitted) / rows.sd)))
    return float(np.quantile(np.abs(shift), _MOST_ROWS_OFF))


def _off_by(size: float) -> str:
    return f"the model is off by up to {number(size)}."


def _whole_column(rows: Rows, name: str) -> Column:
    """With a row for every value, where an extension's columns have one for each of `places`."""
    column = rows.evidence.column_named(rows.design, name)
    if column is not None:
        return column
    given = [tested.about.column for tested in rows.evidence.tested if tested.about.column]
    column = next(column for column in given if column.name == name)
    observed = rows.evidence.designs.whole.observed_rows(name, np.arange(len(column.values)))
    return column.take(observed[rows.design.span])


def _adjusting_for(column: Column) -> Bearing:
    """For a column that would join the predictor as it is, or as dummies."""
    if column.levels is None:
        terms = np.column_stack([column.filled, np.isnan(column.values)])
    else:
        terms = np.eye(len(column.levels))[column.values, 1:]
    return Bearing(standardised(terms), adjusts_for=column.name)


def _along_given(cause: Cause, rows: Rows, in_the_model: bool) -> Iterator[Extension]:
    """A line, and a line with a bend, along each suspect column that the model has or lacks."""
    for suspect in rows.suspect_columns(_mean.Trend, _omitted.Omitted):
        column = suspect.column
        likeness = [abs(np.corrcoef(column.filled, own.values)[0, 1]) for own in rows.own]
        if any(one > _SAME_COLUMN for one in likeness) != in_the_model:
            continue
        terms = rows.weights * mean_terms(column)
        line = Extension(
            cause,
            suspect.charge,
            suspect.pvalue,
            column.name,
            terms[:, :1],
            surprise=suspect.surprise,
        )
        yield line
        yield replace(line, mean=terms, charge=suspect.charge + _BEND_CHARGE)


def _strongest_product(evidence: Evidence, design: Design, pairs: list[Pair]) -> Pair:
    """For unordered categories: the pair whose product explains most of their indicators."""
    scores = np.vstack([one.scores for one in design.categories(evidence.data).each()])
    return max(
        pairs, key=lambda p: np.square(scores @ design.beyond_the_model(products([p]))).sum()
    )


class Nonlinearity(Cause):
    name = "nonlinearity"

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*_OF_THE_MEAN)
        if tested:
            yield from self._curves(rows, tested.pvalue)
        yield from _along_given(self, rows, in_the_model=True)

    def _curves(self, rows: Rows, pvalue: float) -> Iterator[Extension]:
        numeric = [c for c in rows.own + rows.taken(rows.design.used) if c.levels is None]
        curved = {column.name: column for column in numeric if len(np.unique(column.filled)) > 2}
        for name, column in curved.items():
            values = standardised(column.filled).clip(-FARTHEST, FARTHEST)[:, None]
            for degree in (2, _CUBIC):
                charge = _POWER_CHARGE * (degree - 1) + 0.5 * np.log(len(curved))
                powers = rows.weights * values ** np.arange(1, degree + 1)
                yield Extension(self, charge, pvalue, name, powers)
        if np.ptp(rows.fitted):
            cubic = rows.weights * smooth_basis(rows.fitted, _CUBIC)
            yield Extension(self, _LINK_CHARGE, pvalue, rows.fitted_name, cubic)

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        size = _shift(rows, found)
        remedy = Remedy("Try another link, or transform the covariates.")
        if where:
            words = "Add its square, or a spline or pm.gp.HSGP in it."
            remedy = Remedy(words, Change.CURVE, (where,))
        text = f"The mean is curved in {where or 'the fitted value'}: {_off_by(size)}"
        assert found.extension.mean is not None
        degree = int(np.clip(found.extension.mean.shape[1], 2, _CUBIC))
        fitted = rows.evidence.fitted[rows.design.span]
        along = _whole_column(rows, where).filled if where else fitted
        bearing = Bearing(centred_curve(along, degree))
        return Description(size, text, remedy, where, bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        if not (design.is_nominal and tested.is_a(_mean.Curvature, _mean.Trend)):
            return None
        size = standardised_size(tested)
        if tested.is_a(_mean.Curvature) and design.own:
            where = _strongest_product(evidence, design, [(c, c) for c in design.own])[0].name
            remedy = Remedy("Add its square, or a spline.", Change.CURVE, (where,))
            description = Description(size, f"The log odds are curved in {where}.", remedy, where)
            return self.lead_from(tested, design.variable.name, description)
        sharper = evidence.best(_mean.Curvature, _mean.Interaction, variable=design.variable.name)
        if sharper and sharper.surprise > _SHARPER * tested.surprise:
            return None
        where = tested.about.column.name if tested.about.column else ""
        remedy = Remedy("Add squares, splines or interactions.")
        description = Description(size, "The fitted chances are off.", remedy, where)
        lead = self.lead_from(tested, design.variable.name, description)
        return replace(lead, gain=lead.gain - 2)  # it says less than any other lead

    def mimics(self, evidence: Evidence, lead: Lead, surprise: float) -> bool:
        own = evidence.best(*_OF_CURVES, variable=lead.variable)
        return not lead.description.where and (own is None or own.surprise < surprise)


def _product(pair: Pair) -> Column:
    return Column(f"{_pair_name(pair)}, standardised", products([pair])[:, 0])


def _pair_name(pair: Pair) -> str:
    return " × ".join(column.name for column in pair)


class Interaction(Cause):
    name = "interaction"

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*_OF_THE_MEAN)
        if not tested:
            return
        by_name: dict[str, list[Pair]] = {}
        for pair in pairs_of(rows.own):
            by_name.setdefault(_pair_name(pair), []).append(pair)
        for name, pairs in by_name.items():
            charge = _PAIR_CHARGE + _PRODUCT_CHARGE * len(pairs) + 0.5 * np.log(len(by_name))
            yield Extension(self, charge, tested.pvalue, name, rows.weights * products(pairs))

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        pairs = [pair for pair in pairs_of(rows.design.own) if _pair_name(pair) == where]
        pair = pairs[0]
        first, second = (column.name for column in pair)
        size = _shift(rows, found)
        text = f"The effect of {first} depends on {second}: {_off_by(size)}"
        remedy = Remedy("Add their product to the predictor.", Change.PRODUCT, (first, second))
        bearing = Bearing(standardised(products(pairs)))
        return Description(size, text, remedy, where, column=_product(pair), bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        if not (design.is_nominal and tested.is_a(_mean.Interaction)):
            return None
        pair = _strongest_product(evidence, design, pairs_of(design.own))
        where = _pair_name(pair)
        description = Description(
            standardised_size(tested),
            f"The effects of {where} interact.",
            Remedy("Add their product.", Change.PRODUCT, (pair[0].name, pair[1].name)),
            where,
            column=_product(pair),
        )
        return self.lead_from(tested, design.variable.name, description)


def _group_effects(residuals: Array, codes: Array) -> tuple[Array, Array]:
    """Each value's group effect, predicted from the rows before it, and from all rows."""
    centred = residuals - residuals.mean()
    sizes = np.bincount(codes)
    sums = np.bincount(codes, centred)
    groups = int(np.count_nonzero(sizes))
    between = float((sums**2 / np.maximum(sizes, 1)).sum())
    within = (float(centred @ centred) - between) / max(len(codes) - groups, 1)
    variance = max((between - groups * within) / len(codes), _LEAST_SHARE * within, _NO_SPREAD)
    prior_rows = within / variance + _LEAST_PRIOR_ROWS
    by_group = pd.Series(centred).groupby(codes)
    earlier = (by_group.cumsum() - centred) / (by_group.cumcount() + prior_rows)
    return earlier.to_numpy(), (sums / (sizes + prior_rows))[codes]


def _in_groups(cause: Cause, rows: Rows, suspect: SuspectColumn) -> Extension:
    """Effects that are predicted from earlier rows alone gain nothing by chance."""
    column = suspect.column
    count = len(column.levels or ())
    if count <= _MOST_FIXED_LEVELS:
        earlier = whole = rows.weights * np.eye(count)[column.values]
    else:
        residuals = rows.all_residuals[rows.places].clip(-_TAMED, _TAMED)
        earlier, whole = (part[:, None] for part in _group_effects(residuals, column.values))
    return Extension(
        cause,
        suspect.charge + _GROUPS_CHARGE,
        suspect.pvalue,
        column.name,
        earlier,
        column=column,
        afterwards=whole,
        surprise=suspect.surprise,
    )


def _has_two_levels(suspect: SuspectColumn) -> bool:
    """Such a factor is a covariate like any other."""
    return len(suspect.column.levels or ()) <= 2


class OmittedCovariate(Cause):
    name = "omitted covariate"

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        yield from _along_given(self, rows, in_the_model=False)
        for suspect in filter(_has_two_levels, rows.suspect_columns(_omitted.Groups)):
            yield _in_groups(self, rows, suspect)

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        size = _shift(rows, found)
        text = f"The residuals follow {where}, which the model leaves out: {_off_by(size)}"
        remedy = Remedy("Add it to the predictor.", Change.COLUMN, (where,))
        bearing = _adjusting_for(_whole_column(rows, where))
        return Description(size, text, remedy, where, CAUTION, bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        column = tested.about.column
        if not (design.is_nominal and tested.is_a(_omitted.Omitted) and column):
            return None
        remedy = Remedy("Add it to the predictors.", Change.COLUMN, (column.name,))
        text = f"The categories follow {column.name}."
        description = Description(standardised_size(tested), text, remedy, column.name, CAUTION)
        return self.lead_from(tested, design.variable.name, description)


class OmittedGroups(Cause):
    name = "omitted groups"
    covers = ("underdispersion",)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        for suspect in rows.suspect_columns(_omitted.Groups):
            if not _has_two_levels(suspect):
                yield _in_groups(self, rows, suspect)

    def describe(self, rows: Rows, found: Found) -> Description:
        column = found.extension.column
        assert column is not None
        size = float(_group_effects(rows.x - rows.fitted, column.values)[1].std())
        text = f"The groups of {column.name} differ, with a standard deviation of {number(size)}."
        words = "Add an effect for each, as in pm.Normal(name, 0, tau, shape=groups)[codes]."
        remedy = Remedy(words, Change.GROUPS, (column.name,))
        groups = _whole_column(rows, column.name).as_groups()
        bearing = Bearing(blocks=groups.values, shared=np.ones(rows.design.size))
        if len(groups.levels or ()) <= _MOST_FIXED_LEVELS:
            bearing = _adjusting_for(groups)
        return Description(size, text, remedy, column.name, CAUTION, bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        column = tested.about.column
        if not (design.is_nominal and tested.is_a(_omitted.Groups) and column):
            return None
        remedy = Remedy("Add an effect for each.", Change.GROUPS, (column.name,))
        text = f"The groups of {column.name} differ."
        description = Description(standardised_size(tested), text, remedy, column.name, CAUTION)
        return self.lead_from(tested, design.variable.name, description)

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        return None if column is None else along_column(recorder, design, column.as_groups())
