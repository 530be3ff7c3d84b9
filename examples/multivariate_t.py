"""The paper's Example 4: does a bivariate t sample have two degrees of freedom?"""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_acss as pm_acss

N = 100
NU = 2
TRUTH = {"precision": np.array([1.0, -0.5, 2.0])}
SYMMETRIC = np.array([[0, 1], [1, 2]])


def generate(rng, signal):
    scale = np.linalg.inv(TRUTH["precision"][SYMMETRIC])
    return stats.multivariate_t.rvs(shape=scale, df=NU + signal, size=N, random_state=rng)


def build(data):
    with pm.Model() as model:
        precision = pm.Normal("precision", [1, 0, 1], 10)  # the matrix's upper triangle
        pm.MvStudentT("x", nu=NU, mu=np.zeros(2), tau=precision[SYMMETRIC], observed=data)
    return model


def T(x):
    """The score statistic for ν, with the scale matrix fitted to each data set by EM."""
    products = np.stack([x[..., 0] ** 2, x[..., 0] * x[..., 1], x[..., 1] ** 2], axis=1)
    weights = np.ones(x.shape[:2])
    for _ in range(30):
        scale = products @ weights[..., None] / weights.sum(axis=1)[:, None, None]
        a, b, c = scale.swapaxes(0, 1)
        determinant = a * c - b * b
        squares = (c * products[:, 0] - 2 * b * products[:, 1] + a * products[:, 2]) / determinant
        weights = (NU + 2) / (NU + squares)
    score = (weights * squares / NU - np.log1p(squares / NU)).sum(axis=1) / 2
    trigamma = special.polygamma(1, [NU / 2, NU / 2 + 1])
    own = (trigamma[0] - trigamma[1]) / 4 - (NU + 6) / (NU * (NU + 2) * (NU + 4))
    shared_with_scale = 4 / (NU * (NU + 2) ** 2 * (NU + 4))
    return score**2 / (N * (own - shared_with_scale))


def score_test(x):
    return stats.chi2.sf(T(x[None])[0], 1)


if __name__ == "__main__":
    data = generate(np.random.default_rng(1), signal=6)
    print(pm_acss.test(build(data), None, T, vectorized=True, random_seed=1))
