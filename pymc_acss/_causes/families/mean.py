"""The predictor lacks a term: a curve, a product or a covariate."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.bearing import Bearing, centred_curve
from pymc_acss._causes.cause import (
    CAUTION,
    Cause,
    Description,
    Extension,
    Found,
    Lead,
    score_gain,
    standardised_size,
)
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.finding import number
from pymc_acss._causes.forms import Term, basis_of, best_term
from pymc_acss._causes.rivals import for_positive_values
from pymc_acss._causes.rows import Rows, SuspectColumn
from pymc_acss._causes.working import Working
from pymc_acss._design.bases import FARTHEST, Pair, mean_terms, pairs_of, products, smooth_basis
from pymc_acss._design.design import Design
from pymc_acss._linalg import TINY, new_directions, standardised
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence, _mean, _omitted

_OF_THE_MEAN = (_mean.Trend, _mean.Curvature, _mean.Interaction, _mean.HosmerLemeshow)
_OF_CURVES = (_mean.Trend, _mean.Curvature, _mean.HosmerLemeshow)
_CUBIC = 3

# Charges in log-likelihood. Each choice among rivals also costs half the log of their number.
_POWER_CHARGE = 1.2  # for each power past the line
_SHARE_OF_DEPENDENCE = 0.5  # of its gain, for a curve to be named in its place
_STANDS_OUT = 10.0  # a net gain that slow dependence alone does not give a curve
_CLEARLY_MORE = 1.4  # as a ratio of gains
_LINK_CHARGE = 4.0  # for a curve in the fitted values, which fits a little of any other
_PRODUCT_CHARGE = 0.8  # for each product
_PAIR_CHARGE = 0.4
_BEND_CHARGE = 1.4  # for the bend and the step of a column that the model lacks
_LEVEL_CHARGE = 0.5
_SPLINE_CHARGE = 2.0  # for the choice of its size, and for a term that is harder to read
_LINK_SLACK = 0.25  # the share of a spline's gain that may be owed to a link

_SAME_COLUMN = 0.9999  # a correlation
_MOST_ROWS_OFF = 0.95  # a size leaves out the outermost rows
_MOST_SPLINES = 3  # columns in which one is tried: those in which a first one promises most
_FIRST_SPLINE = 8  # coefficients
_CURVES = (Form.SQUARE, Form.LOG, Form.SPLINE)
_NEW_TERMS = (Form.LINE, Form.SQUARE, Form.LOG)
_CURVE_WORDS = {
    Form.SQUARE: "Add its square.",
    Form.LOG: "Add its log.",
    Form.SPLINE: "Try a spline or a pm.gp.HSGP in it.",
}
_SHARPER = 0.3  # a square, product or slope with this share of a trend's surprise is named instead


def _shift(rows: Rows, found: Found) -> float:
    """How far the extension moves the mean, in the response's units."""
    extension = found.extension
    columns = extension.mean if extension.afterwards is None else extension.afterwards
    assert columns is not None
    basis = new_directions(found.before.mean_columns, columns)
    shift = rows.sd * (basis @ (basis.T @ ((rows.x - rows.fitted) / rows.sd)))
    return float(np.quantile(np.abs(rows.unit * shift), _MOST_ROWS_OFF))


def _off_by(size: float) -> str:
    return f"the model is off by up to {number(size)}."


def _form_along(rows: Rows, found: Found, forms: tuple[Form, ...]) -> Term | None:
    """The form of term that would mend the fault, which may be richer than what showed it."""
    values = rows.whole_column(found.extension.where).filled[rows.places]
    before = found.before
    best_among = partial(
        best_term, values, before.residuals * before.kept, before.mean_columns, rows.weights
    )
    best = best_among(forms)
    if best is None or best.form is not Form.SPLINE:
        return best
    plain = best_among(tuple(form for form in forms if form is not Form.SPLINE))
    if plain is None:
        return best
    # One step of least squares leaves out the bend of a link, which a spline then seems to mend.
    slack = _LINK_SLACK * best.gain if rows.variable.discrete else 0.0
    return plain if plain.gain + slack + _SPLINE_CHARGE > best.gain else best


def adjusting_for(column: Column) -> Bearing:
    """For a column that would join the predictor as it is, or as dummies."""
    if column.levels is None:
        terms = np.column_stack([column.filled, np.isnan(column.values)])
    else:
        terms = np.eye(len(column.levels))[column.values, 1:]
    return Bearing(standardised(terms), adjusts_for=column.name)


def _curve(values: Array, remedy: Remedy) -> Array:
    """The one that the remedy adds, or else a cubic."""
    may_be_taken = remedy.form is not Form.LOG or (values > 0).all()
    if remedy.form in _CURVES and may_be_taken:
        return centred_curve(values, basis_of(values, remedy.form, remedy.df))
    return centred_curve(values, standardised(values)[:, None] ** np.array([2, _CUBIC]))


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
        numeric = [column for column in rows.covariates.values() if column.levels is None]
        curved = [column for column in numeric if len(np.unique(column.filled)) > 2]
        tested = rows.best(*_OF_THE_MEAN)
        if tested:
            yield from self._powers(rows, curved, tested.pvalue)
        # A wiggle that no cubic follows shows as dependence, if the rows are in its column's order.
        suspects = [one for one in (tested, rows.best(_dependence.Autocorrelation)) if one]
        if suspects and curved:
            yield from self._splines(rows, curved, min(one.pvalue for one in suspects))
        yield from _along_given(self, rows, in_the_model=True)

    def _powers(self, rows: Rows, curved: list[Column], pvalue: float) -> Iterator[Extension]:
        for column in curved:
            values = standardised(column.filled).clip(-FARTHEST, FARTHEST)[:, None]
            for degree in (2, _CUBIC):
                charge = _POWER_CHARGE * (degree - 1) + 0.5 * np.log(len(curved))
                powers = rows.weights * values ** np.arange(1, degree + 1)
                yield Extension(self, charge, pvalue, column.name, powers)
        if np.ptp(rows.fitted):
            cubic = rows.weights * smooth_basis(rows.fitted, _CUBIC)
            yield Extension(self, _LINK_CHARGE, pvalue, rows.fitted_name, cubic)

    def _splines(self, rows: Rows, curved: list[Column], pvalue: float) -> Iterator[Extension]:
        known = rows.model().mean_columns
        residuals = rows.intervals.middle

        def promise(column: Column) -> float:
            return score_gain(known, smooth_basis(column.filled, _FIRST_SPLINE), residuals)

        best = sorted(curved, key=promise)[-_MOST_SPLINES:] if curved[_MOST_SPLINES:] else curved
        for column in best:
            term = best_term(column.filled, residuals, known, rows.weights, (Form.SPLINE,))
            if term is None or term.df <= _CUBIC:
                continue
            basis = rows.weights * basis_of(column.filled, term.form, term.df)
            added = new_directions(known, basis).shape[1]
            # Schwarz's charge, since a spline also fits much of any slow dependence.
            charge = 0.5 * (added * np.log(len(rows.x)) + np.log(len(curved)))
            yield Extension(self, charge, pvalue, column.name, basis, term=term)

    def promise(self, model: Working, extension: Extension, residuals: Array) -> float:
        """The score test cannot gain more than half of the rows, which is unfair to a spline."""
        assert extension.mean is not None
        share = 2 * score_gain(model.mean_columns, extension.mean, residuals) / len(residuals)
        return -0.5 * len(residuals) * np.log(max(1 - share, TINY)) - extension.charge

    def comes_before(self, found: Found, top: Found) -> bool:
        """A curve makes neighbours alike if its column's values are alike for them.

        It comes first if it then leaves no dependence, or if it stands out beside the dependence.
        """
        is_dependence = top.extension.cause.is_serial
        if not (is_dependence and found.net > _SHARE_OF_DEPENDENCE * top.net):
            return False
        both = found.after.extended(top.extension.mean).fitted()
        leaves_none = both.logp - found.after.logp < top.extension.charge
        return leaves_none or both.logp - top.after.logp - found.extension.charge > _STANDS_OUT

    def _remedy(self, rows: Rows, found: Found) -> Remedy:
        where = found.extension.where
        if rows.law_name == "Normal":
            # A curve in a named column is the plainer change, so logs must gain clearly more.
            positive = for_positive_values(rows, (_CLEARLY_MORE if where else 1) * found.gain)
            if positive is not None:
                return positive
        if not where:
            return self._in_some_column(rows, found)
        term = _form_along(rows, found, _CURVES)
        if term is None:
            return Remedy("Try another link, or a product with another covariate.")
        return Remedy(_CURVE_WORDS[term.form], Change.CURVE, (where,), form=term.form, df=term.df)

    def _in_some_column(self, rows: Rows, found: Found) -> Remedy:
        """For a curve in the fitted values: the curve in one covariate that gains most."""
        terms = {}
        for name, column in rows.covariates.items():
            along = replace(found, extension=replace(found.extension, where=name))
            term = _form_along(rows, along, _CURVES) if column.levels is None else None
            if term is not None and term.gain > _SHARPER * found.gain:
                terms[name] = term
        if not terms:
            return Remedy("Try another link, or products of the covariates.")
        name = max(terms, key=lambda name: terms[name].gain)
        form, df, _ = terms[name]
        words = f"Try another link, or a curve in {name}."
        return Remedy(words, Change.CURVE, (name,), form=form, df=df)

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        size = _shift(rows, found)
        text = f"The mean is curved in {where or 'the fitted value'}: {_off_by(size)}"
        remedy = self._remedy(rows, found)
        name = remedy.columns[0] if remedy.change is Change.CURVE else where
        along = rows.whole_column(name).filled if name else rows.evidence.fitted[rows.design.span]
        return Description(size, text, remedy, where, bearing=Bearing(_curve(along, remedy)))

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        if not (design.is_nominal and tested.is_a(_mean.Curvature, _mean.Trend)):
            return None
        size = standardised_size(tested)
        if tested.is_a(_mean.Curvature) and design.own:
            where = _strongest_product(evidence, design, [(c, c) for c in design.own])[0].name
            remedy = Remedy("Add its square.", Change.CURVE, (where,), form=Form.SQUARE)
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
        return not lead.description.where and (own is None or _SHARPER * own.surprise < surprise)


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
        for pair in pairs_of(rows.basic):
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


def has_two_levels(column: Column) -> bool:
    """Such a factor is a covariate like any other."""
    return len(column.levels or ()) <= 2


def with_dummies(cause: Cause, rows: Rows, suspect: SuspectColumn) -> Extension:
    column = suspect.column
    dummies = rows.weights * np.eye(len(column.levels or ()))[column.values]
    charge = suspect.charge + _LEVEL_CHARGE
    return Extension(
        cause,
        charge,
        suspect.pvalue,
        column.name,
        dummies,
        column=column,
        surprise=suspect.surprise,
    )


class OmittedCovariate(Cause):
    name = "omitted covariate"

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        yield from _along_given(self, rows, in_the_model=False)
        for suspect in rows.suspect_columns(_omitted.Groups):
            if has_two_levels(suspect.column):
                yield with_dummies(self, rows, suspect)

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        size = _shift(rows, found)
        is_in_part = any(column.name == where for column in rows.design.used)
        how = "has only in part" if is_in_part else "leaves out"
        text = f"The residuals follow {where}, which the model {how}: {_off_by(size)}"
        is_numeric = rows.whole_column(where).levels is None
        term = _form_along(rows, found, _NEW_TERMS) if is_numeric else None
        form = Form.LINE if term is None else term.form
        what = {Form.LINE: "it", Form.SQUARE: "it and its square", Form.LOG: "its log"}[form]
        remedy = Remedy(f"Add {what} to the predictor.", Change.COLUMN, (where,), form=form)
        column = rows.whole_column(where)
        bearing = adjusting_for(column)
        if remedy.form in _CURVES:
            assert bearing.terms is not None
            terms = np.hstack([bearing.terms, _curve(column.filled, remedy)])
            bearing = replace(bearing, terms=terms)
        return Description(size, text, remedy, where, CAUTION, bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        column = tested.about.column
        if not (design.is_nominal and tested.is_a(_omitted.Omitted, _omitted.Groups) and column):
            return None
        if not has_two_levels(column):
            return None
        remedy = Remedy("Add it to the predictors.", Change.COLUMN, (column.name,))
        text = f"The categories follow {column.name}."
        description = Description(standardised_size(tested), text, remedy, column.name, CAUTION)
        return self.lead_from(tested, design.variable.name, description)
