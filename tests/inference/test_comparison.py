"""The likelihood ratio between two models."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, design, normal_model, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
POSITIVE = np.random.default_rng(0).lognormal(size=40)


def test_compare_agrees_with_the_likelihood_ratio_test():
    y = response("poisson", ETA + 0.05 * Z[:, 2], np.random.default_rng(0))
    small, large = (sm.Poisson(y, Z[:, :d]).fit(disp=0) for d in (2, 3))
    models = [regression("poisson", Z[:, :d], y) for d in (2, 3)]
    result = pm_acss.compare(*models, **{**FAST, "copies": 999})
    assert result.statistic == pytest.approx(2 * (large.llf - small.llf), abs=1e-3)
    exact = stats.chi2.sf(result.statistic, 1)
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 999)
    with pytest.raises(ValueError, match="observe different data"):
        pm_acss.compare(models[0], regression("poisson", Z, y + 1))


def test_copies_that_the_alternative_cannot_produce_are_counted():
    with pm.Model() as lognormal:
        pm.LogNormal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=POSITIVE)
    with pytest.warns(pm_acss.AcssWarning, match="cannot produce") as caught:
        result = pm_acss.compare(normal_model(POSITIVE), lognormal, **FAST)
    assert f"{(result.copies.min(axis=1) <= 0).sum()} of the 39" in str(caught[0].message)
    assert "nan" not in str(result)


def test_a_ratio_that_means_nothing_warns():
    with pytest.warns(pm_acss.AcssWarning, match="likelihoods may be the same"):
        assert (
            pm_acss.compare(normal_model(POSITIVE), normal_model(POSITIVE, 2), **FAST).pvalue == 1
        )
    counts = np.random.default_rng(0).poisson(5, 200)
    with pytest.warns(pm_acss.AcssWarning, match="a probability against a density"):
        pm_acss.compare(regression("poisson", Z, counts), regression("normal", Z, counts), **FAST)
