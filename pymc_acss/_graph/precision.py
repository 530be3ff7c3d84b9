"""The log density of a long Gaussian vector, in a form that is cheap to differentiate.

PyMC writes it with a Cholesky factor, whose second derivative takes a dozen cubic operations in
each direction. Through the inverse it takes two.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_acss._base import Array, Tensor
from pymc_acss._compat import Differentiable


class Precision(Differentiable, Op):
    """The inverse and the log determinant of a positive definite matrix."""

    __props__ = ()

    def make_node(self, covariance: Tensor) -> Apply:
        return Apply(self, [covariance], [covariance.type(), pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        precision, log_determinant = invert(inputs[0])
        outputs[0][0] = precision
        outputs[1][0] = log_determinant

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        precision = self(inputs[0])[0]
        of_precision, of_log_determinant = cotangents
        parts = []
        if not isinstance(of_log_determinant.type, DisconnectedType):
            parts.append(of_log_determinant * precision)
        if not isinstance(of_precision.type, DisconnectedType):
            parts.append(-pt.dot(precision, pt.dot(of_precision, precision)))
        return [sum(parts[1:], start=parts[0])]


class Precondition(Differentiable, Op):
    """Σ⁻¹r, given Σ and its inverse. Its derivative in Σ is an outer product."""

    __props__ = ()

    def make_node(self, covariance: Tensor, precision: Tensor, vector: Tensor) -> Apply:
        return Apply(self, [covariance, precision, vector], [vector.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        _, precision, vector = inputs
        outputs[0][0] = precision @ vector

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # The whole derivative goes to Σ directly, and none through its inverse.
        return [[True], [False], [True]]

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        covariance, precision, _ = inputs
        of_vector = self(covariance, precision, cotangents[0])
        of_covariance = pt.dot(-of_vector[:, None], self(*inputs)[None, :])
        return [of_covariance, DisconnectedType()(), of_vector]


def invert(matrices: Array) -> list[Array]:
    """The inverses, `(..., n, n)`, and the log determinants, `(...)`.

    Both are NaN for a matrix that is not positive definite.
    """
    inverses = np.full(matrices.shape, np.nan)
    log_determinants = np.full(matrices.shape[:-2], np.nan)
    for index in np.ndindex(log_determinants.shape):
        factor, failed = scipy.linalg.lapack.dpotrf(matrices[index].T, lower=False)
        if not failed:
            log_determinants[index] = 2 * np.log(factor.diagonal()).sum()
            root = scipy.linalg.lapack.dtrtri(factor, lower=False, overwrite_c=True)[0]
            np.matmul(root, root.T, out=inverses[index])
    return [inverses, log_determinants]


def gaussian_logp(value: Tensor, mean: Tensor, covariance: Tensor, size: int) -> Tensor:
    """The scalar log density of one vector of length `size`."""
    covariance = covariance.astype("float64")
    residual = (value - mean).astype("float64")
    precision, log_determinant = Precision()(covariance)
    square = (residual * Precondition()(covariance, precision, residual)).sum()
    return -0.5 * (square + log_determinant + size * np.log(2 * np.pi))
