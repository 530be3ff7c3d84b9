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
        outputs[0][0], outputs[1][0] = invert(inputs[0])

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        precision = self(inputs[0])[0]
        matrix, scalar = (None if isinstance(c.type, DisconnectedType) else c for c in cotangents)
        parts = [] if scalar is None else [scalar * precision]
        parts += [] if matrix is None else [-pt.dot(precision, pt.dot(matrix, precision))]
        return [sum(parts[1:], parts[0])]


class Precondition(Differentiable, Op):
    """Σ⁻¹r, given Σ and its inverse. Its derivative in Σ is an outer product."""

    __props__ = ()

    def make_node(self, covariance: Tensor, precision: Tensor, vector: Tensor) -> Apply:
        return Apply(self, [covariance, precision, vector], [vector.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[1] @ inputs[2]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [True]]

    def derivatives(self, inputs: Any, cotangents: Any) -> list[Tensor]:
        covariance, precision, _ = inputs
        back = self(covariance, precision, cotangents[0])
        return [pt.dot(-back[:, None], self(*inputs)[None, :]), DisconnectedType()(), back]


def invert(matrices: Array) -> list[Array]:
    inverses, volumes = np.full(matrices.shape, np.nan), np.full(matrices.shape[:-2], np.nan)
    for index in np.ndindex(volumes.shape):
        factor, failed = scipy.linalg.lapack.dpotrf(matrices[index].T, lower=False)
        if not failed:
            volumes[index] = 2 * np.log(factor.diagonal()).sum()
            root = scipy.linalg.lapack.dtrtri(factor, lower=False, overwrite_c=True)[0]
            np.matmul(root, root.T, out=inverses[index])
    return [inverses, volumes]


def gaussian_logp(value: Tensor, mean: Tensor, covariance: Tensor, size: int) -> Tensor:
    covariance, residual = covariance.astype("float64"), (value - mean).astype("float64")
    precision, volume = Precision()(covariance)
    square = (residual * Precondition()(covariance, precision, residual)).sum()
    return -0.5 * (square + volume + size * np.log(2 * np.pi))
