"""The fixed values that a logp compares the data with: bounds and point masses.

A bound is an array of the shape of x: one such value for each entry, or NaN.
"""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._graph.analysis import EQUALITIES, INEQUALITIES
from pymc_acss._likelihood.likelihood import Likelihood

_SLIGHT = 1e-4  # in standard deviations of the data; a wider gap may be real, and not rounding


def fixed_bounds(likelihood: Likelihood) -> list[Array]:
    """The distinct bounds that do not move with θ."""
    found: list[Array] = []
    for index, tape in enumerate(likelihood.tapes):
        for where, slot, entries in likelihood.comparisons(index, *EQUALITIES, *INEQUALITIES):
            if tape.needs[slot]:
                continue
            bound = likelihood.scattered(where, tape.values[slot].ravel()[entries])
            if not any(np.array_equal(bound, known, equal_nan=True) for known in found):
                found.append(bound)
    return found


def onto_bounds(likelihood: Likelihood, bounds: list[Array], x: Array) -> Array:
    """The data, with a value put on its bound if only float32's rounding parts the two."""
    x = x.copy()
    for variable in likelihood.variables:
        if variable.discrete:
            continue
        values = x[variable.span]  # a view, so x changes with it
        for whole_bound in bounds:
            bound = whole_bound[variable.span]
            parted = _parted_by_rounding(values, bound, variable.rv.dtype == "float32")
            values[parted] = bound[parted]
    return x


def _parted_by_rounding(values: Array, bound: Array, model_is_float32: bool) -> Array:
    """Which values would equal their bound, had one of the two not been rounded to float32."""
    near = (values != bound) & (values.astype(np.float32) == bound.astype(np.float32))
    if not near.any():
        return near
    rounded = _seems_rounded(bound) | _seems_rounded(values)
    if model_is_float32:
        return near & (rounded | (np.abs(bound) > 1))
    return near & rounded & (np.abs(values - bound) < _SLIGHT * values.std())


def _seems_rounded(values: Array) -> Array:
    """Which values float32 holds exactly, short ones such as 0.5 apart, which float16 holds too."""
    return (values == values.astype(np.float32)) & (values != values.astype(np.float16))
