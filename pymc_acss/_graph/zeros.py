"""Arithmetic that treats zeros apart.

The unused branch of a switch gets a zero cotangent, so a gradient is full of them.
"""

from functools import reduce

import numpy as np

from pymc_acss._base import Array
from pymc_acss._graph.batches import Function


def zero_wins(function: Function, is_product: bool) -> Function:
    """A product or quotient in which a zero cancels an infinity or a NaN."""

    def guarded(*args: Array) -> Array:
        factors = args if is_product else args[:1]
        has_zero = reduce(np.logical_or, [factor == 0 for factor in factors])
        return np.where(has_zero, 0.0, function(*args))

    return guarded


def skipping_zeros(function: Function, is_sum: bool, is_quotient: bool) -> Function:
    """A sum, product or quotient of two scalars that does no work if one is a lone zero."""
    places = (0,) if is_quotient else (0, 1)

    def run(*args: Array) -> Array:
        if len(args) == 2:
            for i in places:
                value = args[i]
                if value.size == 1 and not value.item():
                    return args[1 - i].astype(float, copy=False) if is_sum else value.astype(float)
        return function(*args)

    return run
