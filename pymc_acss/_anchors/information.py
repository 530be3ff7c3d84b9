"""The expected Hessian of the loss, from simulated data. It gives the noise its shape."""

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import log_determinant
from pymc_acss._arguments import stream
from pymc_acss._base import Array
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._linalg import unit_diagonal

_HESSIAN_ENTRIES_A_WIDTH = 128  # turns the size of a Hessian into a width for `batches_of`
_WEAKEST = 3  # draws that are kept where they differ greatly; one alone would be too noisy
_FEWEST_TO_COMPARE = 16  # with fewer, the weakest draws are not far from the median in rank
_GREAT_GAP = 3  # in log det H, a factor of 20
_LEAST_EIGENVALUE = 1e-10  # on a unit diagonal: small, but enough for a Cholesky factor


def simulated_information(objective: PenalisedLoss, theta: Array, seed: int) -> tuple[Array, Array]:
    """A positive definite matrix (d, d) at the free entries `theta` (d,), and the draws behind it.

    One seed gives common random numbers, so the matrix changes little between nearby points.
    """
    pilot = objective.pilot
    whole = objective.embed(theta)
    pool = pilot.simulate(whole, pilot.pool_size, stream(seed, "information"))
    # The Hessian of a convex loss is the same for all data.
    information = _mean_hessian(objective, theta, pool[:2] if objective.convex else pool)
    if np.isfinite(log_determinant(information[None])[0]):
        return information, pool
    # A mean of few Hessians may not be positive. The scores' outer product has the same mean.
    gram = objective.restrict(pilot.likelihood.score_gram(whole, pool))
    return _made_positive(gram + objective.penalty_expansion(theta)[1]), pool


def _mean_hessian(objective: PenalisedLoss, theta: Array, draws: Array) -> Array:
    has_short_rows = objective.pilot.has_short_rows
    width = objective.size**2 // _HESSIAN_ENTRIES_A_WIDTH
    # Dependent data are compared with each other, so they go in one batch.
    batches = batches_of(draws, width) if has_short_rows else [draws]
    total = np.zeros((objective.size, objective.size))
    count = 0
    for batch in batches:
        value, _, hessians = objective.expand(theta[None], batch)
        usable = np.isfinite(value + hessians.sum(axis=(1, 2)))
        if not has_short_rows:
            usable &= _least_informative(hessians)
        total += hessians[usable].sum(axis=0)
        count += usable.sum()
    return total / count


def _least_informative(hessians: Array) -> Array:
    """A mask for all of the draws, or for the weakest few if they differ greatly.

    That happens after a vague start. The mean would then give noise that overwhelms a typical data
    set. Less noise is always valid.
    """
    volumes = log_determinant(hessians)
    regular = np.sort(volumes[np.isfinite(volumes)])
    every = np.ones(len(hessians), dtype=bool)
    if len(regular) < _FEWEST_TO_COMPARE:
        return every
    weak = regular[_WEAKEST - 1]
    if np.median(regular) - weak < max(_GREAT_GAP, hessians.shape[1] / 2):
        return every
    return np.isfinite(volumes) & (volumes <= weak)


def _made_positive(matrix: Array) -> Array:
    unit, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(unit)
    positive = (vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE)) @ vectors.T
    return positive * np.outer(scale, scale)
