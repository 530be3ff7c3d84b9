"""Models whose fixed parts were made from the response, which a copy would not change."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._base import WITH_A_POSTERIOR, Array, Concern, UnsupportedModelError
from pymc_acss._variables.observed import Observed

_LAGS, _ROWS = 12, 400


def _is_lag(columns: Array, y: Array) -> bool:
    """Whether some column repeats `y` a few rows later."""
    y, columns = y[:_ROWS, None], columns[:_ROWS]
    distinct = len(np.unique(y)) > 0.8 * len(y)
    if np.count_nonzero(np.diff(y[:, 0])) < 15:
        return False  # too plain to tell a lag from chance
    shares = [(columns[lag:] == y[:-lag]).mean(axis=0) for lag in range(1, min(_LAGS, len(y) // 3))]
    return bool(np.max(shares, initial=0) >= (0.5 if distinct else 1.0))


def _only_where_attained(bounds: Array, y: Array) -> bool:
    """Whether rows have a bound of their own only where they sit on it."""
    on = bounds == y
    rest = np.unique(bounds[~on])
    if rest.size != 1 or (own := bounds[on & (bounds != rest[0])]).size < 3:
        return False
    if not y.min() <= rest[0] <= y.max():
        return True
    # The common bound is reached too. How likely is it that each of the others would be?
    shares = np.searchsorted(np.sort(y), own, "right") / len(y)
    chances = 1 - shares if rest[0] > own.max() else shares
    return len(np.unique(own)) >= 8 and np.log(chances + 1 / len(y)).sum() < np.log(1e-7)


def _free_pairs(bounds: Array, y: Array) -> tuple[Array, Array]:
    """The finite bounds of the rows that do not sit on theirs, and those rows' values."""
    free = np.isfinite(bounds) & (bounds != y)
    return bounds[free], y[free]


def _follows_outcome(bounds: Array, y: Array) -> bool:
    """Whether the bounds that were not reached are a monotone function of the value."""
    bounds, y = _free_pairs(bounds, y)
    order = np.argsort(y)
    rises, tied = np.diff(bounds[order]), np.diff(y[order]) == 0
    if rises[tied].any() or not ((rises >= 0).all() or (rises <= 0).all()):
        return False
    # The chance of this order among all that the bounds could have.
    repeats = np.unique(bounds, return_counts=True)[1]
    chance = scipy.special.gammaln(repeats + 1).sum() - scipy.special.gammaln(len(y) + 1)
    return len(repeats) >= 4 and chance < np.log(1e-6)


def is_outcome(bounds: Array, y: Array) -> bool:
    return _only_where_attained(bounds, y) or _follows_outcome(bounds, y)


def refuse_lags(variables: list[Observed], covariates: list[Array], x: Array) -> None:
    for variable in (v for v in variables if v.kept is None and len(v.shape) == 1):
        y = x[variable.span]
        columns = [
            a.reshape(len(y), -1) for a in covariates if a.ndim in (1, 2) and len(a) == len(y)
        ]
        if any(_is_lag(a, y) for a in columns):
            raise UnsupportedModelError(
                f"Earlier values of {variable.name!r} serve as a fixed predictor, so a copy would "
                "not follow its own past. Write the model with pm.AR, or as a pm.CustomDist whose "
                "`dist` makes the series with pytensor.scan, and pass its posterior as `idata`."
            )


def _own_bounds(
    variables: list[Observed], bounds: list[Array], x: Array
) -> Iterator[tuple[str, Array, Array]]:
    """Each variable's name, bounds and values, where the bounds differ between rows."""
    for variable in variables:
        for own in (b[variable.span] for b in bounds):
            if not np.isnan(own).any() and (own != own[0]).any():
                yield variable.name, own, x[variable.span]


def refuse_outcome_bounds(
    variables: list[Observed], bounds: list[Array], x: Array, remedy: str = WITH_A_POSTERIOR
) -> None:
    for name, own, y in _own_bounds(variables, bounds, x):
        if is_outcome(own, y):
            raise UnsupportedModelError(
                f"The censoring bounds of {name!r} were made from the outcome: only censored rows "
                "have one, or the others' follow from their values. So the model does not say how "
                "a copy is censored. Give every row the time at which it would have been censored."
                + remedy
            )


def bound_concerns(variables: list[Observed], bounds: list[Array], x: Array) -> list[Concern]:
    """A bound that is the outcome plus noise looks like one that shares a covariate with it."""
    for name, own, y in _own_bounds([v for v in variables if not v.discrete], bounds, x):
        free, values = _free_pairs(own, y)
        varied = len(np.unique(free)) >= 20 and np.ptp(values)
        if varied and np.corrcoef(scipy.stats.rankdata([free, values], axis=1))[0, 1] > 0.9:
            return [
                Concern(
                    "outcome bounds",
                    f"The bounds of {name!r} follow its values closely, also where they were not "
                    "reached. If they were made from the outcome, p is wrong.",
                )
            ]
    return []
