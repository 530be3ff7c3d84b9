"""p(x | θ̂), for a perturbed estimate θ̂."""

from dataclasses import dataclass

import numpy as np

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._anchors.newton import log_determinant, minimise
from pymc_acss._anchors.target import Target
from pymc_acss._base import Array

_SAME_POINT = 0.25  # in standard errors; from this near, Newton's method goes on to θ̂


@dataclass(frozen=True, eq=False)
class EstimateTarget(Target):
    """The two factors of `Target`, times det H and the indicator that the estimator gives θ̂."""

    objective: PenalisedLoss
    theta: Array  # the free entries of θ̂
    whitener: Array  # W, with Σ⁻¹ = WᵀW
    information: Array  # the expected Hessian of the loss
    tilt: Array  # the part of `offset` that stands for a better guess at θ than θ̂

    pin_is_optional = False

    @property
    def plain(self) -> bool:
        return self.objective.convex

    def factors(self, x: Array) -> tuple[Array, Array, Array]:
        loss, gradient, hessian = self.objective.expand(self.theta[None], x)
        smooth = -loss - 0.5 * np.square(gradient @ self.whitener.T + self.tilt).sum(axis=1)
        volume = np.zeros(len(x)) if self.plain else log_determinant(hessian)
        return np.where(np.isfinite(smooth), smooth, -np.inf), volume, gradient

    def returns_estimate(self, x: Array, gradient: Array) -> Array:
        """Whether the estimator, run afresh on (x, -g), gives θ̂."""
        if self.plain:
            return np.ones(len(x), dtype=bool)
        rerun = minimise(self.objective, x, -gradient, arrived=self._is_estimate)
        return rerun.is_ssosp & self._is_estimate(rerun.theta)

    def volume_gradient(self, x: Array) -> Array:
        hessian = self.objective.expand(self.theta[None], x).hessian
        if not np.isfinite(log_determinant(hessian)[0]):
            return np.zeros(x.shape[1])
        # d log det H = tr(H⁻¹ dH): a sum of second derivatives, along each axis and its dual.
        axes = np.eye(len(self.whole_theta))[self.objective.free]
        duals = np.linalg.solve(hessian[0], axes)
        return -self.likelihood.data_gradient(self.whole_theta, x, axes, duals)[0].sum(axis=0)

    def _is_estimate(self, theta: Array) -> Array:
        gap = theta - self.theta
        return ((gap @ self.information) * gap).sum(axis=1) < _SAME_POINT**2
