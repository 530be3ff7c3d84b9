"""Which of a variable's values are censored, and where."""

from typing import NamedTuple

from pymc.distributions.censored import CensoredRV

from pymc_acss._base import Array
from pymc_acss._design.design import Design
from pymc_acss._variables.laws import for_each_value


class Censoring(NamedTuple):
    """Values that are cut off from above. If they were cut off from below, `sign` is -1."""

    values: Array  # times `sign`, as are the bounds
    bounds: Array  # infinite where a row's is not known
    sign: int


def _bounds(design: Design) -> list[Array | None]:
    """The lower and the upper one of each value. With `idata`, they may have been taken off."""
    variable = design.variable
    null_model = design.fit.null_model
    if isinstance(variable.rv.owner.op, CensoredRV):
        return [
            for_each_value(end, variable, null_model.frozen) for end in variable.rv.owner.inputs[1:]
        ]
    gaps = dict(zip(null_model.variables, getattr(design.fit.model_data, "gaps", ()), strict=False))
    return [gaps[variable].lower, gaps[variable].upper] if variable in gaps else [None, None]


def censoring_of(design: Design) -> Censoring | None:
    """None if no value is censored. With both kinds, those at the lower bound count as events."""
    data = design.fit.model_data
    values = data.given[design.span]
    lower, upper = _bounds(design)
    for sign, bounds in ((1, upper), (-1, lower)):
        if bounds is not None and (values == bounds.ravel()).any():
            return Censoring(sign * values, sign * bounds.ravel(), sign)
    return None
