"""Point masses in continuous variables, as under censoring or a hurdle.

An atom is an array of the shape of x: one value with a mass of its own for each entry, or NaN.
"""

import numpy as np

from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._graph.analysis import EQUALITIES
from pymc_acss._likelihood.likelihood import Likelihood

_MOST_ATOMS = 8  # for one entry; censoring makes two and a hurdle one, so more mean a grid


class OnAGridError(UnsupportedModelError):
    """Continuous values lie on a grid, so no local move can change them."""


def atoms(likelihood: Likelihood, theta: Array, pool: Array) -> tuple[list[Array], bool]:
    """The distinct atoms at θ, and whether the draws in `pool` show any by a tie."""
    found: list[Array] = []
    any_tied = False
    for index, variable in enumerate(likelihood.variables):
        if variable.discrete:
            continue
        _refuse_counts_among_measurements(likelihood, index, pool)
        found += _tested_by_logp(likelihood, index, theta)
        tied = _tied_in_draws(likelihood, index, pool)
        found += tied
        any_tied |= bool(tied)
    return _distinct(found), any_tied


def _refuse_counts_among_measurements(likelihood: Likelihood, index: int, pool: Array) -> None:
    """A rare count ties in no two draws, so it is no atom, and a move would make it a fraction."""
    variable = likelihood.variables[index]
    width = (variable.span.stop - variable.span.start) // likelihood.counts[index]
    if width == 1 or likelihood.counts[index] == 1:
        return
    columns = pool[:, variable.span].reshape(-1, width)
    are_counts = (columns == np.round(columns)).all(axis=0) & (np.ptp(columns, axis=0) > 0)
    if are_counts.any():
        raise OnAGridError(
            f"Each row of {variable.name!r} holds both counts and continuous values, which no "
            "local move can change together. Pass the model's posterior as idata, with no step."
        )


def _tested_by_logp(likelihood: Likelihood, index: int, theta: Array) -> list[Array]:
    """The values that a variable's logp tests for equality with the data."""
    tape = likelihood.tapes[index]
    found = []
    for where, slot, entries in likelihood.comparisons(index, *EQUALITIES):
        (values,) = tape.select([slot])(theta=theta[None, None])
        found.append(likelihood.scattered(where, values.ravel()[entries]))
    return found


def _tied_in_draws(likelihood: Likelihood, index: int, pool: Array) -> list[Array]:
    """The values that an entry of a variable takes in two draws or more, least first."""
    variable = likelihood.variables[index]
    ordered = np.sort(pool[:, variable.span], axis=0)
    ties = np.where(ordered[1:] == ordered[:-1], ordered[1:], np.nan)
    found: list[Array] = []
    while not np.isnan(ties).all():
        if len(found) == _MOST_ATOMS:
            raise OnAGridError(
                f"{variable.name!r} takes values on a grid that is not the whole numbers. "
                "Rescale the data to counts, and use a discrete likelihood."
            )
        least = np.fmin.reduce(ties, axis=0)
        found.append(likelihood.scattered(variable.span, least))
        ties = np.where(ties == least, np.nan, ties)
    return found


def _distinct(found: list[Array]) -> list[Array]:
    """Those that give some entry a value that no earlier one gives it."""
    distinct: list[Array] = []
    for atom in found:
        is_new = ~np.isnan(atom)
        for earlier in distinct:
            is_new &= atom != earlier
        if is_new.any():
            distinct.append(atom)
    return distinct
