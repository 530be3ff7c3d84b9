"""The loss L(θ; x) = -log f(x; θ) + R(θ) that the estimator minimises.

θ is unconstrained. Unless a function says otherwise, `theta` has shape (count, d) and `x` has
shape (count, n), and either may have one row, which then stands for all.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymc.distributions.multivariate import PrecisionMvNormalRV
from pytensor.tensor.random import basic as laws

from pymc_acss._base import Array, Tensor
from pymc_acss._graph.rewrite import stabilised
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import Expansion, Guarded, gradient
from pymc_acss._likelihood.likelihood import reading
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import FLAT, unit_diagonal
from pymc_acss._variables.parameters import Parameters

_EXPONENTIAL_FAMILIES = (
    laws.BinomialRV,
    laws.BernoulliRV,
    laws.CategoricalRV,
    laws.ExponentialRV,
    laws.GammaRV,
    laws.MultinomialRV,
    laws.MvNormalRV,
    laws.NormalRV,
    laws.PoissonRV,
    PrecisionMvNormalRV,
)
_ROUNDING = 1e-9  # matrices with unit diagonal that differ by less are the same
_HESSIANS_COMPARED = 8  # a Hessian that depends on x differs between almost any two data sets
# In units of `pilot.reach`: on both sides and uneven, so that no symmetry hides a change.
_PENALTY_SHIFTS = np.array([[0], [3], [-7]])


class Penalty:
    """R(θ), as a function of the whole of θ."""

    def __init__(self, parameters: Parameters, value: Tensor) -> None:
        theta = parameters.theta
        direction = theta.type()
        with reading("the penalty"):
            value = stabilised(value.astype("float64"))
            slope = gradient(value, theta)
            hessian_row = gradient((slope * direction).sum(), theta)
            tape = Tape(
                {"theta": (theta, parameters.initial), "v": (direction, parameters.initial)},
                [value, slope, hessian_row],
            )
        self._value = tape.select(tape.outputs[:1])
        self._expand = Guarded(tape, v=np.eye(parameters.size)[None])

    def value(self, theta: Array) -> Array:
        return self._value(theta=theta[:, None])[0][:, 0]

    def expand(self, theta: Array) -> Expansion:
        value, slope, hessian = self._expand(theta=theta[:, None])
        d = theta.shape[1]
        return Expansion(value[:, 0], slope[:, 0], np.broadcast_to(hessian, (len(hessian), d, d)))


class Ridge(Penalty):
    """A quadratic about a centre, on top of any other penalty."""

    def __init__(self, centre: Array, widths: Array, other: Penalty | None) -> None:
        self.other = other
        self._centre = centre
        self._weights = widths**-2.0

    def value(self, theta: Array) -> Array:
        own = 0.5 * np.square(theta - self._centre) @ self._weights
        return own if self.other is None else own + self.other.value(theta)

    def expand(self, theta: Array) -> Expansion:
        slope = (theta - self._centre) * self._weights
        hessian = np.diag(self._weights)[None]
        if self.other is not None:
            other = self.other.expand(theta)
            slope = slope + other.gradient
            hessian = hessian + other.hessian
        return Expansion(self.value(theta), slope, hessian)


def same_matrices(matrices: Array) -> bool:
    """Whether the matrices of a stack agree to within rounding, in any units."""
    scale = unit_diagonal(matrices[0])[1]
    return bool((np.abs(matrices - matrices[0]) <= _ROUNDING * np.outer(scale, scale)).all())


class PenalisedLoss:
    """A function of the `free` entries of θ; any others are redundant, or fixed by a hypothesis."""

    def __init__(self, pilot: PilotAtStart, penalty: Penalty | None, null: str) -> None:
        self.pilot = pilot
        self.likelihood = pilot.likelihood
        self.penalty = penalty
        self.null = null  # the null hypothesis, in words
        self.free = np.arange(pilot.parameters.size)
        self.falls_back = False  # on a weak ridge, where it has no regular minimum
        self.saturated = False  # whether the parameters can fit every value
        self.bias: Array | None = None  # of the estimator, in standard errors, for the whole of θ
        self.slide: Callable[[Array], Array] = np.asarray  # to the θ that is reported
        self._fixed = np.zeros(pilot.parameters.size)  # holds the entries that are not free

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def penalty_without_ridge(self) -> Penalty | None:
        return self.penalty.other if isinstance(self.penalty, Ridge) else self.penalty

    def fixing(self, values: dict[int, float]) -> "PenalisedLoss":
        """The same loss with some entries of θ held at given values. Nothing is rebuilt."""
        other = copy.copy(self)
        other.convex = self.convex
        other.free = np.setdiff1d(self.free, np.array(list(values), dtype=int))
        other._fixed = self._fixed.copy()
        other._fixed[list(values)] = list(values.values())
        return other

    def with_penalty(self, penalty: Penalty | None) -> "PenalisedLoss":
        """The same loss with another R. It keeps `convex` as it is."""
        other = self.fixing({})
        other.penalty = penalty
        return other

    def with_ridge(self, centre: Array, widths: Array) -> "PenalisedLoss":
        return self.with_penalty(Ridge(centre, widths, self.penalty))

    def point(self, theta: Array) -> dict[str, Array]:
        """Values on the user's scale, from one vector of the free entries."""
        return self.pilot.parameters.point(self.slide(self.embed(theta)))

    def embed(self, theta: Array) -> Array:
        """The whole of θ, from its free entries along the last axis."""
        if self.size == len(self._fixed):
            return theta
        whole = np.tile(self._fixed, (*theta.shape[:-1], 1))
        whole[..., self.free] = theta
        return whole

    def restrict(self, matrices: Array) -> Array:
        """The rows and columns of the free entries, from matrices over the whole of θ."""
        if self.size == len(self._fixed):
            return matrices
        return matrices[..., self.free[:, None], self.free]

    def loss(self, theta: Array, x: Array) -> Array:
        whole = self.embed(theta)
        loss = -self.likelihood.logp(whole, x)
        return loss if self.penalty is None else loss + self.penalty.value(whole)

    def expand(self, theta: Array, x: Array) -> Expansion:
        """The loss, with its gradient and its Hessian in the free entries."""
        whole = self.embed(theta)
        logp = self.likelihood.expand(whole, x)
        value = -logp.value
        slope = -logp.gradient
        hessian = -logp.hessian
        if self.penalty is not None:
            extra = self.penalty.expand(whole)
            value = value + extra.value
            slope = slope + extra.gradient
            hessian = hessian + extra.hessian
        return Expansion(value, slope[:, self.free], self.restrict(hessian))

    def penalty_expansion(self, theta: Array) -> tuple[Array, Array]:
        """The gradient (d,) and the Hessian (d, d) of R, at one vector of the free entries."""
        if self.penalty is None:
            return np.zeros(self.size), np.zeros((self.size, self.size))
        _, slope, hessian = self.penalty.expand(self.embed(theta)[None])
        return slope[0, self.free], self.restrict(hessian[0])

    @cached_property
    def convex(self) -> bool:
        """Whether H is free of x and the loss convex, so that det H and the indicator drop out."""
        if not self.pilot.parameters.size:
            return True
        if not _has_canonical_link(self.pilot):
            return False
        return self.penalty is None or _is_convex_quadratic(self.penalty, self.pilot)


def _has_canonical_link(pilot: PilotAtStart) -> bool:
    """The graph must show exponential families, whose logp is analytic.

    Equal Hessians for different data at a generic θ then mean that the link is canonical.
    """
    likelihood = pilot.likelihood
    if not all(variable.is_a(*_EXPONENTIAL_FAMILIES) for variable in likelihood.variables):
        return False
    n = likelihood.size
    x = np.vstack([pilot.pool[:_HESSIANS_COMPARED], np.zeros(n), np.ones(n)])
    value, _, hessians = likelihood.expand(pilot.theta[None], x)
    return same_matrices(hessians[np.isfinite(value)])


def _is_convex_quadratic(penalty: Penalty, pilot: PilotAtStart) -> bool:
    curvatures = penalty.expand(pilot.theta + _PENALTY_SHIFTS * pilot.reach).hessian
    lowest = np.linalg.eigvalsh(unit_diagonal(np.nan_to_num(curvatures[0]))[0])[0]
    return same_matrices(curvatures) and bool(lowest > -FLAT)
