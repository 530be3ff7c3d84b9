"""Closed testing."""

import numpy as np
import statsmodels.api as sm

import pymc_acss as pm_acss
from tests.helpers import FAST, design, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
X = response("normal", ETA, np.random.default_rng(0))
NORMAL = regression("normal", Z, X)


def test_closed_testing_finds_the_false_nulls_and_skips_decided_tests():
    hypotheses = {"beta[0]": 0.3, "beta[1]": 0.0, "beta[2]": 0.0, "sigma": 2.0}
    result = pm_acss.closed_test(NORMAL, None, hypotheses, **OPTIONS)
    assert list(result.table["rejected"]) == [False, True, False, True]
    assert (result.table["adjusted_pvalue"] >= result.table["pvalue"]).all()
    assert result.tests == 14
    exact = sm.OLS(X, Z).fit().pvalues[2]
    assert abs(result.table.loc["beta[2]", "pvalue"] - exact) < 3 * np.sqrt(0.25 / 99)
