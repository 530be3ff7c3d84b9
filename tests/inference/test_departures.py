"""Departures from a fixed value, where the loss is not convex."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_acss as pm_acss
from tests.helpers import FAST


@pytest.mark.parametrize("location", [3.0, 30.0, 300.0])
def test_a_far_value_is_rejected_where_the_score_fades(location):
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu"), 1, observed=np.random.default_rng(0).standard_cauchy(30))
    assert pm_acss.closed_test(model, None, {"mu": location}, **FAST).table["rejected"].all()


def test_an_explosive_autoregression_is_rejected():
    y = sm.tsa.arma_generate_sample(
        [1, -0.5], [1], 100, distrvs=np.random.default_rng(0).standard_normal
    )
    with pm.Model() as model:
        rho = pm.Normal("rho")
        sigma = pm.HalfNormal("sigma")
        pm.AR("y", rho, sigma=sigma, init_dist=pm.Normal.dist(), observed=y)
    assert pm_acss.closed_test(model, None, {"rho": 1.05}, **FAST).table["rejected"].all()
    interval = pm_acss.confidence_interval(model, None, "rho", level=0.8, **{**FAST, "copies": 499})
    fit = sm.OLS(y[1:], y[:-1]).fit()
    # An end has a Monte Carlo error of 0.08 standard errors, and least squares a bias of 0.1.
    np.testing.assert_allclose(
        [interval.low, interval.high], fit.conf_int(0.2)[0], atol=0.4 * fit.bse[0]
    )
