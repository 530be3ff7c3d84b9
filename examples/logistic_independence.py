"""The paper's Example 1: is a binary X independent of Y given Z, with a model of X | Z alone?"""

from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import pymc_acss as pm_acss

N = 100
D = 5
SLICES = 5
TRUTH = {"beta": np.full(D, 0.2)}


def generate(rng, signal):
    Z = rng.normal(size=(N, D))
    x = rng.binomial(1, special.expit(Z @ TRUTH["beta"]))
    index = 0.5 * np.maximum(Z, 0).sum(axis=1) + signal * np.where(x, Z[:, 4], Z[:, 0])
    return {"x": x, "Z": Z, "Y": index + 0.5 * index**3 + rng.normal(size=N)}


def build(data):
    with pm.Model() as model:
        pm.Data("Y", data["Y"])
        beta = pm.Normal("beta", 0, 10, shape=D)
        pm.Bernoulli("x", logit_p=pm.Data("Z", data["Z"]) @ beta, observed=data["x"])
    return model


def leading_direction(member, Z):
    """Sliced inverse regression on the rows that each row of `member` marks, sorted by Y."""
    size = member.sum(axis=1, keepdims=True)
    mean = member @ Z / size
    squares = (member @ (Z[:, :, None] * Z[:, None]).reshape(N, -1) / size).reshape(-1, D, D)
    whitener = np.linalg.inv(np.linalg.cholesky(squares - mean[:, :, None] * mean[:, None]))
    slices = np.floor((member.cumsum(axis=1) - 0.5) * SLICES / size) - SLICES * (1 - member)
    inside = (slices[:, None] == np.arange(SLICES)[:, None]).astype(float)
    counts = inside.sum(axis=2, keepdims=True)
    centres = (inside @ Z - counts * mean[:, None]) / np.sqrt(counts) @ whitener.mT
    direction = (np.linalg.eigh(centres.mT @ centres)[1][:, None, :, -1] @ whitener)[:, 0]
    return direction / np.linalg.norm(direction, axis=1, keepdims=True)


def angle(x, Y, Z):
    """The angle between the directions along which Y varies for X = 0 and for X = 1."""
    order = np.argsort(Y)
    x = x[:, order].astype(float)
    Z = Z[order]
    cosine = (leading_direction(x, Z) * leading_direction(1 - x, Z)).sum(axis=1)
    return np.arccos(np.minimum(np.abs(cosine), 1))


def T(data):
    return angle(data["x"], data["Y"][0], data["Z"][0])


if __name__ == "__main__":
    data = generate(np.random.default_rng(1), signal=1.0)
    statistic = partial(angle, Y=data["Y"], Z=data["Z"])
    print(pm_acss.test(build(data), None, statistic, vectorized=True, random_seed=1))
