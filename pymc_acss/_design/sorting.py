"""Files that were sorted by their response. Their order is then no evidence against a model.

Under the model, a data set meets this rule by chance in well under one case in a hundred. So
setting statistics aside for it leaves the level of a check nearly as it was.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_acss._base import Array
from pymc_acss._variables.frame import Column

_MOST_BACK = 0.15  # the share of steps that may go the other way, as between unknown cells
_SURE = 2.5  # in sds of a Poisson count: how far those steps fall short of a shuffled file's
_FEW_LEVELS = 10  # a covariate with no more values may be categorical
_MOST_SINGLE = 8  # factors that are each tried alone
_SIMULATED_SETS = 5

Steps = tuple[Array, Array]  # the values from which steps start, and those at which they end


def _steps_within(codes: Array) -> Steps:
    order = np.argsort(codes, kind="stable")
    same = np.flatnonzero(np.diff(codes[order]) == 0)
    return order[same], order[same + 1]


def ups_and_downs(moves: Array) -> Array:
    """How many go up and how many down, along the last axis. The two are on a new first axis."""
    return np.array([(moves > 0).sum(axis=-1), (moves < 0).sum(axis=-1)])


def _back_and_forward(values: Array, steps: Steps) -> tuple[int, int]:
    """Forward is the way that more of the steps go."""
    back, forward = sorted(ups_and_downs(values[steps[1]] - values[steps[0]]))
    return int(back), int(forward)


def _is_sorted(values: Array, codes: Array, steps: Steps) -> bool:
    back, forward = _back_and_forward(values, steps)
    if not forward or back > _MOST_BACK * (back + forward):
        return False
    order = np.lexsort([np.random.default_rng(0).random(len(codes)), codes])
    shuffled = np.empty(len(values))
    shuffled[np.argsort(codes, kind="stable")] = values[order]
    usual = sum(_back_and_forward(shuffled, steps)) / 2
    return usual - back > _SURE * np.sqrt(usual)


def _is_in_order_of(column: Column, steps: Steps) -> bool:
    return _back_and_forward(column.values, steps)[1] >= (1 - _MOST_BACK) * len(steps[0])


def _joint_codes(factors: list[Column], size: int) -> Array:
    codes = np.zeros(size, dtype=int)
    for factor in factors:
        own = np.unique(factor.filled, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
    return codes


def _is_factor(column: Column) -> bool:
    return column.levels is not None or len(pd.unique(column.values)) <= _FEW_LEVELS


def _cells_to_try(in_model: list[Column], others: list[Column], size: int) -> Iterator[Array]:
    factors = list(filter(_is_factor, in_model))
    further = list(filter(_is_factor, others))
    labels = [column for column in (*factors, *further) if column.levels is not None]
    yield np.zeros(size, dtype=int)
    for chosen in (factors, [*factors, *further] if further else []):
        if chosen:
            yield _joint_codes(chosen, size)
    for column in labels[:_MOST_SINGLE]:
        yield column.values


def sorted_steps(
    values: Array, simulated: Array, in_model: list[Column], others: list[Column]
) -> Steps | None:
    """The steps along which the values are sorted, overall or within cells; or None.

    A series that only grows looks sorted too. So the rule does not hold where the rows are in the
    order of one of the model's covariates, or where the model's own `simulated` data meet it.
    """
    covariates = [column for column in in_model if column.levels is None]
    for codes in _cells_to_try(in_model, others, len(values)):
        steps = _steps_within(codes)
        if not _is_sorted(values, codes, steps):
            continue
        is_by_covariate = any(_is_in_order_of(column, steps) for column in covariates)
        few = simulated[:_SIMULATED_SETS]
        is_by_model = np.mean([_is_sorted(one, codes, steps) for one in few]) > 0.5
        if not (is_by_covariate or is_by_model):
            return steps
    return None


def counts_the_rows(column: Column, steps: Steps) -> bool:
    """Whether it only numbers the rows of a sorted file. A date or a year does more."""
    is_numbers = column.levels is None and column.is_whole and not column.is_calendar
    return is_numbers and _is_in_order_of(column, steps)


def orders_the_rows(column: Column) -> bool:
    """Whether the rows are in its order, taken all together."""
    one_cell = np.zeros(len(column.values), dtype=int)
    return column.levels is None and _is_in_order_of(column, _steps_within(one_cell))
