"""The score of a model with an effect for each of many groups."""

import numpy as np
import pymc as pm

from pymc_acss._anchors.penalties import loss_for
from pymc_acss._model.reading import read_for_estimate


def test_the_score_of_each_group_is_the_sum_of_its_residuals():
    rng = np.random.default_rng(0)
    group = rng.permutation(np.arange(300) // 3)
    y = rng.normal(size=(4, 300))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("means", shape=100)[group], 2, observed=y[0])
    likelihood = loss_for(read_for_estimate(model, None).null_model, None).pilot.likelihood
    means = rng.normal(size=100)
    expected = [np.bincount(group, row - means[group]) / 4 for row in y]
    np.testing.assert_allclose(likelihood.score(means, y), expected, atol=1e-12)
    np.testing.assert_allclose(likelihood.expand(means[None], y)[1], expected, atol=1e-12)
