"""The spread differs between rows in a way that the model does not allow for."""

from collections.abc import Iterator

import numpy as np

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import CAUTION, Cause, Description, Extension, Found, Lead, score_gain
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import Working
from pymc_acss._design.bases import smooth_basis, spread_terms
from pymc_acss._design.design import Design, in_words
from pymc_acss._panels.along import along_column, along_fitted
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _members, _spread

# Charges in log-likelihood. The fitted values cost more, so that a named column wins a tie.
_TERM_CHARGE = 0.8
_FITTED_CHARGE = 1.5
_FITTED_TERM_CHARGE = 1.2
_ALL_BUT_OUTERMOST = (0.05, 0.95)


class UnequalVariance(Cause):
    name = "unequal variance"
    needs_scale = True

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        for column, pvalue, charge, _ in rows.suspect_columns(_spread.Spread):
            yield Extension(self, charge, pvalue, column.name, scale=smooth_basis(column.filled, 2))
        tested = rows.best(_spread.Spread, _spread.ColumnSpread, _spread.OmittedSpread)
        if rows.design.is_binary or not tested:
            return
        ones = np.ones((len(rows.x), 1))
        by_name: dict[str, list[Column]] = {}
        for column in rows.own + rows.taken(rows.design.others):
            by_name.setdefault(column.name, []).append(column)
        for name, columns in by_name.items():
            terms = np.hstack([ones, *map(spread_terms, columns)])
            charge = _TERM_CHARGE * terms.shape[1] + 0.5 * np.log(len(by_name))
            yield Extension(self, charge, tested.pvalue, name, scale=terms)
        for degree in (1, 2) if np.ptp(rows.fitted) else ():
            terms = np.hstack([ones, smooth_basis(rows.fitted, degree)])
            charge = _FITTED_CHARGE + _FITTED_TERM_CHARGE * degree
            yield Extension(self, charge, tested.pvalue, rows.fitted_name, scale=terms)

    def promise(self, model: Working, extension: Extension, residuals: Array) -> float:
        assert extension.scale is not None
        sizes = np.abs(residuals) - np.abs(residuals).mean()
        return score_gain(model.scale_columns, extension.scale, sizes) - extension.charge

    def describe(self, rows: Rows, found: Found) -> Description:
        where = found.extension.where
        narrowest, widest = np.quantile(found.after.log_scale, _ALL_BUT_OUTERMOST)
        size = float(np.exp(widest - narrowest))
        text = (
            f"The spread changes with {where or 'the fitted value'}, by a factor of {number(size)}."
        )
        if where or rows.variable.discrete:
            scale = "dispersion" if rows.variable.discrete else "scale"
            words = f"Let the {scale} depend on it, as in pm.math.exp(a + b * x)."
            remedy = Remedy(words, Change.SCALE, (where,) if where else ())
        else:
            words = "Try pm.LogNormal or pm.Gamma, or let the scale follow the mean."
            remedy = Remedy(words, Change.LAW)
        is_in_the_model = not where or any(column.name == where for column in rows.own)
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
        label = in_words(effects.labels[widest])
        text = (
            f"The spread differs between the groups of {effects.name}: in {label} it is "
            f"{number(size)} times the usual."
        )
        remedy = Remedy("Give each group a scale of its own.", Change.SCALE, (effects.name,))
        variable = evidence.design_of(tested).variable.name
        return self.lead_from(tested, variable, Description(size, text, remedy, label))

    def panel(self, recorder: Recorder, design: Design, column: Column | None) -> View | None:
        if column is None:
            return along_fitted(recorder, design, of_sizes=True)
        return along_column(recorder, design, column, of_sizes=True)
