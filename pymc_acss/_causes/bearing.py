"""How a fault bears on the user's estimates: all that the impact needs to know of a finding."""

from dataclasses import dataclass

import numpy as np

from pymc_acss._base import Array
from pymc_acss._linalg import standardised

# Stretches of this many times the cube root that is best for a variance's squared error. An
# interval suffers more from the bias of short stretches than from the noise of few.
_LONGER = 1.5
_LEAST_STRETCHES = 4
_MOST_CORRELATION = 0.99
_DECIMALS = 4  # of standardised values: differences over shorter steps would lose their digits


@dataclass(frozen=True, eq=False)
class Bearing:
    """The default is a fault of single values, such as their spread or the shape of their law.

    Each array has a row for every value of the finding's variable, and not only for `Rows.places`.
    If that variable is latent, it has one for every observed value.

    Attributes
    ----------
    terms
        Of shape (values, columns): what the predictor lacks, with no weights. Curves and products
        are centred, so that the coefficients that the model has keep their meaning.
    adjusts_for
        The name of the column that `terms` bring in, if the model has nothing of it.
    blocks
        An integer label for each value. Values in one block depend on each other.
    shared
        If that is because each block has an effect of its own: the column that the effect
        multiplies, such as ones for an intercept; or a matrix of them, for independent effects.
    previous
        If it is because they form series: the place of the value before each, or -1.
    is_even
        Whether every value's variance is off by about the same factor.
    unknown
        Why the impact cannot be told, if it cannot, as a clause.
    """

    terms: Array | None = None
    adjusts_for: str = ""
    blocks: Array | None = None
    shared: Array | None = None
    previous: Array | None = None
    is_even: bool = False
    unknown: str = ""


def centred_curve(values: Array, basis: Array) -> Array:
    """Functions of the values, each made to have mean 0 and mean slope 0.

    The coefficient of a line in the values is then the mean slope, wherever their origin lies.
    """
    unit = standardised(values)
    _, firsts, counts = np.unique(unit.round(_DECIMALS), return_index=True, return_counts=True)
    if len(firsts) <= 2:  # any function of two values is a line
        return np.zeros((len(values), 1))
    slopes = np.gradient(basis[firsts], unit[firsts], axis=0, edge_order=2)
    curves = basis - np.average(slopes, axis=0, weights=counts) * unit[:, None]
    return curves - curves.mean(axis=0)


def stretches(count: int, correlation: float) -> Array:
    """A block's label for each step of a series, given the correlation of one step with the next.

    The length follows Andrews (1991), for a first-order autoregression and Bartlett's weights.
    """
    rho = min(abs(correlation), _MOST_CORRELATION)
    length = _LONGER * (6 * count * rho**2 / (1 - rho**2) ** 2) ** (1 / 3)
    blocks = max(round(count / max(length, 1)), _LEAST_STRETCHES)
    return np.arange(count) * blocks // count
