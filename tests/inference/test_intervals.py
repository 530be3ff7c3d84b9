"""Confidence intervals."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, design, normal_model, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
X = response("normal", ETA, np.random.default_rng(0))


def test_an_interval_agrees_with_statsmodels():
    y = response("logistic", ETA, np.random.default_rng(0))
    fit = sm.Logit(y, Z).fit(disp=0)
    interval = pm_acss.confidence_interval(
        regression("logistic", Z, y), None, "beta[1]", **{**FAST, "copies": 999}
    )
    # An end has a Monte Carlo error of 0.09 standard errors.
    np.testing.assert_allclose(
        [interval.low, interval.high], fit.conf_int()[1], atol=0.35 * fit.bse[1]
    )


def test_an_interval_is_on_the_users_scale():
    y = 1000 * X[:30]
    interval = pm_acss.confidence_interval(
        normal_model(y), None, "sigma", level=0.8, **{**FAST, "copies": 999}
    )
    exact = np.sqrt(30 * y.var() / stats.chi2.ppf([0.9, 0.1], 29))
    np.testing.assert_allclose(
        [interval.low, interval.high], exact, rtol=0.035
    )  # a quarter of an error


def test_an_unbounded_end_is_infinite():
    model = regression("logistic", Z[:20, 1:2], Z[:20, 1] > 0)
    interval = pm_acss.confidence_interval(model, None, "beta[0]", **OPTIONS)
    assert 0 < interval.low < interval.high == np.inf
