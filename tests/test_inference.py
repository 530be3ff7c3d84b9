import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, assert_rate, design, normal_model, regression, response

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
    model, y = regression("logistic", Z, X > 0), np.exp(ETA) + 0.3 * rng.normal(size=200)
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


@pytest.mark.quick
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


def test_closed_testing_finds_the_false_nulls_and_skips_decided_tests():
    hypotheses = {"beta[0]": 0.3, "beta[1]": 0.0, "beta[2]": 0.0, "sigma": 2.0}
    result = pm_acss.closed_test(NORMAL, None, hypotheses, **OPTIONS)
    assert list(result.table["rejected"]) == [False, True, False, True]
    assert (result.table["adjusted_pvalue"] >= result.table["pvalue"]).all()
    assert result.tests == 14
    exact = sm.OLS(X, Z).fit().pvalues[2]
    assert abs(result.table.loc["beta[2]", "pvalue"] - exact) < 3 * np.sqrt(0.25 / 99)


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ({"gamma": 0}, "not a parameter"),
        ({"beta": 0}, "Name one element"),
        ({"beta[3]": 0}, "no entry '3'"),
        ({"sigma": 0}, "not inside its range"),
        ({f"beta[{i}]": 0 for i in range(11)}, "the limit is 10"),
    ],
)
def test_a_bad_hypothesis_is_named(hypotheses, message):
    with pytest.raises(ValueError, match=message):
        pm_acss.closed_test(NORMAL, None, hypotheses)


def test_elements_by_label_and_tied_elements():
    with pm.Model(coords={"term": ["one", "age", "dose"]}) as model:
        pm.Normal("y", Z @ pm.Normal("beta", dims="term"), observed=X)
    assert pm_acss.closed_test(model, None, {"beta[age]": 0}, **FAST).table["rejected"].all()
    with pm.Model() as model:
        pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=np.arange(30) % 3)
    with pytest.raises(pm_acss.UnsupportedModelError, match="cannot be fixed on its own"):
        pm_acss.confidence_interval(model, None, "p[0]")
    with pytest.raises(ValueError, match="Raise copies to at least 39"):
        pm_acss.confidence_interval(NORMAL, None, "sigma", copies=19)


def test_a_parameter_that_group_effects_can_replace_is_refused():
    group = np.arange(200) % 8
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=8)
        pm.Normal("y", pm.Normal("slope") * group + effects[group], observed=X)
    with pytest.raises(pm_acss.UnsupportedModelError, match="does not identify 'slope'"):
        pm_acss.confidence_interval(model, None, "slope")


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
        rho, sigma = pm.Normal("rho"), pm.HalfNormal("sigma")
        pm.AR("y", rho, sigma=sigma, init_dist=pm.Normal.dist(), observed=y)
    assert pm_acss.closed_test(model, None, {"rho": 1.05}, **FAST).table["rejected"].all()
    interval = pm_acss.confidence_interval(model, None, "rho", level=0.8, **{**FAST, "copies": 499})
    fit = sm.OLS(y[1:], y[:-1]).fit()
    # An end has a Monte Carlo error of 0.08 standard errors, and least squares a bias of 0.1.
    np.testing.assert_allclose(
        [interval.low, interval.high], fit.conf_int(0.2)[0], atol=0.4 * fit.bse[0]
    )


def test_a_number_that_is_also_a_label_warns_and_can_be_quoted():
    with pm.Model(coords={"period": [1, 2, 3]}) as model:
        pm.Normal("y", Z @ pm.Normal("beta", dims="period"), observed=X)
    assert pm_acss.closed_test(model, None, {"beta['2']": 0}, **FAST).table["rejected"].all()
    with pytest.warns(pm_acss.AcssWarning, match="the entry labelled 3"):
        assert not pm_acss.closed_test(model, None, {"beta[2]": 0}, **FAST).table["rejected"].any()


@pytest.mark.quick
@pytest.mark.parametrize("name", ["Intercept", "baseline"])
def test_a_bambi_intercept_is_the_one_that_bambi_reports(name):
    import bambi

    model = bambi.Model("y ~ z", pd.DataFrame({"y": X, "z": Z[:, 1] + 10}))
    if name != "Intercept":
        model.set_alias({"Intercept": name})
    model.build()
    built, fit = model.backend, sm.OLS(X, sm.add_constant(Z[:, 1] + 10)).fit()
    interval = pm_acss.confidence_interval(model, None, name, level=0.8, **OPTIONS)
    # An end has a Monte Carlo error of 0.17 standard errors.
    np.testing.assert_allclose(
        [interval.low, interval.high], fit.conf_int(0.2)[0], atol=0.6 * fit.bse[0]
    )
    assert model.center_predictors and model.backend is built
