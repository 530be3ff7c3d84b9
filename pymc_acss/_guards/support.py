"""Data that the model cannot produce."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._likelihood.proposals import has_fixed_sum
from pymc_acss._variables.data import position

_WRAPPED = (
    " If your data hold no such value, it has wrapped round: PyMC stores observed integers as "
    "int32, or as int16 under float32. Pass the values themselves as `data`."
)


def _fixed_sums(pilot: Pilot) -> list[Array | None]:
    pools = [
        pilot.pool[:, variable.span].reshape(len(pilot.pool), count, -1)
        for variable, count in zip(pilot.likelihood.variables, pilot.likelihood.counts, strict=True)
        if pilot.rows.spans is not None
    ]
    return [p[0].sum(axis=1) if has_fixed_sum(p) else None for p in pools]


def check_support(pilot: Pilot, x: Array, others: list[Array]) -> None:
    """Raise for the first row that has no density under any of several values of θ."""
    likelihood, sums = pilot.likelihood, _fixed_sums(pilot)
    terms = likelihood.terms(pilot.theta[None], x[None])
    if not all(np.isfinite(t).all() for t in terms):
        terms = likelihood.terms(np.vstack([pilot.theta, *others]), x[None])
    for index, variable in enumerate(likelihood.variables):
        bad = ~np.isfinite(terms[index]).any(axis=0)
        values = x[variable.span]
        if len(values) % len(bad):
            bad = bad.any(keepdims=True)
        values = values.reshape(len(bad), -1)
        if sums and (total := sums[index]) is not None:
            bad |= np.abs(values.sum(axis=1) - total) > 1e-4 * np.abs(values).max(axis=1)
        if bad.any():
            row, width = int(bad.argmax()), values.shape[1]
            place = np.unravel_index(row * width, variable.shape or (1,))
            where = place if variable.origin is None else variable.origin[row * width]
            shown = ", ".join(f"{value:g}" for value in values[row, :8])
            raise ValueError(
                f"{variable.name!r} has the value {shown if width == 1 else f'[{shown}]'} at "
                f"{position(where)}, outside the support of its law. Correct the value, or "
                "choose a likelihood that allows it."
                + (" Or else idata is not its posterior." if pilot.at_draw else "")
                + (_WRAPPED if values[row].min() < 0 and (values[row] % 1 == 0).all() else "")
            )
