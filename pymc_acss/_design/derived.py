"""Columns that were made from the response. As covariates, they would reject any model."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_acss._base import Array
from pymc_acss._linalg import TINY
from pymc_acss._variables.frame import Column

_A_FUNCTION = "a function of the response"
_DECIDES = "the response is a function of it"
_MOST_ROWS = 1000  # are enough to show an exact relation
_MOST_PARTNERS = 200  # columns that are tried in combination with the response
_MOST_TURNS = 6  # of a function of the response, such as a square or a sine
_LAGS = (1, 2, 3)
_WIDEST_WINDOW = 30  # rows on each side: a month of days
_ROWS_A_LAG = 6  # so that a window's weights are far fewer than the rows that show them
_MOST_ROWS_FOR_WINDOWS = 250
_STORED = 1e-6  # the relative precision of a column that went through float32 or a text file
_EXACT = 1e-12

# Minus the log of the chance that an unrelated column shows the pattern.
_SURE = 18.0  # for the many patterns that are tried on every column
_SURE_IF_MISSING = 8.0  # for where a column is missing, which is one pattern
_SURE_IF_MONOTONE = 4.0  # for the likeliest pattern, which small data must show too

_COST_OF_A_TURN = 1.5  # times the log of the rows: a turn may fall anywhere
_ROWS_A_LEVEL = 4  # with more, values that are constant within levels are no accident
_FEW_LEVELS = 10  # of a status, or of a response that was cut from a column
_SPARE_ROWS = 5  # an identity needs this many more rows than columns
_IDENTITY_ERROR = 1e-5  # what an exact linear identity leaves, of a response of length 1
_IDENTITY_PART = 1e-3  # the least weight of a column that takes part in it
_FEW_STEPS = 0.1  # the share of steps against the rest that the sieve lets through


class Outcome(NamedTuple):
    """All that was recorded of one variable. Each array has NaN where it says nothing."""

    y: Array
    bounds: list[Array]  # the values at which it is cut off
    ends: list[Array]  # those between which it is known to lie

    def take(self, rows: Array) -> "Outcome":
        bounds = [bound[rows] for bound in self.bounds]
        return Outcome(self.y[rows], bounds, [end[rows] for end in self.ends])


def _arrangements(values: Array) -> float:
    """The log of the number of distinct orders of these values."""
    counts = np.unique(values, return_counts=True)[1]
    return float(scipy.special.gammaln(len(values) + 1) - scipy.special.gammaln(counts + 1).sum())


def is_function(values: Array, of: Array, turns: int = 0, sure: float = _SURE) -> bool:
    """Whether the values follow from the others, and surely not by chance.

    The function may change direction `turns` times. If it may turn at all, and `of` has few
    levels, it may be any function of them. `sure` is minus the log of the chance that is allowed.
    """
    known = ~np.isnan(of) & ~np.isnan(values)
    if known.sum() <= 2:
        return False
    order = np.argsort(of[known], kind="stable")
    of = of[known][order]
    values = values[known][order]
    steps = np.diff(values)
    moves = np.abs(steps) > _STORED * np.minimum(np.abs(values[1:]), np.ptp(values))
    tied = (of[1:] == of[:-1]) | (np.abs(np.diff(of)) < _EXACT * np.abs(of[1:]))
    if not moves.any() or (moves & tied).any():
        return False
    surprise = min(_arrangements(values), _arrangements(of))
    has_few_levels = _ROWS_A_LEVEL * (np.count_nonzero(~tied) + 1) < len(of)
    if turns and has_few_levels:
        return surprise > sure
    turned = np.count_nonzero(np.diff(np.sign(steps[moves])))
    return bool(turned <= turns and surprise - _COST_OF_A_TURN * turned * np.log(len(of)) > sure)


def _is_group_mean(values: Array, y: Array) -> bool:
    """Whether each value is the mean or the sum of the response over the rows that share it."""
    levels, codes = np.unique(values, return_inverse=True)
    known = ~np.isnan(y)
    sums = np.bincount(codes[known], y[known], len(levels))
    counts = np.bincount(codes[known], minlength=len(levels))
    return any(np.allclose(levels, made, _STORED, 0) for made in (sums, sums / counts))


def _is_moving_sum(values: Array, y: Array) -> bool:
    """Whether it is exactly a weighted sum of the response in nearby rows, as a rolling mean is."""
    count = min(len(y), _MOST_ROWS_FOR_WINDOWS)
    reach = min(_WIDEST_WINDOW, count // _ROWS_A_LAG)
    windows = np.lib.stride_tricks.sliding_window_view(y[:count], 2 * reach + 1)
    return bool(_in_a_linear_identity(values[reach : count - reach], windows).any())


def _is_from_other_rows(values: Array, y: Array) -> bool:
    """Whether it is a lag, a lead, a running sum or a difference of the response."""
    return (
        any(is_function(values[lag:], y[:-lag]) for lag in _LAGS)
        or is_function(values[:-1], y[1:])
        or is_function(np.diff(values), y[1:])
        or is_function(values[1:], np.diff(y))
    )


def _is_from_response_alone(values: Array, y: Array) -> bool:
    return (
        is_function(values, y, sure=_SURE_IF_MONOTONE)
        or is_function(values, y, _MOST_TURNS)
        or _is_group_mean(values, y)
        or _is_from_other_rows(values, y)
        or _is_moving_sum(values, y)
        or is_function(np.isnan(values) * 1.0, y, sure=_SURE_IF_MISSING)
    )


def _is_bound(values: Array, bound: Array) -> bool:
    finite = np.isfinite(bound)
    return bool(
        finite.any() and np.ptp(bound[finite]) and np.allclose(values[finite], bound[finite])
    )


def _has_few_levels(values: Array) -> bool:
    return len(pd.unique(values)) <= _FEW_LEVELS


def _decides(column: Column, made: Array) -> bool:
    """Whether these few values were made from it: by its levels, or by cutting it into bands."""
    values = column.values.astype(float)
    if not _has_few_levels(made):
        return False
    if _has_few_levels(values):
        return is_function(made, values, _FEW_LEVELS, _SURE_IF_MISSING)
    return column.levels is None and is_function(made, values)


def _part_of_outcome(column: Column, outcome: Outcome) -> str | None:
    """Which part of the record of the outcome a column is, if any."""
    values = column.values.astype(float)
    y = outcome.y
    if np.allclose(values, y, _STORED, 0, equal_nan=True):
        return "the response"
    if any(_is_bound(values, end) for end in outcome.ends):
        return "an end of the response's interval"
    flags = [np.where(np.isnan(y), np.nan, y == bound) for bound in outcome.bounds]
    flags += [np.where(np.isnan(end), np.nan, np.isinf(end)) for end in outcome.ends]
    for flag in flags:
        is_status = _has_few_levels(values) and _decides(column, flag)
        is_set_by_it = is_function(np.isnan(values) * 1.0, flag, sure=_SURE_IF_MISSING)
        if is_status or is_set_by_it or is_function(values, flag, sure=0):
            return "the event flag"
    if any(_is_bound(values, bound) for bound in outcome.bounds):
        return "a censoring bound"
    return None


def _from_one_record(column: Column, outcome: Outcome, is_time: bool) -> str | None:
    """Any series that only grows is a function of its time, so a time is held to more."""
    part = _part_of_outcome(column, outcome)
    if part is not None:
        return part
    values = column.values.astype(float)
    if is_time:
        return _A_FUNCTION if is_function(np.diff(values), outcome.y[1:]) else None
    records = [np.where(np.isfinite(one), one, np.nan) for one in (outcome.y, *outcome.ends)]
    if any(_is_from_response_alone(values, record) for record in records):
        return _A_FUNCTION
    return _DECIDES if _decides(column, outcome.y) else None


def _combinations(y: Array, other: Array) -> Iterator[Array]:
    """What people compute from a response and one more column: gains, rates, shares, indices."""
    yield from (y - other, y + other, y * other)
    yield from (y / other, (y + 1) / other, (y + 0.5) / other, y / (y + other))
    yield from (y / other**2, y / np.sqrt(other))


def _made_with(columns: list[Column], y: Array, partners: list[Array]) -> Iterator[Column]:
    """The columns that follow from the response together with one of the partners."""
    table = np.column_stack([np.zeros((len(y), 0)), *(column.filled for column in columns)])
    for partner in partners[:_MOST_PARTNERS]:
        for made in _combinations(y, partner):
            # A quick sieve first: in the order of a function's argument, few steps go one way.
            order = np.argsort(made)[: np.count_nonzero(~np.isnan(made))]
            steps = np.diff(table[order], axis=0)
            against = np.minimum((steps > 0).sum(axis=0), (steps < 0).sum(axis=0))
            undefined = np.isnan(made) & ~np.isnan(y)
            for place in np.flatnonzero(against < _FEW_STEPS * len(y)):
                values = columns[place].values.astype(float)
                if np.nan_to_num(values[undefined]).any():
                    continue  # it has values where the combination has none
                if is_function(values, made) and not is_function(values, partner, _MOST_TURNS, 0):
                    yield columns[place]


def _in_a_linear_identity(y: Array, table: Array) -> Array:
    """Which columns take part, if y is exactly a linear function of them."""
    known = np.isfinite(y) & np.isfinite(table).all(axis=1)
    none = np.zeros(table.shape[1], dtype=bool)
    if known.sum() <= table.shape[1] + _SPARE_ROWS or not np.ptp(y[known]):
        return none
    centred = table[known] - table[known].mean(axis=0)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), TINY)
    wanted = y[known] - y[known].mean()
    wanted /= np.linalg.norm(wanted)
    weights = np.linalg.lstsq(unit, wanted)[0]
    is_exact = np.linalg.norm(wanted - unit @ weights) < _IDENTITY_ERROR
    return np.abs(weights) > _IDENTITY_PART if is_exact else none


def _in_an_identity(y: Array, table: Array) -> Array:
    """The same for a sum or a product."""
    positive = (table >= 0).all(axis=0)
    parts = _in_a_linear_identity(y, table)
    parts[positive] |= _in_a_linear_identity(np.log(y), np.log(table[:, positive]))
    return parts


def _from_several(
    columns: list[Column], y: Array, known: list[Array], times: Collection[str]
) -> list[str]:
    """The names of the columns that follow from the response together with other columns."""
    numeric = [column for column in columns if column.levels is None]
    partners = [column.values for column in numeric] + known
    untimed = [column for column in columns if column.name not in times]
    found = [column.name for column in _made_with(untimed, y, partners)]
    if numeric:
        takes_part = _in_an_identity(y, np.column_stack(partners))[: len(numeric)]
        found += [numeric[place].name for place in np.flatnonzero(takes_part)]
    return found


def derived_columns(
    columns: list[Column],
    outcome: Outcome,
    known: list[Array],
    used: Collection[str],
    times: Collection[str],
) -> dict[str, str]:
    """The reason for each column that owes its values to the response.

    Parameters
    ----------
    known
        The model's own fixed columns, such as an exposure.
    used
        The names of the model's covariates. They may take part in an identity with the response,
        and are still no function of it.
    times
        The names of the columns that hold dates, years or other times.
    """
    reasons = {c.name: _from_one_record(c, outcome, c.name in times) for c in columns}
    found = {name: why for name, why in reasons.items() if why is not None}
    rows = np.sort(np.random.default_rng(0).permutation(len(outcome.y))[:_MOST_ROWS])
    rest = [column.take(rows) for column in columns if column.name not in found]
    some = outcome.take(rows)
    partners = [values[rows] * 1.0 for values in known] + some.ends[1:]
    record = some.ends[0] if some.ends else some.y
    found |= dict.fromkeys(_from_several(rest, record, partners, times), _A_FUNCTION)
    is_doubtful = (_A_FUNCTION, _DECIDES)
    return {name: why for name, why in found.items() if why not in is_doubtful or name not in used}
