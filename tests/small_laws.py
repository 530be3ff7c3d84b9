"""Conditional laws that are known exactly, worked out here without the package.

Each has a `model`, the `theta` and `sigma` to condition it on, exact draws, and a `statistic`.
"""

from functools import cache
from itertools import product

import numpy as np
import pymc as pm

from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import target_at
from pymc_acss._model.reading import read_for_estimate
from pymc_acss.steps._choose import choose_kernel


class Enumerated:
    """Four Bernoulli rows with p = exp(-θ z). H depends strongly on x, and is 0 for all ones."""

    z = np.array([0.4, 0.7, 1.0, 1.6])
    theta = 0.8
    sigma = 1.2
    states = np.array(list(product((0.0, 1.0), repeat=4)))

    def __init__(self):
        with pm.Model() as self.model:
            rate = pm.Normal("rate", 0.5)
            pm.Bernoulli("x", pm.math.exp(-rate * self.z), observed=[0, 1, 0, 1])
        x = self.states
        z = self.z
        p = np.exp(-self.theta * z)
        g = (x * z - (1 - x) * z * p / (1 - p)).sum(axis=1)
        hessian = ((1 - x) * z**2 * p / (1 - p) ** 2).sum(axis=1)
        likelihood = np.where(x, p, 1 - p).prod(axis=1)
        weights = likelihood * np.exp(-0.5 * (g / self.sigma) ** 2) * hessian
        self.law = weights / weights.sum()

    def draw(self, count, rng):
        return self.states[rng.choice(16, count, p=self.law)]

    def index(self, x):
        return (x @ [8, 4, 2, 1]).astype(int)

    def statistic(self, x):
        return x @ self.z


class Spherical:
    """Three normal values with an unknown log scale, at θ̂ = 0: g = 3 - r² and H = 2 r²."""

    theta = 0.0
    sigma = 4.0

    def __init__(self):
        with pm.Model() as self.model:
            pm.Normal("x", 0, pm.math.exp(pm.Normal("log_scale")), observed=[1.0, -1.0, 0.5])

    def draw(self, count, rng):
        squares = rng.chisquare(5, 4 * count + 50)  # the factor r² adds two degrees of freedom
        kept = rng.random(len(squares)) < np.exp(-0.5 * ((3 - squares) / self.sigma) ** 2)
        z = rng.normal(size=(count, 3))
        return z * np.sqrt(squares[kept][:count] / (z**2).sum(axis=1))[:, None]

    def statistic(self, x):
        return (x**2).sum(axis=1)


class Positive:
    """Three exponential values with an unknown log rate, at θ̂ = 0: g = s - 3 and H = s."""

    theta = 0.0
    sigma = 2.0

    def __init__(self):
        with pm.Model() as self.model:
            pm.Exponential("x", pm.math.exp(pm.Normal("log_rate")), observed=[1.0, 2.0, 0.5])

    def draw(self, count, rng):
        sums = rng.gamma(4, size=4 * count + 50)  # the factor s adds one to the shape
        kept = rng.random(len(sums)) < np.exp(-0.5 * ((3 - sums) / self.sigma) ** 2)
        return rng.dirichlet(np.ones(3), count) * sums[kept][:count, None]

    def statistic(self, x):
        return x.sum(axis=1)


@cache
def law_of(kind):
    return kind()


def target_of(law):
    objective = loss_for(read_for_estimate(law.model, None).null_model, None)
    with np.errstate(all="ignore"):
        return target_at(objective, np.array([law.theta]), None, law.sigma, 0)


def new_kernel(kind, step, steps):
    """For a test that patches the package, and must neither get nor leave a cached kernel."""
    with np.errstate(all="ignore"):
        rng = np.random.default_rng(0)
        return choose_kernel(target_of(law_of(kind)), "hub-and-spoke", step, steps, {}, rng)[0]


kernel_of = cache(new_kernel)
