"""The estimator is a function of (x, w) alone."""

import numpy as np

from pymc_acss._anchors import newton
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.reading import read_for_estimate
from tests.helpers import normal_model


def test_the_estimator_is_the_same_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    x = rng.normal(3, 2, (6, 20))
    w = rng.normal(size=(6, 2))
    objective = loss_for(read_for_estimate(normal_model(x[0]), None).null_model, None)
    with numerics():
        together = newton.minimise(objective, x, w).theta
        alone = [newton.minimise(objective, x[[i]], w[[i]]).theta[0] for i in range(6)]
    np.testing.assert_allclose(together, alone, rtol=1e-10)
