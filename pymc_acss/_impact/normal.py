"""With no posterior: a normal approximation about the estimate, without the check's noise."""

from dataclasses import replace

import numpy as np
import scipy

from pymc_acss._anchors.estimate import Estimate
from pymc_acss._anchors.estimate_target import EstimateTarget
from pymc_acss._anchors.perturb import maximum_likelihood
from pymc_acss._base import Array
from pymc_acss._impact.cloud import Cloud
from pymc_acss._impact.graphs import Graphs
from pymc_acss._impact.impact import UnknownError
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._linalg import unit_diagonal

_NEAR = 0.01  # the points lie this close, in sds, so that all that follows from them is linear
_MOST_ENTRIES = 500  # of θ: each step in the scales takes a few dense Hessians
_STEP = 1e-4  # of the differences that give those, in conditional sds
_FIRST_SCALE = 1e-3  # a guess at that sd, as a share of the value and as a floor
_NEWTON_STEPS = 30
_HALVINGS = 30
_SETTLED = 1e-3  # a Newton decrement
_SCALE_STEPS = 40
_LEVEL_ENOUGH = 0.1  # a slope of the marginal likelihood in a log scale, at which to stop
_TOO_STEEP = 1.0  # likewise, at which the search has failed
_NO_MODE = "the estimate has no regular maximum; pass idata"


def normal_cloud(graphs: Graphs, estimate: Estimate, x: Array) -> Cloud:
    target = estimate._target
    if not isinstance(target, EstimateTarget):
        raise UnknownError(_NO_MODE)
    objective = target.objective
    size = graphs.unconstrained.parameters.size
    if graphs.roles.governors or objective.size < size:
        return _Marginal(graphs, estimate, x).cloud()
    solution = maximum_likelihood(objective, x[None])
    if not solution.is_ssosp[0]:
        raise UnknownError(_NO_MODE)
    information = objective.expand(solution.theta, x[None]).hessian[0]
    cloud = _about(graphs, solution.theta[0], np.arange(size), _root(information))
    return replace(cloud, has_priors=objective.penalty is not None)


def _root(information: Array) -> Array:
    """A matrix whose rows' outer products sum to the inverse."""
    unit, scale = unit_diagonal(information)
    try:
        factor = scipy.linalg.cholesky(unit, lower=True)
    except (np.linalg.LinAlgError, ValueError):
        raise UnknownError(_NO_MODE) from None
    return scipy.linalg.solve_triangular(factor, np.diag(1 / scale), lower=True)


def _about(graphs: Graphs, theta: Array, entries: Array, root: Array) -> Cloud:
    """Two points on each axis. The axes are turned at random, so that a few stand for all."""
    count = len(entries)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(count, count)))[0]
    points = np.tile(theta, (2 * count, 1))
    points[:, entries] += _NEAR * np.sqrt(count) * np.vstack([turn @ root, -turn @ root])
    draws = graphs.unconstrained.draws
    return Cloud(2 * count, lambda at: draws(points[at]), is_sampled=False, stretch=1 / _NEAR)


class _Marginal:
    """Scales at the maximum of Laplace's approximation, and the rest at their mode given those."""

    def __init__(self, graphs: Graphs, estimate: Estimate, x: Array) -> None:
        unconstrained = graphs.unconstrained
        roles = graphs.roles
        if unconstrained.parameters.size > _MOST_ENTRIES:
            raise UnknownError(f"there are over {_MOST_ENTRIES} parameters; pass idata")
        joint = graphs.joint((), has_priors=True)
        self._graphs = graphs
        self._width = joint.width
        self._density = joint.on(x, np.ones(graphs.rows.term_spans[-1].stop), with_slopes=True)
        self._held = roles.governors + roles.spreads if roles.governors else []
        self._outer = unconstrained.entries(self._held)
        self._inner = np.setdiff1d(np.arange(unconstrained.parameters.size), self._outer)
        self._theta = unconstrained.theta({k: v[None] for k, v in estimate.point.items()})[0]
        self._scale = _FIRST_SCALE * (np.abs(self._theta[self._inner]) + _FIRST_SCALE)

    def cloud(self) -> Cloud:
        if self._held:
            options = {"maxfun": _SCALE_STEPS, "gtol": _LEVEL_ENOUGH}
            start = self._theta[self._outer]
            best = scipy.optimize.minimize(
                self._loss, start, jac=True, method="L-BFGS-B", options=options
            )
            if not np.abs(best.jac).max() < _TOO_STEEP:
                raise UnknownError("the scales of the effects have no clear maximum; pass idata")
            self._theta[self._outer] = best.x
        root = self._to_the_mode()
        return replace(_about(self._graphs, self._theta, self._inner, root), held=tuple(self._held))

    def _gradients(self, steps: Array) -> Array:
        points = np.tile(self._theta, (len(steps), 1))
        points[:, self._inner] += steps
        return np.vstack([self._density(some)[1] for some in batches_of(points, self._width)])

    def _to_the_mode(self) -> Array:
        """Newton's method on the inner entries. Returns the root of their covariance."""
        for _ in range(_NEWTON_STEPS):
            steps = _STEP * self._scale
            slopes = self._gradients(np.vstack([0 * steps, np.diag(steps)]))[:, self._inner]
            information = (slopes[0] - slopes[1:]) / steps[:, None]
            root = _root((information + information.T) / 2)
            self._scale = np.diag(information) ** -0.5
            whitened = root @ slopes[0]
            self._climb(whitened @ root)
            if whitened @ whitened < _SETTLED:
                return root
        raise UnknownError(_NO_MODE)

    def _climb(self, step: Array) -> None:
        before = self._density(self._theta[None])[0][0]
        for halvings in range(_HALVINGS):
            trial = self._theta.copy()
            trial[self._inner] += step / 2**halvings
            if self._density(trial[None])[0][0] >= before:
                self._theta = trial
                return

    def _loss(self, scales: Array) -> tuple[float, Array]:
        """The gradient is the joint density's, averaged over the normal law of the rest."""
        self._theta[self._outer] = scales
        root = self._to_the_mode()
        value, slope = (part[0] for part in self._density(self._theta[None])[:2])
        bends = self._gradients(_NEAR * np.vstack([root, -root])) - slope
        slope = slope + bends.sum(axis=0) / (2 * _NEAR**2)
        return -value - np.log(np.diag(root)).sum(), -slope[self._outer]
