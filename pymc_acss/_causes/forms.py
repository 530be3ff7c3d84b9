"""Which form a new term should take in its column: a line, a log, a square or a spline."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Form
from pymc_acss._base import Array
from pymc_acss._linalg import TINY, new_directions, orthonormal, standardised, without

_CUBIC = 3
_SPLINE_SIZES = (3, 4, 6, 8, 11, 15, 20)  # coefficients
_ROWS_A_COEFFICIENT = 6
_WIDE_RANGE = 4  # the ratio of its ends from which a column's log differs much from a square
_MOST_ROWS = 4000  # are enough to choose by
# In log-likelihood, for each coefficient: between Akaike's and Schwarz's.
COEFFICIENT_CHARGE = 1.5


class Term(NamedTuple):
    form: Form
    df: int
    gain: float  # net of its charge


def spline_basis(values: Array, df: int) -> Array:
    """Cubic B-splines with knots at quantiles and no constant, as Bambi's `bs` makes them."""
    inner = np.quantile(values, np.linspace(0, 1, df - 1)[1:-1])
    knots = np.concatenate([[values.min()] * (_CUBIC + 1), inner, [values.max()] * (_CUBIC + 1)])
    inside = np.minimum(values, np.nextafter(values.max(), -np.inf))
    return scipy.interpolate.BSpline.design_matrix(inside, knots, _CUBIC).toarray()[:, 1:]


def basis_of(values: Array, form: Form, df: int = 0) -> Array:
    """A log or a square comes with the line, unless `df` is 1."""
    line = standardised(values)[:, None]
    if form is Form.SPLINE:
        return spline_basis(values, df)
    if form is Form.LINE:
        return line
    bend = standardised(np.log(values))[:, None] if form is Form.LOG else line**2
    return bend if df == 1 else np.hstack([line, bend])


def _spline_sizes(values: Array) -> Iterator[int]:
    """Those whose knots all differ, so that no function of the basis is zero."""
    most = min(len(np.unique(values)) - 1, len(values) // _ROWS_A_COEFFICIENT)
    for df in _SPLINE_SIZES:
        if df <= most and np.diff(np.quantile(values, np.linspace(0, 1, df - 1))).all():
            yield df


def _candidates(values: Array, forms: tuple[Form, ...], is_new: bool) -> Iterator[tuple[Form, int]]:
    is_curved = len(np.unique(values)) > 2
    if Form.LINE in forms:
        yield Form.LINE, 1
    if Form.SQUARE in forms and is_curved:
        yield Form.SQUARE, 2
    if Form.LOG in forms and is_curved and 0 < _WIDE_RANGE * values.min() < values.max():
        yield Form.LOG, 1 if is_new else 2
    if Form.SPLINE in forms:
        yield from ((Form.SPLINE, df) for df in _spline_sizes(values))


def best_term(
    values: Array, residuals: Array, known: Array, weights: Array, forms: tuple[Form, ...]
) -> Term | None:
    """The form that explains most of the residuals for its size, by least squares.

    `known` is an orthonormal basis for what is fitted already, and `weights` is a column that
    multiplies each term. None if no form adds anything.
    """
    rows = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS])
    if len(rows) < len(values):
        known = orthonormal(known[rows])
    left = without(known, residuals[rows])
    is_new = Form.LINE in forms
    terms = []
    possible = set(_candidates(values, forms, is_new))
    for form, df in filter(possible.__contains__, _candidates(values[rows], forms, is_new)):
        added = new_directions(known, weights[rows] * basis_of(values[rows], form, df))
        if not added.size:
            continue
        share = np.square(left @ added).sum() / max(left @ left, TINY)
        gain = -0.5 * len(rows) * np.log(max(1 - share, TINY))
        terms.append(Term(form, df, gain - COEFFICIENT_CHARGE * added.shape[1]))
    return max(terms, key=lambda term: term.gain, default=None)
