"""Data that the model cannot produce."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.proposals import has_fixed_sum
from pymc_acss._variables.data import position
from pymc_acss._variables.observed import Observed

_SUM_TOLERANCE = 1e-4  # relative to the row's largest value; allows for data that were rounded
_VALUES_SHOWN = 8  # of a row, to keep the message short


def check_support(pilot: Pilot, x: Array, others: list[Array]) -> None:
    """Raise for the first row that has no density at the pilot's θ, nor at any of the `others`."""
    likelihood = pilot.likelihood
    terms = likelihood.terms(pilot.theta[None], x[None])
    if not all(np.isfinite(term).all() for term in terms):
        terms = likelihood.terms(np.vstack([pilot.theta, *others]), x[None])
    for index, variable in enumerate(likelihood.variables):
        impossible = ~np.isfinite(terms[index]).any(axis=0)
        values = x[variable.span]
        if len(values) % len(impossible):  # the terms are not those of equal rows
            impossible = impossible.any(keepdims=True)
        rows = values.reshape(len(impossible), -1)
        # A logp need not check that a row sums to its total, as on a simplex.
        totals = _fixed_sums(pilot, index)
        if totals is not None:
            tolerance = _SUM_TOLERANCE * np.abs(rows).max(axis=1)
            impossible |= np.abs(rows.sum(axis=1) - totals) > tolerance
        if impossible.any():
            raise _outside_support(variable, rows, int(impossible.argmax()), pilot.at_draw)


def _fixed_sums(pilot: Pilot, index: int) -> Array | None:
    """The sum of each row of one variable, if that is the same in all simulated data sets."""
    if pilot.rows.spans is None:
        return None
    span = pilot.likelihood.variables[index].span
    pool = pilot.pool[:, span].reshape(len(pilot.pool), pilot.likelihood.counts[index], -1)
    return pool[0].sum(axis=1) if has_fixed_sum(pool) else None


def _outside_support(variable: Observed, rows: Array, row: int, at_draw: bool) -> ValueError:
    values = rows[row]
    entry = row * len(values)
    if variable.origin is None:
        where = position(np.unravel_index(entry, variable.shape or (1,)))
    else:
        where = position(variable.origin[entry])
    shown = ", ".join(f"{value:g}" for value in values[:_VALUES_SHOWN])
    if len(values) > 1:
        shown = f"[{shown}]"
    message = (
        f"{variable.name!r} has the value {shown} at {where}, outside the support of its law. "
        "Correct the value, or choose a likelihood that allows it."
    )
    if at_draw:
        message += " Or else idata is not its posterior."
    if values.min() < 0 and (values % 1 == 0).all():
        message += (
            " If your data hold no such value, it has wrapped round: PyMC stores observed integers "
            "as int32, or as int16 under float32. Pass the values themselves as `data`."
        )
    return ValueError(message)
