"""A user's own law in a study on several cores."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_acss as pm_acss
from tests.helpers import FAST

RNG = np.random.default_rng(0)
LIFE = 3 * RNG.weibull(1.5, 120)
FOLLOW_UP = RNG.uniform(1, 7, 120)
TIME = np.minimum(LIFE, FOLLOW_UP)


def test_a_truncated_custom_law_reaches_other_processes():
    def logp(value, rate):
        return pm.logp(pm.Exponential.dist(rate), value)

    def logcdf(value, rate, **unused):  # PyMC 5.28 passes a name
        return pm.logcdf(pm.Exponential.dist(rate), value)

    def draw(rate, rng, size):
        return rng.exponential(1 / rate, size)

    with pm.Model() as model:
        whole = pm.CustomDist.dist(pm.HalfNormal("rate"), logp=logp, logcdf=logcdf, random=draw)
        pm.Truncated("y", whole, upper=8, observed=TIME[:20])
    one, two = (
        pm_acss.calibrate(model, np.max, runs=3, **{**FAST, "cores": cores}) for cores in (1, 2)
    )
    pd.testing.assert_frame_equal(one.pvalues, two.pvalues)
