"""There are too many zeros, or they fall in the wrong rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Form, Remedy
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import Cause, Description, Extension, Found
from pymc_acss._causes.finding import number, this_model
from pymc_acss._causes.forms import COEFFICIENT_CHARGE, basis_of, best_term
from pymc_acss._causes.parts import ZeroRows
from pymc_acss._causes.rivals import trying
from pymc_acss._causes.rows import MOST_DUMMIES, Rows
from pymc_acss._causes.working import ZEROS
from pymc_acss._panels.shares import share_of_zeros
from pymc_acss.stats import _parts, _shape

_CHARGE = 1.0  # in log-likelihood, for one parameter
_PLAIN_EXCESS = 1.0  # in sds of the copies' number of zeros: the total alone then shows the fault
_UNLIKELY = (0.01, 0.02, 0.05, 0.1, 0.2)  # chances of a zero, below which zeros are counted
_RARE = 0.05  # the chance of so many there, if it is to be told
_ALL_BUT_OUTERMOST = (0.05, 0.95)
_FORMS = (Form.LINE, Form.LOG, Form.SPLINE)
_INFLATED = ("Poisson", "NegativeBinomial", "Binomial")


def _in_all(rows: Rows) -> tuple[float, str] | None:
    """The excess of zeros, and a sentence on it, if their total shows it."""
    tested = rows.best(_shape.ExcessZeros)
    if tested is None:
        return None
    seen = tested.raw[0]
    usual = tested.raw[1:].mean()
    if seen - usual < max(_PLAIN_EXCESS * tested.raw[1:].std(), 1):
        return None
    model = this_model(rows.variable)
    return seen - usual, f"There are {seen:,.0f} zeros, where {model} expects {number(usual)}."


def _in_unlikely_rows(rows: Rows) -> tuple[float, str] | None:
    """The excess where the model all but rules zeros out, and a sentence on it."""
    is_zero = rows.x == 0
    if rows.evidence.data.logp_at(rows.evidence.data.x) is None or not rows.design.means_differ:
        return None
    chances = _parts.chance_of_zero(rows.evidence.data, rows.design)[0][rows.places]
    counts = [
        (is_zero[chances < cut].sum(), chances[chances < cut].sum(), cut) for cut in _UNLIKELY
    ]
    seen, usual, cut = min(counts, key=lambda one: scipy.stats.poisson.sf(one[0] - 1, one[1]))
    if scipy.stats.poisson.sf(seen - 1, usual) > _RARE:
        return None
    how_many = "is 1 zero" if seen == 1 else f"are {seen:,} zeros"
    return seen - usual, (
        f"In the rows where a zero has a chance under {cut:.0%}, there {how_many}, and "
        f"{this_model(rows.variable)} expects {number(usual)}."
    )


class ZeroInflation(Cause):
    name = "zero inflation"
    covers = ("skewness", "heavy tails", "underdispersion", "mixture")
    is_of_law = True

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        # A few zeros in rows with a high mean hardly add to the total, and show as a long tail.
        tested = rows.best(_shape.ExcessZeros) or rows.best(_shape.Skewness, _shape.Outliers)
        if tested and rows.design.is_counts and (_in_all(rows) or _in_unlikely_rows(rows)):
            yield Extension(self, _CHARGE, tested.pvalue, shape=ZEROS)

    def describe(self, rows: Rows, found: Found) -> Description:
        excess = _in_all(rows) or _in_unlikely_rows(rows)
        assert excess is not None
        remedy = Remedy("Try a pm.Mixture with pm.DiracDelta.dist(0).", Change.LAW)
        if rows.law_name in _INFLATED:
            hurdle = [] if rows.law_name == "Binomial" else [f"Hurdle{rows.law_name}"]
            remedy = trying(f"ZeroInflated{rows.law_name}", *hurdle)
        panel = partial(share_of_zeros, design=rows.design) if rows.design.means_differ else None
        return Description(*excess, remedy, panel=panel)


class ChanceOfZero(Cause):
    """In a hurdle or zero-inflated model, it follows a covariate."""

    name = "zero inflation"

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(_parts.ZeroPart)
        if not (tested and isinstance(rows, ZeroRows)):
            return
        columns = {column.name: column for column in rows.taken(rows.design.others)}
        columns |= rows.covariates
        known = rows.model().mean_columns
        for name, column in columns.items():
            term = None
            if column.levels is None:
                term = best_term(column.filled, rows.intervals.middle, known, rows.weights, _FORMS)
            if term is not None:
                basis = basis_of(column.filled, term.form, term.df)
            elif 1 < len(column.levels or ()) <= MOST_DUMMIES:
                basis = np.eye(len(column.levels or ()))[column.values, 1:]
            else:
                continue
            charge = COEFFICIENT_CHARGE * basis.shape[1] + 0.5 * np.log(len(columns))
            yield Extension(self, charge, tested.pvalue, name, basis, column=column, term=term)

    def describe(self, rows: Rows, found: Found) -> Description:
        assert isinstance(rows, ZeroRows)
        extension = found.extension
        where = extension.where
        chances = scipy.special.ndtr(scipy.special.ndtri(rows.chances) - found.after.mean)
        low, high = np.quantile(chances - rows.chances, _ALL_BUT_OUTERMOST)
        size = float(max(-low, high))
        text = (
            f"The chance of a zero changes with {where}: the model is off by up to "
            f"{number(100 * size)} percentage points."
        )
        form, df, _ = extension.term or (Form.LEVELS, 0, 0)
        words = "Let psi depend on it."
        remedy = Remedy(words, Change.COLUMN, (where,), form=form, df=df, is_of_zeros=True)
        panel = partial(share_of_zeros, design=rows.design, column=rows.whole_column(where))
        bearing = Bearing(unknown=f"the chance of a zero changes with {where}")
        return Description(size, text, remedy, where, bearing=bearing, panel=panel)
