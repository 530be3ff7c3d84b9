"""Models whose fixed parts were made from the response, which a copy would not change."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._base import (
    THEN_A_POSTERIOR,
    WITH_A_POSTERIOR,
    Array,
    Concern,
    refusal,
)
from pymc_acss._variables.observed import Observed

# The search for a lag is kept cheap: a lag that holds for every row holds for the first ones.
_LAG_ROWS = 400
_LAG_SERIES = 10  # columns of a matrix, as in a vector autoregression
_LAG_LIMIT = 12  # the lags tried are shorter than this
_ROWS_A_LAG = 3  # and shorter than a third of the series, so that most rows are compared
_FEWEST_CHANGES = 15  # a series that changes less often is too plain to tell a lag from chance
_DISTINCT_SHARE = 0.8  # with more distinct values than this, chance cannot match half the rows

# True bounds must all but never be refused. So a pattern needs several bounds and long odds.
_FEWEST_OWN_BOUNDS = 3
_FEWEST_DISTINCT_ATTAINED = 8
_CHANCE_ALL_ATTAINED = 1e-7
_FEWEST_DISTINCT_IN_ORDER = 4
_CHANCE_IN_ORDER = 1e-6

# A warning needs less: a rank correlation that a shared covariate would seldom give.
_CLOSE_CORRELATION = 0.9
_FEWEST_DISTINCT_TO_CORRELATE = 20


def refuse_lags(variables: list[Observed], covariates: list[Array], x: Array) -> None:
    """Covariates that are the response of a few rows before."""
    for variable in variables:
        y = _in_place(variable, x)
        by_row = [a for a in covariates if y.ndim and a.ndim in (1, 2) and len(a) == len(y)]
        if not by_row:
            continue
        series = y.reshape(len(y), -1).T[:_LAG_SERIES]
        if any(_is_lag(a.reshape(len(y), -1), one) for a in by_row for one in series):
            raise refusal(
                f"Earlier values of {variable.name!r} serve as a fixed predictor, so a copy would "
                "not follow its own past. Write the model with pm.AR, or as a pm.CustomDist whose "
                "`dist` makes the series with pytensor.scan, and sample that model.",
                THEN_A_POSTERIOR,
            )


def _in_place(variable: Observed, x: Array) -> Array:
    """A variable's values in the user's shape, with NaN for those that are missing."""
    if variable.origin is None:
        return x[variable.span].reshape(variable.shape)
    whole = np.full(variable.whole_shape or (), np.nan)
    whole[tuple(variable.origin.T)] = x[variable.span]
    return whole


def _is_lag(columns: Array, y: Array) -> bool:
    """Whether one of the columns, (n, k), repeats `y` a few rows later."""
    y = y[:_LAG_ROWS]
    columns = columns[:_LAG_ROWS]
    known = ~np.isnan(y)
    if np.count_nonzero(np.diff(y[known])) < _FEWEST_CHANGES:
        return False
    lags = range(1, min(_LAG_LIMIT, known.sum() // _ROWS_A_LAG))
    matching_shares = [(columns[lag:] == y[:-lag, None])[known[:-lag]].mean(axis=0) for lag in lags]
    mostly_distinct = len(np.unique(y[known])) > _DISTINCT_SHARE * known.sum()
    return bool(np.max(matching_shares, initial=0) >= (0.5 if mostly_distinct else 1.0))


def refuse_outcome_bounds(
    variables: list[Observed], bounds: list[Array], x: Array, remedy: str = ""
) -> None:
    """Censoring bounds that were made from the response. `remedy` ends the message."""
    for name, own, y in _bounds_by_row(variables, bounds, x):
        if _only_where_attained(own, y) or _follow_outcome(own, y):
            raise refusal(
                f"The censoring bounds of {name!r} were made from the outcome: only censored rows "
                "have one, or the others' follow from their values. So the model does not say how "
                "a copy is censored. Give every row the time at which it would have been censored."
                + remedy,
                WITH_A_POSTERIOR,
            )


def bound_concerns(variables: list[Observed], bounds: list[Array], x: Array) -> list[Concern]:
    """A bound that is the outcome plus noise looks like one that shares a covariate with it."""
    continuous = [variable for variable in variables if not variable.discrete]
    for name, own, y in _bounds_by_row(continuous, bounds, x):
        if _correlate_closely(own, y):
            text = (
                f"The bounds of {name!r} follow its values closely, also where they were not "
                "reached. If they were made from the outcome, p is wrong."
            )
            return [Concern("outcome bounds", text)]
    return []


def _bounds_by_row(
    variables: list[Observed], bounds: list[Array], x: Array
) -> Iterator[tuple[str, Array, Array]]:
    """Each variable's name, bounds and values, where the bounds differ between rows."""
    for variable in variables:
        for bound in bounds:
            known = ~np.isnan(bound[variable.span])
            own = bound[variable.span][known]
            if (own != own[:1]).any():
                yield variable.name, own, x[variable.span][known]


def _unreached(bounds: Array, y: Array) -> tuple[Array, Array]:
    """The finite bounds of the rows that do not sit on theirs, and those rows' values."""
    rows = np.isfinite(bounds) & (bounds != y)
    return bounds[rows], y[rows]


def _only_where_attained(bounds: Array, y: Array) -> bool:
    """Whether rows have a bound of their own only where they sit on it."""
    attained = bounds == y
    others = np.unique(bounds[~attained])
    if others.size != 1:
        return False
    common = others[0]
    own = bounds[attained & (bounds != common)]
    if own.size < _FEWEST_OWN_BOUNDS:
        return False
    if not y.min() <= common <= y.max():
        return True
    # The common bound is reached too. How likely is it that each of the others would be?
    shares_below = np.searchsorted(np.sort(y), own, "right") / len(y)
    chances = 1 - shares_below if common > own.max() else shares_below
    is_unlikely = np.log(chances + 1 / len(y)).sum() < np.log(_CHANCE_ALL_ATTAINED)
    return len(np.unique(own)) >= _FEWEST_DISTINCT_ATTAINED and is_unlikely


def _follow_outcome(bounds: Array, y: Array) -> bool:
    """Whether the bounds that were not reached are a monotone function of the value."""
    bounds, y = _unreached(bounds, y)
    order = np.argsort(y)
    rises = np.diff(bounds[order])
    is_function = not rises[np.diff(y[order]) == 0].any()
    is_monotone = (rises >= 0).all() or (rises <= 0).all()
    if not (is_function and is_monotone):
        return False
    # The chance of this order among all that the bounds could have.
    repeats = np.unique(bounds, return_counts=True)[1]
    log_chance = scipy.special.gammaln(repeats + 1).sum() - scipy.special.gammaln(len(y) + 1)
    return len(repeats) >= _FEWEST_DISTINCT_IN_ORDER and log_chance < np.log(_CHANCE_IN_ORDER)


def _correlate_closely(bounds: Array, y: Array) -> bool:
    bounds, y = _unreached(bounds, y)
    if len(np.unique(bounds)) < _FEWEST_DISTINCT_TO_CORRELATE or not np.ptp(y):
        return False
    return np.corrcoef(scipy.stats.rankdata([bounds, y], axis=1))[0, 1] > _CLOSE_CORRELATION
