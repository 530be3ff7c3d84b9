"""The two baselines, against exact answers."""

import numpy as np
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, design, first, poisson_model, regression, response

COUNTS = np.random.default_rng(0).poisson(3, 20)
MODEL = poisson_model(COUNTS)


def test_css_keeps_the_sufficient_statistic_and_gives_the_t_test():
    import statsmodels.api as sm

    Z = design(15, 3)
    rng = np.random.default_rng(0)
    y = response("normal", Z @ [1, 1, 0.4], rng)
    result = pm_acss.css(
        regression("normal", Z[:, :2], y),
        None,
        lambda y: y @ Z[:, 2],
        **{**FAST, "copies": 20_000, "vectorized": True},
    )
    np.testing.assert_allclose(result.copies @ Z[:, :2], np.tile(y @ Z[:, :2], (20_000, 1)))
    np.testing.assert_allclose((result.copies**2).sum(axis=1), y @ y)
    exact = stats.t.sf(sm.OLS(y, Z).fit().tvalues[2], 12)
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 20_000)


def test_css_for_iid_counts_and_its_refusal():
    assert (pm_acss.css(MODEL, None, np.max, **FAST).copies.sum(axis=1) == COUNTS.sum()).all()
    binary = regression("logistic", design(20, 1), COUNTS > 2)
    assert (pm_acss.css(binary, None, first, **FAST).copies.sum(axis=1) == (COUNTS > 2).sum()).all()
    with pytest.raises(pm_acss.UnsupportedModelError, match="css cannot sample 'y'"):
        pm_acss.css(regression("poisson", design(20, 2), COUNTS), None, np.max)


def test_the_bootstrap_draws_from_the_fitted_model():
    result = pm_acss.parametric_bootstrap(MODEL, None, np.max, **{**FAST, "copies": 4000})
    exact = 1 - stats.poisson.cdf(COUNTS.max() - 1, COUNTS.mean()) ** 20
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 4000)
