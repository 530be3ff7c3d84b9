"""Jointly Gaussian data, recognised by a log density that is quadratic in x."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._variables.observed import Observed

# The scales of z at which the logp must be quadratic: the mean first, then out to tails so far
# that a truncation or a heavier law would show.
_TEST_SCALES = np.array([0, 0.3, 1, 5, 50])
_TOLERANCE = 1e-6  # on the logp there; it allows for rounding alone


@dataclass(frozen=True)
class Gaussian:
    """x = mean + factor z, with z standard normal. The methods take a row for each data set."""

    mean: Array  # (n,)
    factor: Array  # (n, n) and lower triangular, or (n,) if it is diagonal

    def colour(self, z: Array) -> Array:
        """x from z."""
        return self.mean + (z * self.factor if self.factor.ndim == 1 else z @ self.factor.T)

    def whiten(self, x: Array) -> Array:
        """z from x."""
        if self.factor.ndim == 1:
            return (x - self.mean) / self.factor
        return scipy.linalg.solve_triangular(self.factor, (x - self.mean).T, lower=True).T

    def completed(self, x: Array, rng: Rng) -> Array:
        """One data set with its NaNs drawn, given its other values. The factor is a matrix."""
        missing = np.isnan(x)
        filled = np.where(missing, self.mean, x)
        # z moves along these columns with the missing values. It is normal within their span.
        columns = scipy.linalg.solve_triangular(self.factor, np.eye(len(x))[:, missing], lower=True)
        wanted = rng.standard_normal(len(x)) - self.whiten(filled[None])[0]
        filled[missing] += np.linalg.lstsq(columns, wanted)[0]
        return filled

    def pull_back(self, gradients: Array) -> Array:
        """Gradients in x as gradients in z."""
        return gradients * self.factor if self.factor.ndim == 1 else gradients @ self.factor


def filtered_form(likelihood: Likelihood, variable: Observed, theta: Array) -> Gaussian:
    """The law at θ of a variable that `is_filtered`."""
    own = variable.rv.owner.op.filter
    point = likelihood.parameters.point(theta)
    return Gaussian(*own.joint([point[parent.name] for parent in own.parents]))


def gaussian_form(
    likelihood: Likelihood, theta: Array, pool: Array, diagonal: bool
) -> Gaussian | None:
    """The Gaussian law that the data have at θ, if they have one.

    A Gaussian logp has a gradient that is linear in x, so its differences give the precision.
    The draws in `pool` only say where to take them. If `diagonal`, the values must be independent.
    """
    if any(variable.discrete for variable in likelihood.variables):
        return None
    if len(likelihood.variables) == 1 and likelihood.variables[0].is_filtered:
        return None if diagonal else filtered_form(likelihood, likelihood.variables[0], theta)
    centre = pool.mean(axis=0)
    spread = pool.std(axis=0)
    steps = spread[None] if diagonal else np.diag(spread)
    try:
        slopes = likelihood.data_gradient(theta, np.vstack([centre, centre + steps]))[:, 0]
    except UnsupportedModelError:
        return None
    precision = (slopes[0] - slopes[1:]) / (spread if diagonal else spread[:, None])
    if not np.isfinite(precision).all():
        return None
    if diagonal:
        form = Gaussian(centre + slopes[0] / precision[0], precision[0] ** -0.5)
    else:
        try:
            factor = _covariance_factor(precision)
        except np.linalg.LinAlgError:
            return None
        form = Gaussian(centre + factor @ (slopes[0] @ factor), factor)
    return form if _matches_logp(form, likelihood, theta) else None


def _covariance_factor(precision: Array) -> Array:
    """The lower Cholesky factor of the inverse."""
    # Factored from the far end, z holds the innovations of a series in their order.
    whitener = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1].T
    return scipy.linalg.solve_triangular(whitener, np.eye(len(precision)), lower=True)


def _matches_logp(form: Gaussian, likelihood: Likelihood, theta: Array) -> bool:
    """Whether the logp falls from the mean by ½|z|², near it and far from it."""
    normals = np.random.default_rng(0).standard_normal((len(_TEST_SCALES), likelihood.size))
    z = normals * _TEST_SCALES[:, None]
    logp = likelihood.logp(theta[None], form.colour(z))
    return np.allclose(logp[0] - logp, 0.5 * (z * z).sum(axis=1), _TOLERANCE, _TOLERANCE)
