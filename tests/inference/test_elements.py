"""Naming one element of a parameter."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_acss as pm_acss
from tests.helpers import FAST, design, regression, response

Z = design(200, 3)
ETA = Z @ [0.3, 0.8, 0]
OPTIONS = {**FAST, "copies": 99}
X = response("normal", ETA, np.random.default_rng(0))
NORMAL = regression("normal", Z, X)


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


def test_a_number_that_is_also_a_label_warns_and_can_be_quoted():
    with pm.Model(coords={"period": [1, 2, 3]}) as model:
        pm.Normal("y", Z @ pm.Normal("beta", dims="period"), observed=X)
    assert pm_acss.closed_test(model, None, {"beta['2']": 0}, **FAST).table["rejected"].all()
    with pytest.warns(pm_acss.AcssWarning, match="the entry labelled 3"):
        assert not pm_acss.closed_test(model, None, {"beta[2]": 0}, **FAST).table["rejected"].any()


@pytest.mark.parametrize("name", ["Intercept", "baseline"])
def test_a_bambi_intercept_is_the_one_that_bambi_reports(name):
    import bambi

    model = bambi.Model("y ~ z", pd.DataFrame({"y": X, "z": Z[:, 1] + 10}))
    if name != "Intercept":
        model.set_alias({"Intercept": name})
    model.build()
    built = model.backend
    fit = sm.OLS(X, sm.add_constant(Z[:, 1] + 10)).fit()
    interval = pm_acss.confidence_interval(model, None, name, level=0.8, **OPTIONS)
    # An end has a Monte Carlo error of 0.17 standard errors.
    np.testing.assert_allclose(
        [interval.low, interval.high], fit.conf_int(0.2)[0], atol=0.6 * fit.bse[0]
    )
    assert model.center_predictors and model.backend is built
