"""Random variables, drawn a batch at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from pymc.distributions.multivariate import CARRV
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV, DirichletRV, NormalRV

from pymc_acss._base import Array, Rng
from pymc_acss._graph.batches import Function, Shape, aligned, widened
from pymc_acss._graph.kinds import is_users, rule_for

# From values: the logs of the distribution function and of its complement.
Tails = Callable[[Array], list[Array]]

# Beyond this, floats skip whole numbers.
_LARGEST_COUNT = 2.0**53
# Stands for an infinite end, with room to spare before a float overflows.
_LARGEST_VALUE = 1e300
# One for each bit of a float, so that any interval ends as a single number.
_BISECTIONS = 64


@dataclass(frozen=True)
class Draws:
    """Where the random variables of a graph get their values, and how many."""

    rng: Rng
    count: int


def _bernoulli(rng: Rng, p: Array, size: Shape) -> Array:
    if not ((p >= 0) & (p <= 1)).all():
        raise ValueError("a chance is not between 0 and 1")
    return (rng.random(size) < p).astype(np.int64)


def _categorical(rng: Rng, p: Array, size: Shape) -> Array:
    totals = np.moveaxis(np.cumsum(p, axis=-1), -1, 0)
    uniform = rng.random(size) * totals[-1]
    return sum((uniform >= total for total in totals[:-1]), start=np.zeros(size, dtype=int))


def _dirichlet(rng: Rng, alphas: Array, size: Shape) -> Array:
    # In logs, since a gamma variate of small shape underflows.
    shape = size + alphas.shape[-1:]
    logs = np.log(rng.standard_gamma(alphas + 1, shape)) - rng.standard_exponential(shape) / alphas
    return scipy.special.softmax(logs, axis=-1)


def _normal(rng: Rng, mean: Array, sd: Array, size: Shape) -> Array:
    return mean + sd * rng.standard_normal(size)


def _conditional_autoregression(rng: Rng, *args: Any) -> Array:
    mean, neighbours, alpha, tau, *_, size = args
    if max(neighbours[..., 0, 0].size, alpha.size, tau.size) > 1:
        raise NotImplementedError("a CAR has a batch of parameters")
    neighbours = neighbours.reshape(neighbours.shape[-2:])
    precision = tau.item() * (np.diag(neighbours.sum(axis=0)) - alpha.item() * neighbours)
    noise = rng.standard_normal((math.prod(size), len(precision)))
    drawn = scipy.linalg.solve_triangular(scipy.linalg.cholesky(precision), noise.T).T
    return mean + drawn.reshape(*size, -1)


# PyTensor's own draws of these go row by row, or through SciPy. PyMC's of a CAR do not follow its
# logp.
_OUR_DRAWS: dict[type, Function] = {
    BernoulliRV: _bernoulli,
    CARRV: _conditional_autoregression,
    CategoricalRV: _categorical,
    DirichletRV: _dirichlet,
    NormalRV: _normal,
}


def _size_of_one_draw(op: Any, size: Array | None, parameters: list[Array]) -> Shape:
    """The node's `size`, or else what its parameters imply. It leaves out the law's own axes."""
    if size is not None:
        return tuple(size[0, 0].tolist())
    pairs = zip(parameters, op.ndims_params, strict=True)
    return np.broadcast_shapes(*(value.shape[2 : value.ndim - ndim] for value, ndim in pairs))


def _draw_together(
    draw: Function, op: Any, parameters: list[Array], size: Shape, draws: Draws
) -> Array:
    pairs = zip(parameters, op.ndims_params, strict=True)
    arguments = [aligned(value, len(size) + ndim)[:, 0] for value, ndim in pairs]
    return draw(draws.rng, *arguments, (draws.count, *size))


def _draw_in_turn(op: Any, parameters: list[Array], size: Shape, draws: Draws) -> Array:
    values = []
    for i in range(draws.count):
        arguments = [value[i % len(value), 0] for value in parameters]
        values.append(op.rng_fn(draws.rng, *arguments, size))
    return np.stack(values)


def random_variable(op: Any) -> Function:
    """The function of a `RandomVariable`, which takes the node's inputs and then a `Draws`.

    It returns None for the node's next generator, and values of shape `(draws.count, 1, *core)`.
    """
    may_not_broadcast = is_users(op)
    draw = rule_for(op, _OUR_DRAWS) or op.rng_fn

    def run(_generator: Any, size: Array | None, *rest: Any) -> list[Any]:
        *parameters, draws = rest
        shape = _size_of_one_draw(op, size, parameters)
        if may_not_broadcast:
            values = _draw_in_turn(op, parameters, shape, draws)
        else:
            values = _draw_together(draw, op, parameters, shape, draws)
        return [None, widened(values)[:, None]]

    return run


def tails_at(tails: Tails, values: Array) -> tuple[Array, Array]:
    """`tails(values)`, mended far out, where special functions give NaN and the answer is plain."""
    log_cdf, log_survival = tails(values)
    lost = np.isnan(log_cdf) | np.isnan(log_survival)
    is_high = values > 0
    log_cdf = np.where(lost, np.where(is_high, 0.0, -np.inf), log_cdf)
    log_survival = np.where(lost, np.where(is_high, -np.inf, 0.0), log_survival)
    return log_cdf, log_survival


def _ordinals(values: Array) -> Array:
    """Integers in the order of the floats with their bits. The map is its own inverse."""
    bits = values.view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _first_float(is_reached: Callable[[Array], Array], lower: Array, upper: Array) -> Array:
    """For each entry, the least float from `lower` to `upper` at which a condition holds."""
    left = _ordinals(lower) - 1
    right = _ordinals(upper)
    for _ in range(_BISECTIONS):
        middle = (left >> 1) + (right >> 1) + (left & right & 1)  # their sum may overflow
        middle = np.minimum(np.maximum(middle, left + 1), right)
        reached = is_reached(_ordinals(middle).view(float))
        left = np.where(reached, left, middle)
        right = np.where(reached, middle, right)
    return _ordinals(right).view(float)


def between(tails: Tails, lower: Array, upper: Array, uniform: Array, discrete: bool) -> Array:
    """Draws from a law cut to [lower, upper], however far out, by bisecting the smaller tail.

    There is a draw for each entry of `uniform`, with which the bounds broadcast. It is NaN where
    the interval has no mass.
    """
    largest = _LARGEST_COUNT if discrete else _LARGEST_VALUE
    zeros = np.zeros_like(uniform)
    lower = np.clip(lower + zeros, -largest, largest)
    upper = np.clip(upper + zeros, -largest, largest)

    # All masses are in logs.
    below, from_lower = tails_at(tails, lower - 1 if discrete else lower)
    to_upper, above = tails_at(tails, upper)
    in_upper_tail = below > np.log(0.5)
    near = np.where(in_upper_tail, from_lower, to_upper)
    far = np.where(in_upper_tail, above, below)
    wanted = near + np.log(uniform + (1 - uniform) * np.exp(far - near))

    def on_support(values: Array) -> Array:
        return np.floor(values) if discrete else values

    def is_reached(values: Array) -> Array:
        log_cdf, log_survival = tails_at(tails, on_support(values))
        return np.where(in_upper_tail, log_survival <= wanted, log_cdf >= wanted)

    drawn = on_support(_first_float(is_reached, lower, upper))
    return np.where(np.isfinite(wanted), drawn, np.nan)
