"""Why one of the user's columns cannot be tested as an omitted one."""

import numpy as np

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
    return not design.beyond_the_model((values - values.mean())[:, None]).size


def untestable(
    fit: Fit, variable: Observed, frame: Frame, model: ModelColumns, context: Context
) -> dict[str, str]:
    """The reason for each column that is constant, or was made from this variable."""
    listed = {column.name for column in frame.columns}
    columns = [*frame.columns, *(column for column in frame.placing if column.name not in listed)]
    found = {column.name: "constant" for column in columns if _is_constant(column)}
    if not frame.tested:
        return found
    data = fit.model_data
    outcome = Outcome(
        data.given[variable.span],
        [bound[variable.span] for bound in data.bounds],
        [end[variable.span] for end in data.interval_ends],
    )
    used = {column.name for column in columns if model.has_whole(column) or model.has_part(column)}
    times = {c.name for c in columns if c.is_calendar or c.name == context.time}

    # A frame may hold each column of a matrix, or its long form.
    width = frame.rows // (variable.shape or (1,))[0]
    parts = [np.arange(part, frame.rows, width) for part in range(width)]
    if width > 1:
        parts = [np.arange(frame.rows), *parts[:_MOST_RESPONSES]]
    for rows in parts:
        rest = [column.take(rows) for column in columns if column.name not in found]
        known = [array.values[rows] for array in model.arrays]
        found |= derived_columns(rest, outcome.take(rows), known, used, times)
    return found
