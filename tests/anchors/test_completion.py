"""Censored and missing values, drawn given the posterior draw."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from tests.anchors.models import FOUR_ERRORS, line
from tests.helpers import checked, first, run
from tests.irregular import MODELS, X


def test_censored_values_are_drawn_from_the_truncated_law():
    time = np.linspace(0.2, 9, 600)
    side = np.arange(600) % 3
    seen = []
    with pm.Model() as model:
        life = pm.Exponential.dist(pm.HalfNormal("rate"))
        bounds = np.where(side == 1, time, -np.inf), np.where(side == 2, time, np.inf)
        pm.Censored("y", life, *bounds, observed=time)

    def recorded(y):
        seen.append(y)
        return y[0]

    with pytest.warns(pm_acss.AcssWarning, match="conflicts"):
        result = run(model, recorded, idata={"rate": [8.0]}, sampler="iid")
    np.testing.assert_array_equal(seen[0][side == 0], time[side == 0])
    left = np.expm1(-8 * seen[0][side == 1]) / np.expm1(-8 * time[side == 1])
    right = -np.expm1(-8 * (seen[0] - time)[side == 2])
    assert min(stats.kstest(u, "uniform").pvalue for u in (left, right)) > FOUR_ERRORS
    assert "completed data, with 400 censored values drawn" in result.null


def test_values_known_to_an_interval_are_data():
    low = np.floor(3 * X)
    with pm.Model() as model:
        inside = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, low + 1))
        pm.Normal("y", pm.Normal("mu"), 3, shape=20, transform=inside, initval=low + 0.5)
    result = run(model, np.max, idata={"mu": [0.0], "y": [low + 0.3]})
    assert result.statistic == low.max() + 0.3
    with model:
        pm.Normal("exact", model["mu"], 3, observed=X)
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"selected sample.*pm\.Censored"):
        run(model, first, idata={"mu": [0.0], "y": [low + 0.3]})


def test_missing_values_come_from_the_posterior_or_are_drawn():
    gaps = np.where(np.arange(20) % 7, X, np.nan)
    point = {"slope": [1.0], "y_unobserved": [[0.1, 0.2, 0.3]]}
    whole = run(line(gaps), first, idata=point).idata.observed_data["y"].values
    np.testing.assert_array_equal(whole[np.isnan(gaps)], [0.1, 0.2, 0.3])
    assert np.isfinite(run(line(X), np.max, gaps, idata={"slope": [1.0]}).statistic)
    with pytest.raises(ValueError, match="idata has no draws of them"):
        run(MODELS["Imputed covariate"][0](), first, idata={"m": [0], "b": [1], "s": [1]})


def test_censoring_by_the_outcome_inside_another_law_is_refused():
    life, end = np.random.default_rng(0).exponential(size=(2, 200))
    upper = np.where(life < end, np.inf, end)

    def censored(rate, size):
        return pm.Censored.dist(pm.Exponential.dist(rate, size=size), None, upper)

    with pm.Model() as model:
        pm.CustomDist("t", pm.HalfNormal("rate"), dist=censored, observed=np.minimum(life, end))
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"must itself be the pm\.Censored"):
        checked(model, idata={"rate": [1.0]})
