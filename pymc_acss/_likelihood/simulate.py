"""Data sets from the model at a given θ, whether or not it has a way to draw them."""

import numpy as np
from pymc.distributions.distribution import support_point

from pymc_acss._base import Array, Rng
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.rows import Rows
from pymc_acss._variables.observed import Observed

# Starts for a random walk, of both signs and many sizes, so that one is likely in the support.
_GUESSES = (0.5, 0, 1, 2, -1, 0.1, 10, 1e-3, 1e2, 1e3, 1e6, -10, -1e3)
_SWEEPS = 300  # for each value of a row: half to find the step's size, and half to mix
_MOST_WIDTH = 20  # a wider row gets no more sweeps, to bound the cost
_ACCEPTANCE = 0.35  # between a random walk's best rates in one dimension and in many
_LONGEST_STEP = 1e100  # keeps the step finite where the density is flat


def simulate(likelihood: Likelihood, rows: Rows, theta: Array, count: int, rng: Rng) -> Array:
    """Data sets of shape (count, values). They are exact draws if the model can make them."""
    if likelihood.drawable:
        return likelihood.sampler(theta)(count, rng)
    return _random_walk(likelihood, rows, theta, count, rng)


def discrete_entries(likelihood: Likelihood) -> Array:
    """For each value of a data set, whether it is discrete."""
    discrete = np.zeros(likelihood.size, dtype=bool)
    for variable in likelihood.variables:
        discrete[variable.span] = variable.discrete
    return discrete


def _support_point(likelihood: Likelihood, variable: Observed, theta: Array) -> Array | None:
    """PyMC's own starting value for the variable, flat, if it has one."""
    if variable.kept is not None:
        return None
    try:
        graph = support_point(likelihood.parameters.given(variable.rv))
        tape = Tape({"theta": likelihood.inputs["theta"]}, [graph])
        (point,) = tape(theta=theta[None, None])
    except (NotImplementedError, KeyError, TypeError, AttributeError):
        return None
    if point is None:
        return None
    return np.broadcast_to(point[0, 0], variable.shape).ravel()


def _guesses(likelihood: Likelihood, theta: Array) -> Array:
    """Data sets to start from, with shape (guesses, values)."""
    guesses = np.tile(np.array(_GUESSES)[:, None], likelihood.size)
    for variable in likelihood.variables:
        point = _support_point(likelihood, variable, theta)
        if point is not None:
            guesses[1, variable.span] = point
    return np.where(discrete_entries(likelihood), np.round(guesses), guesses)


def _random_walk(likelihood: Likelihood, rows: Rows, theta: Array, count: int, rng: Rng) -> Array:
    """The last states of independent Metropolis chains, whose step adapts for half the way."""
    tapes = [tape.bind(theta=theta[None, None]) for tape in likelihood.tapes]

    def row_logp(x: Array) -> Array:
        total = rows.total([tape(x=x[:, None])[0][:, 0] for tape in tapes])
        return np.where(np.isfinite(total), total, -np.inf)

    guesses = _guesses(likelihood, theta)
    best = row_logp(guesses).argmax(axis=0)[rows.of_value]
    x = np.tile(guesses[best, np.arange(likelihood.size)], (count, 1))
    logp = row_logp(x)

    discrete = discrete_entries(likelihood)
    shortest_step = 1.0 if discrete.any() else 0.0
    scale = np.ones(rows.count)
    sweeps = _SWEEPS * min(rows.width, _MOST_WIDTH)
    for sweep in range(sweeps):
        step = scale[rows.of_value] * rng.standard_normal(x.shape)
        if rows.width > 1:  # move a random half of each row's values
            step *= rng.random(x.shape) < 0.5
        new = x + np.where(discrete, np.round(step), step)
        new_logp = row_logp(new)
        accepted = new_logp - logp > -rng.standard_exponential(logp.shape)
        np.copyto(x, new, where=accepted[:, rows.of_value])
        np.copyto(logp, new_logp, where=accepted)
        if sweep < sweeps // 2:
            growth = np.exp(accepted.mean(axis=0) - _ACCEPTANCE)
            scale = np.clip(scale * growth, shortest_step, _LONGEST_STEP)
    return x
