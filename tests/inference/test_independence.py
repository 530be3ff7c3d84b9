"""Conditional independence."""

import numpy as np
import pandas as pd
import pytest

import pymc_acss as pm_acss
from tests.helpers import FAST, assert_rate, design, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
X = response("normal", ETA, np.random.default_rng(0))
NORMAL = regression("normal", Z, X)


@pytest.mark.parametrize(
    "make",
    [
        lambda noise: X + 2 * noise,
        lambda noise: (X - ETA) ** 2 + noise,
        lambda noise: np.column_stack([noise, np.cos(1.5 * X)]),
        lambda noise: np.where(np.abs(X - ETA) > 1, "far", "near"),
    ],
)
def test_dependence_is_found_monotone_or_not(make):
    y = make(np.random.default_rng(1).normal(size=200))
    assert pm_acss.conditional_independence(NORMAL, None, y, **OPTIONS).pvalue <= 0.02


def test_dependence_through_the_covariates_is_not():
    rng = np.random.default_rng(0)
    model = regression("logistic", Z, X > 0)
    y = np.exp(ETA) + 0.3 * rng.normal(size=200)
    options = {**FAST, "random_seed": rng}
    pvalues = [
        pm_acss.conditional_independence(model, response("logistic", ETA, rng), y, **options).pvalue
        for _ in range(60)
    ]
    assert_rate(pvalues, 0.25)


def test_an_index_in_another_order_warns():
    x = pd.Series(X)
    with pytest.warns(pm_acss.AcssWarning, match="paired by position"):
        pm_acss.conditional_independence(NORMAL, x, x.sort_values(), **FAST)
    assert pm_acss.conditional_independence(NORMAL, x, x**2, **FAST).pvalue == 0.025


def test_a_fitted_learner_can_be_the_statistic():
    from sklearn.tree import DecisionTreeRegressor

    def score(x, y):
        features = np.column_stack([x, Z])
        return (
            DecisionTreeRegressor(max_depth=2, random_state=0).fit(features, y).score(features, y)
        )

    assert (
        pm_acss.conditional_independence(NORMAL, None, (X - ETA) ** 2, score, **FAST).pvalue
        == 0.025
    )
    with pytest.raises(ValueError, match="y has 10 rows, and the data have 200"):
        pm_acss.conditional_independence(NORMAL, None, X[:10])
