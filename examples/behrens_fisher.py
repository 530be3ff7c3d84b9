"""The paper's Example 2: do two normal samples with unequal variances share a mean?"""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_acss as pm_acss

N = 50
GROUP = np.repeat([0, 1], N)
TRUTH = {"mu": 0.0, "variance": [1.0, 2.0]}


def generate(rng, signal):
    return rng.normal(signal * GROUP, np.sqrt(TRUTH["variance"])[GROUP])


def build(data):
    with pm.Model() as model:
        # With no transform θ is the paper's, and so `sigma` means what it does there.
        variance = pm.HalfNormal("variance", 2, shape=2, default_transform=None)
        pm.Normal("x", pm.Normal("mu", 0, 10), pm.math.sqrt(variance[GROUP]), observed=data)
    return model


def T(x):
    return np.abs(x[:, :N].mean(axis=1) - x[:, N:].mean(axis=1))


def score_test(x):
    means = x.reshape(2, N).mean(axis=1)
    variances = x.reshape(2, N).var(axis=1)
    mu = x.mean()
    for _ in range(50):
        fitted = variances + (means - mu) ** 2
        mu = (means / fitted).sum() / (1 / fitted).sum()
    return stats.chi2.sf(N * (means[1] - means[0]) ** 2 / fitted.sum(), 1)


if __name__ == "__main__":
    data = generate(np.random.default_rng(1), signal=0.8)
    print(pm_acss.test(build(data), None, T, vectorized=True, random_seed=1))
