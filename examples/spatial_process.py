"""The paper's Example 3: is a Gaussian process on a lattice isotropic, or cut by a ridge?"""

import numpy as np
import pymc as pm
from scipy import linalg

import pymc_acss as pm_acss

SITES = np.indices((10, 10)).reshape(2, -1).T
DISTANCE = np.linalg.norm(SITES[:, None] - SITES, axis=-1)
BLACK = SITES.sum(axis=1) % 2 == 0
NEIGHBOURS = DISTANCE[BLACK][:, ~BLACK] == 1
TRUTH = {"rate": 0.2}


def generate(rng, signal):
    side = SITES[:, 1] < 5
    covariance = np.exp(-TRUTH["rate"] * DISTANCE) * np.where(side[:, None] == side, 1, 1 - signal)
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(SITES))


def build(data):
    with pm.Model() as model:
        rate = pm.HalfNormal("rate", 0.3, default_transform=None)
        pm.MvNormal("x", np.zeros(len(SITES)), pm.math.exp(-rate * DISTANCE), observed=data)
    return model


def T(x):
    """Minus the normalised cut between the two clusters that spectral clustering finds."""
    # Neighbours differ in colour, so the black-by-white block holds the whole kernel matrix.
    kernel = np.exp(-np.abs(x[BLACK, None] - x[~BLACK])) * NEIGHBOURS
    black = kernel.sum(axis=1)
    white = kernel.sum(axis=0)
    scaled = kernel / np.sqrt(black[:, None] * white)
    second = linalg.eigh(scaled @ scaled.T, subset_by_index=[48, 48])[1][:, 0]
    in_black = second > 0
    in_white = second @ scaled > 0
    cut = kernel[in_black[:, None] != in_white].sum()
    volume = black[in_black].sum() + white[in_white].sum()
    return -cut * (1 / volume + 1 / (2 * kernel.sum() - volume))


if __name__ == "__main__":
    data = generate(np.random.default_rng(1), signal=1.0)
    print(pm_acss.test(build(data), None, T, copies=199, random_seed=1))
