"""The loss L(θ; x) = -log f(x; θ) + R(θ) that the estimator minimises."""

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


class Penalty:
    def __init__(self, parameters: Parameters, value: Tensor) -> None:
        theta, v = parameters.theta, parameters.theta.type()
        with reading("the penalty"):
            value = stabilised(value.astype("float64"))
            slope = gradient(value, theta)
            tape = Tape(
                {"theta": (theta, parameters.initial), "v": (v, parameters.initial)},
                [value, slope, gradient((slope * v).sum(), theta)],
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
        self._centre, self._weights, self.other = centre, widths**-2.0, other

    def value(self, theta: Array) -> Array:
        own = 0.5 * np.square(theta - self._centre) @ self._weights
        return own if self.other is None else own + self.other.value(theta)

    def expand(self, theta: Array) -> Expansion:
        slope, hessian = (theta - self._centre) * self._weights, np.diag(self._weights)[None]
        if self.other is not None:
            _, other_slope, other_hessian = self.other.expand(theta)
            slope, hessian = slope + other_slope, hessian + other_hessian
        return Expansion(self.value(theta), slope, hessian)


def same_matrices(matrices: Array) -> bool:
    scale = unit_diagonal(matrices[0])[1]
    return bool((np.abs(matrices - matrices[0]) <= 1e-9 * np.outer(scale, scale)).all())


class PenalisedLoss:
    """A function of the `free` entries of θ; any others are redundant, or fixed by a hypothesis."""

    falls_back = False  # on a weak ridge, where it has no regular minimum
    bias: Array | None = None  # of the estimator, in standard errors
    saturated = False  # whether the parameters can fit every value
    slide: Callable[[Array], Array] = staticmethod(np.asarray)  # to the θ that is reported

    def __init__(self, pilot: PilotAtStart, penalty: Penalty | None, null: str) -> None:
        self.pilot, self.likelihood, self.penalty = pilot, pilot.likelihood, penalty
        self.null = null
        self.free = np.arange(pilot.parameters.size)
        self._base = np.zeros(pilot.parameters.size)

    @property
    def size(self) -> int:
        return len(self.free)

    def fixing(self, values: dict[int, float]) -> "PenalisedLoss":
        """The same loss with some entries of θ held at given values. Nothing is rebuilt."""
        other = copy.copy(self)
        other.convex = self.convex
        other.free = np.setdiff1d(self.free, np.array(list(values), dtype=int))
        other._base = self._base.copy()
        other._base[list(values)] = list(values.values())
        return other

    def with_ridge(self, centre: Array, widths: Array) -> "PenalisedLoss":
        other = self.fixing({})
        other.penalty = Ridge(centre, widths, self.penalty)
        return other

    def point(self, theta: Array) -> dict[str, Array]:
        """Values on the user's scale, from the free entries."""
        return self.pilot.parameters.point(self.slide(self.embed(theta)))

    def embed(self, theta: Array) -> Array:
        """The whole of θ, from its free entries."""
        if self.size == len(self._base):
            return theta
        whole = np.tile(self._base, (*theta.shape[:-1], 1))
        whole[..., self.free] = theta
        return whole

    def restrict(self, matrices: Array) -> Array:
        if self.size == len(self._base):
            return matrices
        return matrices[..., self.free[:, None], self.free]

    def loss(self, theta: Array, x: Array) -> Array:
        whole = self.embed(theta)
        loss = -self.likelihood.logp(whole, x)
        return loss if self.penalty is None else loss + self.penalty.value(whole)

    def expand(self, theta: Array, x: Array) -> Expansion:
        whole = self.embed(theta)
        value, slope, hessian = (-part for part in self.likelihood.expand(whole, x))
        if self.penalty is not None:
            extra = self.penalty.expand(whole)
            value, slope, hessian = value + extra[0], slope + extra[1], hessian + extra[2]
        return Expansion(value, slope[:, self.free], self.restrict(hessian))

    def penalty_expansion(self, theta: Array) -> tuple[Array, Array]:
        if self.penalty is None:
            return np.zeros(self.size), np.zeros((self.size, self.size))
        _, slope, hessian = self.penalty.expand(self.embed(theta)[None])
        return slope[0, self.free], self.restrict(hessian[0])

    @cached_property
    def convex(self) -> bool:
        """Whether H is free of x and the loss convex, so that det H and the indicator drop out.

        The graph must show exponential families, whose logp is analytic. Equal Hessians for
        different data at a generic θ then mean that the link is canonical.
        """
        pilot, likelihood = self.pilot, self.likelihood
        if not pilot.parameters.size:
            return True
        if not all(v.is_a(*_EXPONENTIAL_FAMILIES) for v in likelihood.variables):
            return False
        x = np.vstack([pilot.pool[:8], np.zeros(likelihood.size), np.ones(likelihood.size)])
        value, _, hessians = likelihood.expand(pilot.theta[None], x)
        if not same_matrices(hessians[np.isfinite(value)]):
            return False
        if self.penalty is None:
            return True
        points = pilot.theta + np.array([[0], [3], [-7]]) * pilot.reach
        curvatures = self.penalty.expand(points).hessian
        lowest = np.linalg.eigvalsh(unit_diagonal(np.nan_to_num(curvatures[0]))[0])[0]
        return same_matrices(curvatures) and bool(lowest > -FLAT)
