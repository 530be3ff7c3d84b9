"""Likelihoods whose estimate comes with a warning."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.families import FAMILIES
from tests.helpers import first, run


def test_a_penalty_far_from_the_data_warns():
    with pm.Model() as model:
        pm.Poisson(
            "y",
            pm.math.exp(pm.Normal("a", 0, 0.02)),
            observed=np.random.default_rng(0).poisson(30, 50),
        )
    with pytest.warns(pm_acss.AcssWarning, match="penalty pulls 'a'|barely moved"):
        assert "penalty pulls" in str(run(model, first, penalty="prior"))


def test_a_poor_local_optimum_warns():
    t = np.linspace(0, 6, 80)
    rng = np.random.default_rng(0)
    wave = 2 * np.sin(2 * t)
    with pm.Model() as model:
        mean = 2 * pm.math.sin(pm.Normal("frequency", 3.3) * t)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(wave, 0.3))
    with pytest.warns(pm_acss.AcssWarning, match="local optimum.*'frequency'"):
        run(model, lambda y: y @ wave)


def test_a_series_with_a_vague_start_gets_an_estimate_and_a_warning():
    with pm.Model() as model:
        y = FAMILIES["AR(1)"].draw(np.random.default_rng(0))
        rho = pm.Normal("rho", shape=2)
        start = pm.Normal.dist(0, 100)
        pm.AR("y", rho, pm.HalfNormal("sigma"), init_dist=start, observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="`init_dist` of 'y' is far wider"):
        result = run(model, lambda y: y[50], copies=9)
    assert abs(result.estimate.point["rho"][0] - 0.6) < 0.35  # 3.5 standard errors
