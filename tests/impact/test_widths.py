"""`robust_sd` against statsmodels and closed forms.

With 1,000 draws an sd has a relative standard error of 2.2%, so 8% is over three of them.
"""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

from examples.validation.impact_study import ROWS, model_of, posterior_of, series, with_ones
from pymc_acss._impact import assess
from pymc_acss._inference import check
from tests.helpers import checked
from tests.impact.models import LINE, X, on_estimate, printed, ratios, with_posterior

MONTE_CARLO = 0.08


def counts(rng, mean, alpha=2):
    return rng.negative_binomial(alpha, alpha / (alpha + mean))


@pytest.mark.parametrize(("route", "rel"), [(with_posterior, MONTE_CARLO), (on_estimate, 0.01)])
def test_overdispersed_counts_get_the_sandwich(route, rel):
    y = counts(np.random.default_rng(0), np.exp(1.5 + 0.3 * X))
    result = route("poisson", LINE, y)
    model = sm.GLM(y, LINE, sm.families.Poisson())
    impact = result.impact
    assert list(impact.columns) == ["mean", "sd", "robust_sd", "shift"]
    assert list(impact.index) == ["beta[0]", "beta[1]"]
    np.testing.assert_allclose(impact["sd"], model.fit().bse, rtol=rel)
    np.testing.assert_allclose(impact["robust_sd"], model.fit(cov_type="HC0").bse, rtol=rel)
    assert (np.abs(impact["mean"] - model.fit().params) < 3 * rel * impact["sd"]).all()
    assert (impact["shift"] == 0).all()
    ratio = ratios(result)["beta[1]"]
    assert f"It matters: the interval of beta[1] is {ratio:.2g} times too narrow." in str(result)


def test_unequal_variance_gets_the_sandwich_and_so_does_a_deterministic():
    rng = np.random.default_rng(0)
    y = rng.normal(X, np.exp(0.6 * X))
    with model_of("normal", LINE, y) as model:
        pm.Deterministic("at_two", model["beta"] @ np.array([1, 2]))
    idata = posterior_of("normal", LINE, y, rng, draws=1000)
    impact = checked(model, idata=idata, sampler="iid", var_names=["beta", "at_two"]).impact
    robust = sm.OLS(y, LINE).fit(cov_type="HC0")
    expected = [*robust.bse, robust.t_test([1, 2]).sd.item()]
    np.testing.assert_allclose(impact["robust_sd"], expected, rtol=MONTE_CARLO)
    assert impact.loc["at_two", "sd"] == pytest.approx((idata["beta"] @ [1, 2]).std(ddof=1))


def test_omitted_groups_get_cluster_errors_and_the_shift_of_a_mixed_model():
    rng = np.random.default_rng(0)
    groups = rng.permutation(ROWS) // 8
    level = rng.normal(size=60)
    columns = with_ones(X + level[groups])
    y = rng.normal((0.5 * level + rng.normal(0, 0.8, 60))[groups])
    result = on_estimate("normal", columns, y, covariates={"site": groups.astype(str)})
    clustered = sm.OLS(y, columns).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert result.findings["cause"][0] == "omitted groups"
    np.testing.assert_allclose(result.impact["robust_sd"], clustered.bse, rtol=0.03)
    moved = sm.MixedLM(y, columns, groups).fit().params[1] - clustered.params[1]
    assert result.impact["shift"]["beta[1]"] == pytest.approx(moved, rel=0.25)


def test_autocorrelation_gets_newey_and_west():
    rng = np.random.default_rng(0)
    columns = with_ones(series(rng))
    y = series(rng)
    result = with_posterior("normal", columns, y)
    hac = sm.OLS(y, columns).fit(cov_type="HAC", cov_kwds={"maxlags": 25})
    np.testing.assert_allclose(result.impact["robust_sd"], hac.bse, rtol=0.12)


def test_a_missing_slope_gets_the_errors_of_a_model_that_has_it():
    rng = np.random.default_rng(0)
    groups = np.arange(ROWS) // 12
    days = np.arange(ROWS) % 12 - 5.5
    y = rng.normal(rng.normal(size=40)[groups] + days * rng.normal(1, 0.3, 40)[groups])
    result = with_posterior("normal", with_ones(days), y, groups, sampler="auto")
    assert list(result.impact.index) == ["beta[0]", "beta[1]"]
    own_slopes = np.polyfit(days[:12], y.reshape(40, 12).T, 1)[0]
    expected = own_slopes.std() / np.sqrt(40)
    assert result.impact["robust_sd"]["beta[1]"] == pytest.approx(expected, rel=MONTE_CARLO)
    assert ratios(result)["beta[0]"] == pytest.approx(1, abs=MONTE_CARLO)


def test_groups_of_groups_count_the_effects_as_residuals():
    rng = np.random.default_rng(0)
    schools = np.arange(ROWS) // 4
    districts = np.arange(ROWS) // 16
    columns = with_ones(districts % 2)
    y = rng.normal(rng.normal(0, 0.3, 120)[schools] + rng.normal(0, 1.5, 30)[districts])
    frame = {"district": districts.astype(str)}
    result = with_posterior("normal", columns, y, schools, sampler="auto", covariates=frame)
    clustered = sm.OLS(y, columns).fit(cov_type="cluster", cov_kwds={"groups": districts})
    assert ratios(result)["beta[1]"] > 1.4
    np.testing.assert_allclose(result.impact["robust_sd"], clustered.bse, rtol=0.15)


def test_a_scale_goes_by_the_log_density():
    y = X + np.random.default_rng(0).standard_t(5, ROWS)
    result = with_posterior(
        "normal", LINE, y, var_names=["beta", "sigma2"], statistics=["heavy_tails"]
    )
    squares = sm.OLS(y, LINE).fit().resid ** 2
    expected = squares.std() / np.sqrt(ROWS)
    assert result.impact["robust_sd"]["sigma2"] == pytest.approx(expected, rel=MONTE_CARLO)
    assert expected > (1 + 2 * MONTE_CARLO) * result.impact["sd"]["sigma2"]
    assert ratios(result)["beta[1]"] == pytest.approx(1, abs=0.15)


def test_one_treated_group_gets_the_fitted_covariance():
    rng = np.random.default_rng(0)
    groups = np.arange(ROWS) // 24
    y = rng.normal(rng.normal(0, 0.7, 20)[groups])
    frame = {"site": groups.astype(str)}
    result = on_estimate("normal", with_ones(groups == 0), y, covariates=frame)
    expected = y.reshape(20, 24).mean(axis=1)[1:].std(ddof=1) * np.sqrt(1 + 1 / 19)
    assert result.impact["robust_sd"]["beta[1]"] == pytest.approx(expected, rel=MONTE_CARLO)


def test_a_short_stretch_of_a_series_gets_the_fitted_covariance():
    y = series(np.random.default_rng(0))
    columns = with_ones(np.arange(ROWS) >= ROWS - 30)
    result = on_estimate("normal", columns, y)
    residuals = sm.OLS(y, columns).fit().resid
    lags = np.abs(np.arange(ROWS)[:, None] - np.arange(ROWS))
    covariance = residuals.var() * np.corrcoef(residuals[1:], residuals[:-1])[0, 1] ** lags
    weights = np.linalg.pinv(columns)[1]
    expected = np.sqrt(weights @ covariance @ weights)
    assert result.impact["robust_sd"]["beta[1]"] == pytest.approx(expected, rel=0.1)


def test_a_few_rows_get_the_common_dispersion_or_a_reason():
    rng = np.random.default_rng(0)
    columns = with_ones(X, np.arange(ROWS) < 3)
    y = counts(rng, np.full(ROWS, 10))
    quasi = sm.GLM(y, columns, sm.families.Poisson()).fit(scale="X2")
    robust = on_estimate("poisson", columns, y).impact["robust_sd"]
    assert robust["beta[2]"] == pytest.approx(quasi.bse[2], rel=0.02)

    result = on_estimate("normal", columns, rng.normal(0, np.exp(0.6 * X)))
    assert np.isnan(result.impact["robust_sd"]).tolist() == [False, False, True]
    assert "no robust_sd for beta[2], since a few rows carry" in printed(result)


def test_many_effects_and_few_draws_in_little_memory(monkeypatch):
    """The noise in 400 draws has five times the weight of the estimate itself."""
    rng = np.random.default_rng(0)
    groups = np.arange(10_000) // 5
    x = rng.normal(size=10_000)
    y = rng.normal(rng.normal(size=2000)[groups] + x, np.exp(0.6 * x))
    peaks = []

    def traced(*given):
        tracemalloc.start()
        impact = assess.assess(*given)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return impact

    monkeypatch.setattr(check, "assess", traced)
    options = {"sampler": "auto", "statistics": ["spread"], "var_names": "beta"}
    result = with_posterior("normal", with_ones(x), y, groups, draws=400, **options)

    # With the scales known, the estimate is least squares on rows that are partly centred.
    point = result.estimate.point
    share = 1 - np.sqrt(point["sigma2"] / (point["sigma2"] + 5 * point["tau2"]))
    centred = [v - share * np.bincount(groups, v)[groups] / 5 for v in (y, np.ones(10_000), x)]
    model = sm.OLS(centred[0], np.column_stack(centred[1:]))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse / model.fit().bse
    assert expected[1] > 1.3
    np.testing.assert_allclose(ratios(result), expected, atol=0.25)  # 3 sds over seeds
    assert peaks[0] < 8 * 10_000 * 400  # less than one array of rows by draws


def test_a_log_density_with_kinks_gets_a_reason():
    rng = np.random.default_rng(0)
    y = rng.gamma(1, size=ROWS)
    grid = np.linspace(0, 2, 2001)
    logp = -np.abs(y[:, None] - grid).sum(axis=0) - grid**2 / 2
    weights = np.exp(logp - logp.max())
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("mu"), 1, observed=y)
    idata = {"mu": rng.choice(grid, 500, p=weights / weights.sum())}
    result = checked(model, idata=idata, sampler="iid")
    assert np.isnan(result.impact["robust_sd"]["mu"])
    assert "Whether it matters for the estimates is not known" in printed(result)
    assert "not smooth" in printed(result)
