"""Which estimates the impact is about, and how a result shows it."""

import pickle
from functools import cache
from html import escape

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import special, stats

import pymc_acss as pm_acss
from examples.validation.impact_study import ROWS, model_of, posterior_of, with_ones
from pymc_acss._compat import arviz_container
from pymc_acss._inference import check
from tests.helpers import checked, normal_model
from tests.impact.models import LINE, W, X, on_estimate, printed, with_posterior

TERMS = ["one", "<b>$x$"]


@cache
def labelled():
    """A result for a model with coords, and its posterior."""
    rng = np.random.default_rng(0)
    y = rng.normal(X, np.exp(0.6 * X))
    draws = posterior_of("normal", LINE, y, rng)
    with pm.Model(coords={"term": TERMS, "scale": [10, 20]}) as model:
        beta = pm.Normal("beta", 0, 10, dims="term")
        pm.Deterministic("scaled", beta[:, None] * np.array([10, 20]), dims=("term", "scale"))
        pm.Deterministic("unknown", beta[0] + pm.Normal("new"))
        pm.Normal("y", LINE @ beta, pm.math.sqrt(pm.InverseGamma("sigma2", 1, 1)), observed=y)
    beta = draws["beta"].reshape(2, -1, 2)
    arrays = {
        "beta": (("chain", "draw", "term"), beta),
        "scaled": (("chain", "draw", "term", "scale"), beta[..., None] * [10, 20]),
        "sigma2": (("chain", "draw"), draws["sigma2"].reshape(2, -1)),
    }
    idata = arviz_container({"posterior": xr.Dataset(arrays, {"term": TERMS, "scale": [10, 20]})})
    options = {"statistics": ["spread"], "sampler": "iid", "var_names": [*arrays, "unknown"]}
    return checked(model, idata=idata, **options), idata


def test_rows_are_those_of_arviz():
    result, idata = labelled()
    summary = az.summary(idata, kind="stats", round_to=10)
    assert list(result.impact.index) == [*summary.index, "unknown"]
    columns = ["mean", "sd"]
    np.testing.assert_allclose(result.impact[columns][:-1], summary[columns], rtol=1e-6)


def test_what_cannot_be_computed_has_a_reason():
    result, _ = labelled()
    assert result.impact.loc["unknown", ["mean", "sd", "robust_sd"]].isna().all()
    assert "no robust_sd for unknown, since it rests on 'new'" in printed(result)
    assert "for unknown it is not all known." in printed(result)


def test_the_sentence_is_text_in_the_notebook_and_in_the_plot():
    result, _ = labelled()
    sentence = result._impact.sentence
    assert TERMS[1] in sentence
    assert escape(sentence) in result._repr_html_()
    figure = result.plot("impact")
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == list(result.impact.index)
    for line, column in zip(figure.axes[1].lines, ("sd", "robust_sd"), strict=False):
        assert np.ptp(line.get_xdata()) == pytest.approx(3.92 * result.impact[column].iloc[1])
    assert [text.get_text() for text in figure.axes[-1].texts] == ["width not known"]


def test_files_and_pickles_keep_the_impact(tmp_path):
    result, _ = labelled()
    for kept in (
        pm_acss.load(result.to_netcdf(tmp_path / "result.nc")),
        pickle.loads(pickle.dumps(result)),
    ):
        pd.testing.assert_frame_equal(kept.impact, result.impact)
        pd.testing.assert_frame_equal(kept.findings, result.findings)
        assert str(kept) == str(result)


def test_a_pickle_from_before_the_impact_has_none():
    result, _ = labelled()
    old = object.__new__(type(result))
    old.__setstate__({name: value for name, value in vars(result).items() if name != "_impact"})
    assert old.impact.empty
    assert "It matters" not in str(old)


def test_a_pass_has_an_empty_impact():
    perfect = special.ndtri((np.arange(50) + 0.5) / 50)
    result = checked(normal_model(perfect), statistics=["ks"], copies=39)
    assert result.impact.empty
    assert list(result.impact.columns) == ["mean", "sd", "robust_sd", "shift"]
    with pytest.raises(ValueError, match="no impact to plot"):
        result.plot("impact")


@pytest.mark.parametrize(
    ("var_names", "error", "match"),
    [
        ("beat", ValueError, "'beat', which is no parameter.*such as 'beta'"),
        (["beta[1]"], ValueError, "whole variables"),
        (["y"], ValueError, "'y', which is no parameter"),
        (3, TypeError, "var_names must be a name"),
    ],
)
def test_bad_names_are_refused_before_the_model_is_read(var_names, error, match, monkeypatch):
    monkeypatch.delattr(check, "read_model")
    with pytest.raises(error, match=match):
        pm_acss.check(model_of("normal", LINE, X), var_names=var_names)


def test_bambis_intercept_is_the_one_that_it_reports():
    data = pd.DataFrame({"x": X + 10, "w": W})
    data["y"] = np.random.default_rng(0).normal(X + W)
    impact = checked(bmb.Model("y ~ x", data), covariates=data, copies=39).impact
    before = sm.OLS(data["y"], with_ones(data["x"])).fit(cov_type="HC0")
    after = sm.OLS(data["y"], with_ones(data["x"], W)).fit()
    impact = impact.loc[["Intercept", "x"]]
    np.testing.assert_allclose(impact["mean"], before.params, rtol=1e-4)
    np.testing.assert_allclose(impact["robust_sd"], before.bse, rtol=0.01)
    np.testing.assert_allclose(impact["shift"], after.params[:2] - before.params, rtol=0.01)


def test_the_mean_of_centred_effects_is_an_estimate_and_their_scale_gets_a_reason():
    rng = np.random.default_rng(0)
    groups = np.arange(ROWS) // 12
    y = rng.normal(size=40)[groups] + X + rng.standard_t(3, ROWS)
    draws = posterior_of("normal", LINE, y, rng, groups)
    a, b = draws["beta"].T
    idata = {"a": a, "b": b, "u": a[:, None] + draws["u"], "tau2": draws["tau2"]}
    idata["sigma2"] = draws["sigma2"]
    with pm.Model() as model:
        tau = pm.math.sqrt(pm.InverseGamma("tau2", 1, 1))
        mean = pm.Normal("u", pm.Normal("a", 0, 10), tau, shape=40)[groups]
        mean += pm.Normal("b", 0, 10) * X
        pm.Normal("y", mean, pm.math.sqrt(pm.InverseGamma("sigma2", 1, 1)), observed=y)
    assert list(checked(model, idata=idata, copies=39).impact.index) == ["a", "b"]
    result = checked(model, idata=idata, copies=39, var_names="tau2")
    assert result.impact["sd"]["tau2"] == pytest.approx(draws["tau2"].std(ddof=1))
    assert "no robust_sd for tau2, since it sets the law of effects" in printed(result)


def test_a_few_draws_are_not_read_as_no_change():
    y = np.random.default_rng(0).normal(X + W)
    result = with_posterior("normal", LINE, y, draws=20, covariates={"w": W})
    assert result.impact[["robust_sd", "shift"]].isna().all(axis=None)
    assert "is not known" in printed(result)
    assert "since idata has fewer than 50 draws" in printed(result)


def test_where_no_estimate_changes_the_sentence_gives_the_predictive_coverage():
    y = X + np.random.default_rng(0).standard_t(3, ROWS)
    result = on_estimate("normal", LINE, y)
    point = result.estimate.point
    scores = (y - LINE @ point["beta"]) / np.sqrt(point["sigma2"])
    share = np.mean(np.abs(scores) < stats.norm.ppf(0.95))
    text = printed(result)
    assert "No estimate in `impact` changes much" in text
    assert f"90% predictive intervals hold {share:.0%} of the values" in text


def test_a_strong_risk_factor_for_rare_events_is_not_called_slight():
    rng = np.random.default_rng(0)
    x = rng.normal(size=10_000)
    exposed = 1.0 * (rng.random(10_000) < 0.2)
    y = rng.binomial(1, special.expit(-5 + 0.3 * x + np.log(4) * exposed))
    options = {"covariates": {"exposed": exposed}, "var_names": "slope", "sampler": "iid"}
    with model_of("logistic", with_ones(x), y) as model:
        pm.Deterministic("slope", model["beta"][1])
    idata = posterior_of("logistic", with_ones(x), y, rng, draws=200)
    text = printed(checked(model, idata=idata, copies=39, **options))
    after = sm.GLM(y, with_ones(x, exposed), sm.families.Binomial()).fit()
    before = sm.GLM(y, with_ones(x), sm.families.Binomial()).fit()
    factor = np.median((after.fittedvalues / before.fittedvalues)[exposed == 1])
    said = float(text.partition("predictions are off by up to a factor of ")[2].partition(". ")[0])
    assert said == pytest.approx(factor, rel=0.1)
    assert "slight" not in text
