"""Models that need a posterior are refused by name without one."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, run

RNG = np.random.default_rng(0)


def test_an_imputed_covariate_is_refused():
    height = RNG.normal(size=1200)
    with pm.Model() as model:
        gaps = np.where(np.arange(1200) % 20, height, np.nan)
        whole = pm.Normal("height", pm.Normal("mean"), pm.HalfNormal("spread"), observed=gaps)
        pm.Normal("weight", pm.Normal("slope") * whole, observed=RNG.normal(height))
    with pytest.raises(pm_acss.UnsupportedModelError, match="'height' has missing values"):
        pm_acss.check(model)


def test_an_ode_is_refused():
    times = np.arange(1.0, 6)
    decay = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], times, n_states=1, n_theta=1)
    with pm.Model() as model:
        path = decay(y0=[1.0], theta=[pm.HalfNormal("rate")])
        pm.Normal("y", path[:, 0], 0.1, observed=np.exp(-times))
    with pytest.raises(pm_acss.UnsupportedModelError, match="'y' cannot be evaluated and diff"):
        run(model, first)
