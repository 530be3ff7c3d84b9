"""Draws from posteriors in NumPy, which owe nothing to PyMC or pymc-acss."""

from functools import cache

import numpy as np
from scipy import linalg, optimize, special, stats

from examples import spatial_process

RATES = np.linspace(0.02, 1.2, 237)  # the grid for the spatial process


def from_grid(grid, logp, rng):
    """A draw for one parameter, from its log density on an even grid."""
    cell = rng.choice(len(grid), p=special.softmax(logp))
    return grid[cell] + (rng.random() - 0.5) * (grid[1] - grid[0])


def by_metropolis(logp, start, rng, steps=400):
    """The end of an independence chain with a t proposal at the mode. `logp` takes rows."""
    mode = optimize.minimize(lambda t: -logp(t[None])[0], start).x
    d = len(mode)
    h = 1e-3
    steps_apart = h * np.eye(d)

    def corner(first, second):
        points = mode + first * steps_apart[:, None] + second * steps_apart
        return logp(points.reshape(-1, d)).reshape(d, d)

    curvature = (corner(1, -1) + corner(-1, 1) - corner(1, 1) - corner(-1, -1)) / (4 * h * h)
    law = stats.multivariate_t(mode, 1.2 * np.linalg.inv(curvature), df=8)
    points = law.rvs(steps, random_state=rng).reshape(steps, d)
    return points[chain_end(logp(points) - law.logpdf(points), rng)]


def chain_end(weights, rng):
    """Where an independence chain ends, given its proposals' log weights."""
    at = 0
    for step, allowance in enumerate(rng.standard_exponential(len(weights))):
        if weights[step] + allowance > weights[at]:
            at = step
    return at


def linear(columns, y, noise, rng=None):
    """With N(0, 1) coefficients and known noise: the log evidence up to a constant.

    With `rng`, a draw of the coefficients instead. `columns` may have leading axes.
    """
    precision = columns.mT @ columns / noise**2 + np.eye(columns.shape[-1])
    root = np.linalg.cholesky(precision)
    shift = (y @ columns / noise**2)[..., None]
    half = np.linalg.solve(root, shift)
    if rng is None:
        volume = np.log(np.einsum("...ii->...i", root)).sum(axis=-1)
        return 0.5 * (half**2).sum(axis=(-1, -2)) - volume
    return np.linalg.solve(root.mT, half + rng.normal(size=half.shape))[..., 0]


@cache
def spatial_whiteners():
    """The inverse Cholesky factor of the covariance at each of `RATES`."""
    roots = [np.linalg.cholesky(np.exp(-rate * spatial_process.DISTANCE)) for rate in RATES]
    return np.array([linalg.solve_triangular(root, np.eye(100), lower=True) for root in roots])
