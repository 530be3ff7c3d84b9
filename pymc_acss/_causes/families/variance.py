"""The spread differs between rows in a way that the model does not allow for."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import CAUTION, Cause, Description, Extension, Found, Lead, score_gain
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.families.law import WITH_A_SPREAD, on_the_log_scale
from pymc_acss._causes.finding import LEAST_FACTOR, factor
from pymc_acss._causes.forms import COEFFICIENT_CHARGE, Term, basis_of, best_term
from pymc_acss._causes.rivals import for_values_from_zero
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import Working
from pymc_acss._design.bases import smooth_basis, spread_terms
from pymc_acss._design.design import Design, in_words
from pymc_acss._linalg import TINY, orthonormal, without
from pymc_acss._panels.along import along_column, along_fitted
from pymc_acss._panels.members import spreads_of_groups
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss._variables.laws import law_of
from pymc_acss.stats import _members, _spread

# Charges in log-likelihood. The fitted values cost more, so that a named column wins a tie.
_TERM_CHARGE = 0.8
_FITTED_CHARGE = 1.5
_FITTED_TERM_CHARGE = 1.2
_ALL_BUT_OUTERMOST = (0.05, 0.95)
_SPLINE_GAIN = 1.5  # in log-likelihood, beyond the charge for its coefficients
_LEAST_SIZE = 0.02  # beside the median, so that a residual of 0 has a log
_MOST_COLUMNS = 5  # in a formula for the spread, if no one of them is to blame
_MOST_CURVED = 10  # covariates along which a curve in the spread is tried


def _form_along(column: Column, residuals: Array) -> Term | None:
    """A line or a log for the log of the spread, or a spline if that adds much to them."""
    values = column.filled
    ones = np.ones((len(residuals), 1))
    sizes = np.abs(residuals - np.median(residuals))
    logs = np.log(sizes + _LEAST_SIZE * np.median(sizes) + TINY)
    plain = best_term(values, logs, orthonormal(ones), ones, (Form.LINE, Form.LOG))
    if plain is None:
        return None
    known = orthonormal(np.hstack([ones, basis_of(values, plain.form, plain.df)]))
    # The root of a size is nearly normal, where its log has a long tail.
    roots = np.sqrt(sizes * np.exp(without(known, logs) - logs))
    spline = best_term(values, roots, known, ones, (Form.SPLINE,))
    return spline if spline is not None and spline.gain > _SPLINE_GAIN else plain


def _scale_remedy(law_name: str, words: str, columns: tuple[str, ...] = ()) -> Remedy:
    """A law with no parameter for its spread gives way to one that has it."""
    laws = (WITH_A_SPREAD[law_name],) if law_name in WITH_A_SPREAD else ()
    words = f"Try pm.{laws[0]}. {words}" if laws else words
    return Remedy(words, Change.SCALE, columns, laws)


class UnequalVariance(Cause):
    name = "unequal variance"
    needs_scale = True
    is_of_law = True

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        for column, pvalue, charge, _ in rows.suspect_columns(_spread.Spread):
            terms = smooth_basis(column.filled, 2)
            yield Extension(self, charge, pvalue, column.name, scale=terms, column=column)
        tested = rows.best(_spread.Spread, _spread.ColumnSpread, _spread.OmittedSpread)
        if rows.design.is_binary or not tested:
            return
        ones = np.ones((len(rows.x), 1))
        columns = {column.name: column for column in rows.taken(rows.design.others)}
        columns = rows.covariates | columns
        rivals = 0.5 * np.log(max(len(columns), 1))
        for name, column in columns.items():
            terms = np.hstack([ones, spread_terms(column)])
            charge = _TERM_CHARGE * terms.shape[1] + rivals
            yield Extension(self, charge, tested.pvalue, name, scale=terms, column=column)
        residuals = rows.intervals.middle
        for name, column in list(rows.covariates.items())[:_MOST_CURVED]:
            term = _form_along(column, residuals) if column.levels is None else None
            if term is not None and term.form is Form.SPLINE:
                terms = np.hstack([ones, basis_of(column.filled, term.form, term.df)])
                charge = _TERM_CHARGE + COEFFICIENT_CHARGE * term.df + rivals
                yield Extension(self, charge, tested.pvalue, name, scale=terms, column=column)
        for degree in (1, 2) if np.ptp(rows.fitted) else ():
            terms = np.hstack([ones, smooth_basis(rows.fitted, degree)])
            charge = _FITTED_CHARGE + _FITTED_TERM_CHARGE * degree
            followed = rows.covariates.get(rows.fitted_name)
            yield Extension(
                self, charge, tested.pvalue, rows.fitted_name, scale=terms, column=followed
            )

    def promise(self, model: Working, extension: Extension, residuals: Array) -> float:
        assert extension.scale is not None
        sizes = np.abs(residuals) - np.abs(residuals).mean()
        return score_gain(model.scale_columns, extension.scale, sizes) - extension.charge

    def _remedy(self, rows: Rows, found: Found) -> Remedy:
        column = found.extension.column
        follows_the_mean = column is None or column.name in rows.covariates
        positive = on_the_log_scale(rows, found) if follows_the_mean else None
        if positive is not None:
            return positive
        scale = "dispersion" if rows.variable.discrete else "scale"
        if column is None:
            words = f"Let the {scale} depend on the covariates."
            names = tuple(rows.covariates)[:_MOST_COLUMNS]
            remedy = _scale_remedy(rows.law_name, words, names)
            return for_values_from_zero(rows) or (remedy if names else Remedy(words))
        remedy = _scale_remedy(rows.law_name, f"Let the {scale} depend on it.", (column.name,))
        if column.levels is not None:
            return replace(remedy, form=Form.LEVELS)
        term = _form_along(column, found.before.residuals)
        return remedy if term is None else replace(remedy, form=term.form, df=term.df)

    def describe(self, rows: Rows, found: Found) -> Description | None:
        where = found.extension.where
        change = found.after.log_scale - found.before.log_scale
        narrowest, widest = np.quantile(change, _ALL_BUT_OUTERMOST)
        # A small group may lie wholly among the outermost rows.
        size = float(np.exp(widest - narrowest if widest > narrowest else np.ptp(change)))
        if size < LEAST_FACTOR:
            return None
        text = (
            f"The spread changes with {where or 'the fitted value'}, by a factor of {factor(size)}."
        )
        is_in_the_model = not where or where in rows.covariates
        remedy = self._remedy(rows, found)
        return Description(size, text, remedy, where, "" if is_in_the_model else CAUTION)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        if not tested.is_a(_members.GroupVariances):
            return None
        effects = evidence.fit.effects[tested.about.variable]
        assert effects.members is not None
        sizes = np.maximum(effects.members.sum(axis=0), 1)
        squares = np.square(evidence.data.scores[0]) @ effects.members / sizes
        widest = int(((squares - squares.mean()) * np.sqrt(sizes)).argmax())
        size = float(np.sqrt(squares[widest] / np.median(squares[squares > 0])))
        if size < LEAST_FACTOR:
            return None
        label = in_words(effects.labels[widest])
        groups = evidence.name_of(effects.name).groups
        text = (
            f"The spread differs between the groups of {groups}: in {label} it is "
            f"{factor(size)} times the usual."
        )
        variable = evidence.design_of(tested).variable
        law = law_of(variable.rv)
        remedy = _scale_remedy(law.name if law else "", "Give each group a scale of its own.")
        panel = partial(spreads_of_groups, members=effects.members, title=f"Spread by {groups}")
        description = Description(
            size, text, replace(remedy, latent=effects.name), label, panel=panel
        )
        return self.lead_from(tested, variable.name, description)

    def mimics(self, evidence: Evidence, lead: Lead, surprise: float) -> bool:
        own = evidence.best(_spread.Spread, _spread.ColumnSpread, variable=lead.variable)
        return own is not None and own.surprise < surprise

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        if column is None:
            return along_fitted(recorder, design, of_sizes=True)
        return along_column(recorder, design, column, of_sizes=True)
