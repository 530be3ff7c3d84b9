"""From a fitted model and the user's frame to the designs."""

from dataclasses import replace

import numpy as np

from pymc_acss._base import quoted
from pymc_acss._design import sorting
from pymc_acss._design.arguments import Arguments
from pymc_acss._design.design import Design, Designs
from pymc_acss._design.layout import Layout
from pymc_acss._design.model_columns import ModelColumns
from pymc_acss._design.places import Places, usual_pair
from pymc_acss._design.tracing import Traced, trace
from pymc_acss._design.untestable import IN_THE_MODEL, is_fitted, untestable
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.context import Context
from pymc_acss._variables.frame import Column, Frame
from pymc_acss._variables.observed import Observed

_MOST_PADDED = 5_000_000  # entries in the matrix of several variables' covariates: 40 MB


def designs_of(fit: Fit) -> Designs:
    """They are read once for each fit."""
    return fit.once(Designs, lambda: _read_designs(fit))


def _read_designs(fit: Fit) -> Designs:
    context = fit.context or Context()
    variables = fit.likelihood.variables
    traces = _traces(fit)
    layouts = {variable: Layout(fit, variable) for variable in variables}
    arrays = {v: ModelColumns(fit, v, traces[v], []).arrays for v in variables}
    frames = _frames_by_variable(context.frame, layouts, arrays)

    # What was made from any one of the variables is tested against none.
    reasons: dict[str, str] = {}
    columns = {}
    for variable in variables:
        frame = frames.get(variable, Frame(0, []))
        columns[variable] = ModelColumns(fit, variable, traces[variable], frame.columns)
        reasons |= untestable(fit, variable, frame, columns[variable], context)

    each = {}
    for variable in variables:
        design = _of_model(fit, variable, layouts[variable], traces[variable], columns[variable])
        frame = frames.get(variable, Frame(0, []))
        design = _with_users_columns(design, columns[variable], frame, reasons)
        is_a_check = fit.context is not None
        if is_a_check:
            design = _with_sorting(_with_time_and_place(design, context), context)
        each[variable.name] = design
    _refuse_unused(context, list(each.values()), reasons)
    whole = _pooled(fit, list(each.values()))
    return Designs(whole, each, _left_out(context.frame, reasons, list(each.values())))


def _traces(fit: Fit) -> dict[Observed, Traced]:
    variables = fit.likelihood.variables
    try:
        arguments = Arguments(fit)
    except NotImplementedError:  # an op that only PyTensor can run; the result says so
        return {variable: Traced(is_whole=False) for variable in variables}
    return {variable: trace(arguments, variable) for variable in variables}


def _frames_by_variable(
    frame: Frame | None, layouts: dict[Observed, Layout], arrays: dict[Observed, list[Column]]
) -> dict[Observed, Frame]:
    if frame is None:
        return {}
    aligned = {v: layout.aligned(frame, arrays[v]) for v, layout in layouts.items()}
    frames = {variable: own for variable, own in aligned.items() if own is not None}
    if frame.tested and not frames:
        shape = next(iter(layouts.values())).shape
        in_long_form = f", or {np.prod(shape)} in long form" if len(shape) > 1 else ""
        raise ValueError(
            f"covariates has {frame.rows} rows, and the data have {shape[0]}{in_long_form}. Give "
            "one row for each, in the same order or with an index of the model's coordinates."
        )
    return frames


def _of_model(
    fit: Fit, variable: Observed, layout: Layout, traced: Traced, columns: ModelColumns
) -> Design:
    return Design(
        fit,
        [variable],
        columns.matrix,
        own=columns.own,
        of_spread=columns.of_spread,
        groups=columns.groups,
        absorbed=columns.absorbed,
        parents=list({parent.entries.tobytes(): parent for parent in traced.parents}.values()),
        has_unread=columns.has_unnamed,
        layout=layout,
    )


def _with_users_columns(
    design: Design, columns: ModelColumns, frame: Frame, reasons: dict[str, str]
) -> Design:
    usable = [column for column in frame.columns if column.name not in reasons]
    whole = [c for c in usable if columns.has_whole(c) or is_fitted(design, c)]
    others = [column for column in usable if frame.tested and column not in whole]
    # One that is tested, and that the mean has nothing of, is simply an omitted one.
    in_the_mean = {column.name for column in design.own}
    parts = [
        c for c in usable if c.name in in_the_mean or (c not in others and columns.has_part(c))
    ]
    return replace(
        design,
        used=[column for column in usable if column in whole or column in parts],
        others=others,
        placing=[column for column in (*frame.placing, *usable) if column.name not in reasons],
        row_labels=frame.labels,
    )


def _with_time_and_place(design: Design, context: Context) -> Design:
    assert design.layout is not None
    by_name: dict[str, Column] = {}
    for column in (*design.placing, *map(design.layout.along, design.layout.dims)):
        by_name.setdefault(column.name, column)
    named = [by_name[name] for name in context.space if name in by_name]
    pair = named if context.space else usual_pair(list(by_name.values()))
    design = replace(design, places=Places(*pair) if len(pair) == 2 else None)
    if context.time in by_name:
        return replace(design, time=by_name[context.time])
    dates: list[Column] = []
    for column in by_name.values():
        is_new = not any(np.array_equal(column.values, known.values) for known in dates)
        if column.is_date and is_new:
            dates.append(column)
    return replace(design, dates=dates)


def _with_sorting(design: Design, context: Context) -> Design:
    """It is the data as they were given that may be sorted, and not those that a draw completed."""
    fit = design.fit
    assert design.layout is not None
    axes = map(design.layout.across, range(len(design.layout.shape)))
    factors = [*design.groups, *(groups for groups in axes if groups is not None)]
    values = fit.model_data.given[design.span]
    for end in fit.model_data.interval_ends:
        values = np.where(np.isfinite(values), values, end[design.span])
    in_model = [*factors, *design.own, *design.of_spread]
    steps = sorting.sorted_steps(values, fit.pool[:, design.span], in_model, design.placing)
    if steps is None:
        return design
    counters = [
        column
        for column in design.others
        if column.name != context.time and sorting.counts_the_rows(column, steps)
    ]
    others = [column for column in design.others if column not in counters]
    return replace(design, is_sorted=True, others=others, counters=counters)


def _refuse_unused(context: Context, designs: list[Design], reasons: dict[str, str]) -> None:
    asked = {
        "time": ([context.time] if context.time else [], any(d.time for d in designs)),
        "space": (list(context.space), any(d.places for d in designs)),
    }
    for argument, (names, is_used) in asked.items():
        if is_used or not names:
            continue
        why = next((reasons[name] for name in names if name in reasons), None)
        problem = f"which is {why}" if why else "which no observed variable has"
        raise ValueError(
            f"{argument} names {quoted(names)}, {problem}. Name another, or leave it out."
        )


def _pooled(fit: Fit, designs: list[Design]) -> Design:
    """All the variables end to end. Each one's covariates are 0 for the others."""
    if len(designs) == 1:
        return designs[0]
    size = fit.likelihood.size
    own = []
    for design in designs:
        for column in design.own:
            values = np.zeros(size)
            values[design.span] = column.values - column.values.mean()
            own.append(Column(column.name, values))
    own = own[: _MOST_PADDED // size]
    matrix = np.array([column.values for column in own]).reshape(-1, size).T
    is_sorted = any(design.is_sorted for design in designs)
    return Design(fit, fit.likelihood.variables, matrix, own, is_sorted=is_sorted)


def _left_out(
    frame: Frame | None, reasons: dict[str, str], designs: list[Design]
) -> dict[str, str]:
    """The reason for each of the user's columns that no variable is tested against."""
    if frame is None or not frame.tested:
        return {}
    tested = {column.name for design in designs for column in design.others}
    counters = {column.name for design in designs for column in design.counters}
    reasons = reasons | dict.fromkeys(counters, "a count of the sorted rows")
    untested = [column.name for column in frame.columns if column.name not in tested]
    return frame.left_out | {name: reasons.get(name, IN_THE_MODEL) for name in untested}
