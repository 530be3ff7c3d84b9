"""Why one of the user's columns cannot be tested as an omitted one."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.derived import Outcome, derived_columns
from pymc_acss._design.design import Design
from pymc_acss._design.model_columns import ModelColumns
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.context import Context
from pymc_acss._variables.frame import Column, Frame
from pymc_acss._variables.observed import Observed

IN_THE_MODEL = "in the model"
_MOST_RESPONSES = 30  # columns of a matrix that are each searched for in the frame


def _is_constant(column: Column) -> bool:
    return not np.ptp(column.filled) and len(np.unique(np.isnan(column.values))) == 1


def is_fitted(design: Design, column: Column) -> bool:
    """Whether the model's own columns span it, as dummies span a factor, or a spline its line."""
    if not (design.matrix.size or design.absorbed):
        return False
    values = column.filled
    if column.levels is not None:
        values = np.random.default_rng(0).normal(size=len(column.levels))[column.values]
    parts = np.column_stack([values, np.isnan(column.values)])
    return not design.beyond_the_model(parts - parts.mean(axis=0)).size


def _outcome(fit: Fit, variable: Observed) -> Outcome:
    data = fit.model_data
    bounds = [bound[variable.span] for bound in data.bounds]
    ends = [end[variable.span] for end in data.interval_ends]
    return Outcome(data.given[variable.span], bounds, ends)


def _parts(variable: Observed) -> list[Array]:
    """The values that one column may stem from: all of them, or one column of a matrix."""
    values = np.arange(variable.span.stop - variable.span.start)
    columns = values.reshape((variable.shape or (1,))[0], -1).T
    return [values] if len(columns) == 1 else [values, *columns[:_MOST_RESPONSES]]


def untestable(
    fit: Fit, variable: Observed, frame: Frame, model: ModelColumns, context: Context
) -> dict[str, str]:
    """The reason for each column that is constant, or was made from this variable."""
    listed = {column.name for column in frame.columns}
    columns = [*frame.columns, *(column for column in frame.placing if column.name not in listed)]
    found = {column.name: "constant" for column in columns if _is_constant(column)}
    if not (frame.tested and columns):
        return found
    outcome = _outcome(fit, variable)
    used = {column.name for column in columns if model.has_whole(column) or model.has_part(column)}
    used |= {context.time or ""}  # the start of a stay is in an identity with its length
    times = {c.name for c in columns if c.is_calendar or c.name == context.time}
    for rows in _parts(variable):
        rest = [column.take(rows) for column in columns if column.name not in found]
        known = [array.values[rows] for array in model.arrays]
        found |= derived_columns(rest, outcome.take(rows), known, used, times)
    return found
