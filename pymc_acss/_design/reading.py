"""From a fitted model and the user's frame to the designs."""

from dataclasses import replace

import numpy as np

from pymc_acss._design.derived import derived_columns
from pymc_acss._design.design import Design, Designs
from pymc_acss._design.model_columns import ModelColumns
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.frame import Column, Frame
from pymc_acss._variables.observed import Observed

_MOST_RESPONSES = 30  # columns of a matrix that are each searched for in the frame


def designs_of(fit: Fit) -> Designs:
    """They are read once for each fit."""
    return fit.once(Designs, lambda: _read_designs(fit))


def _aligned(frame: Frame, variable: Observed) -> Frame | None:
    """The frame with a row for each value and a label for each row, if its length allows that."""
    rows = (variable.shape or (1,))[0]
    size = variable.span.stop - variable.span.start
    width = size // rows
    if variable.origin is not None and frame.rows > max(variable.origin[:, 0].max(), rows):
        places = variable.origin[:, 0]
    elif frame.rows == rows:
        places = np.arange(size) // width
    else:
        return replace(frame, labels=None) if frame.rows == size else None
    labels = None if frame.labels is None else frame.labels[places[::width]]
    return replace(frame.take(places), labels=labels)


def _is_constant(column: Column) -> bool:
    return not np.ptp(column.filled) and len(np.unique(np.isnan(column.values))) == 1


def _untestable(
    fit: Fit, variable: Observed, frame: Frame, arrays: list[Column], used: set[str]
) -> dict[str, str]:
    """The reason for each column that is constant, or was made from this variable."""
    data = fit.model_data
    values = (data.x if data.as_given is None else data.as_given)[variable.span]
    bounds = [bound[variable.span] for bound in data.bounds]
    known = [array.values for array in arrays if len(array.values) == frame.rows]
    width = frame.rows // (variable.shape or (1,))[0]
    found: dict[str, str] = {}
    for part in range(width if width <= _MOST_RESPONSES else 1):
        rows = np.arange(part, frame.rows, width)
        columns = [column.take(rows) for column in frame.columns if column.name not in found]
        found |= derived_columns(
            columns, values[rows], [b[rows] for b in bounds], [k[rows] for k in known], used
        )
    return found | {column.name: "constant" for column in frame.columns if _is_constant(column)}


def _read_designs(fit: Fit) -> Designs:
    variables = fit.likelihood.variables
    model_columns = ModelColumns(fit)
    frames = _frames_by_variable(fit.frame, variables)
    given = frames[variables[0]].columns if frames and len(variables) == 1 else []
    whole = Design(fit, variables, model_columns.matrix, model_columns.named(given))
    names = {column.name for column in whole.own}
    used = {c.name for c in given if c.name in names or model_columns.holds(c)}
    is_tested = fit.frame is not None and fit.frame.tested
    left_out = {}
    if fit.frame is not None and is_tested:
        left_out = dict(fit.frame.left_out)
        for variable, frame in frames.items():
            left_out |= _untestable(fit, variable, frame, model_columns.arrays, used)
    each = {}
    for variable in variables:
        frame = frames.get(variable, Frame(0, []))
        columns = [column for column in frame.columns if column.name not in left_out]
        each[variable.name] = Design(
            fit,
            [variable],
            whole.matrix[variable.span],
            [replace(column, values=column.values[variable.span]) for column in whole.own],
            [column for column in columns if column.name in used],
            [column for column in columns if is_tested and column.name not in used],
            frame.labels,
        )
    return Designs(each[variables[0].name] if len(variables) == 1 else whole, each, left_out)


def _frames_by_variable(frame: Frame | None, variables: list[Observed]) -> dict[Observed, Frame]:
    if frame is None:
        return {}
    aligned = {variable: _aligned(frame, variable) for variable in variables}
    frames = {variable: own for variable, own in aligned.items() if own is not None}
    if frame.tested and not frames:
        raise ValueError(
            f"covariates has {frame.rows} rows, and the data have "
            f"{(variables[0].shape or (1,))[0]}. Give one row for each, in the same order."
        )
    return frames
