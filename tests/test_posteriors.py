"""Posteriors as users hold them, and ones that are not the model's."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_acss as pm_acss
from pymc_acss._compat import arviz_container, arviz_groups
from tests.helpers import checked, first, run

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
DOSE, SITE = RNG.normal(3, 1, 60), np.arange(60) % 3
Y = RNG.normal(np.array([1.0, 2, 4])[SITE] + 0.5 * DOSE)
SAMPLING = {
    "draws": 200,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


def trial(y=Y, dose=DOSE, law=pm.Normal, container=True):
    with pm.Model(coords={"site": ["north", "east", "west"]}) as model:
        mean = pm.Normal("level", 0, 5, dims="site")[SITE]
        mean += pm.Normal("slope") * ((pm.Data("dose", dose) if container else dose) - 3)
        law("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


MODEL = trial()


@pytest.fixture(scope="module")
def idata():
    return pm.sample(model=MODEL, nuts_sampler="pymc", **SAMPLING)


def only(idata, *groups, **changed):
    return arviz_container({**{k: arviz_groups(idata)[k] for k in groups}, **changed})


def draws_of(idata):
    posterior = arviz_groups(idata)["posterior"]
    return {k: v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.data_vars.items()}


def is_a_draw(result, idata):
    point, draws = result.estimate.point, draws_of(idata)
    (place, *_) = np.flatnonzero(draws["sigma"] == point["sigma"])
    return all(np.array_equal(draws[name][place], value) for name, value in point.items())


def test_every_form_gives_the_same_result_and_is_left_alone(idata, tmp_path):
    before = {k: group.copy(deep=True) for k, group in arviz_groups(idata).items()}
    idata.to_netcdf(path := tmp_path / "fit.nc")
    posterior = before["posterior"]
    forms = [
        path,
        str(path),
        idata.posterior,
        draws_of(idata),
        posterior.stack(sample=("chain", "draw")),
        posterior.transpose("site", "draw", "chain").isel(site=[2, 0, 1]),
    ]
    result = run(MODEL, np.max, idata=idata)
    assert is_a_draw(result, idata)
    for form in forms:
        np.testing.assert_array_equal(run(MODEL, np.max, idata=form).copies, result.copies)
    for name, group in arviz_groups(idata).items():
        xr.testing.assert_identical(group, before[name])


@pytest.mark.parametrize(
    "part", [{"draw": slice(None, None, 7)}, {"chain": 1}, {"chain": 0, "draw": 5}, {"draw": [3]}]
)
def test_a_thinned_or_sliced_posterior(idata, part):
    groups = arviz_groups(idata)
    cut = {name: groups[name].isel(part) for name in ("posterior", "sample_stats")}
    for form in (only(idata, **cut), only(idata, "sample_stats", posterior=cut["posterior"])):
        assert is_a_draw(run(MODEL, np.max, idata=form), idata)


def test_nutpie_and_smc():
    options = {k: v for k, v in SAMPLING.items() if k != "tune"}
    by_nutpie = pm.sample(model=MODEL, nuts_sampler="nutpie", **SAMPLING)
    with warnings.catch_warnings(action="ignore"):
        by_smc = pm.sample_smc(model=MODEL, **{**options, "draws": 1000})
    for idata in (by_nutpie, by_smc):
        assert is_a_draw(checked(MODEL, idata=idata), idata)
    with pytest.raises(ValueError, match="log density that it recorded"):
        checked(trial(law=pm.Logistic), idata=by_nutpie)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (lambda: trial(y=Y[::-1]), None, "other data.*'y'"),
        (trial, Y + 0.01, "other data.*'y'"),
        (lambda: trial(dose=DOSE[::-1]), None, "other covariates.*'dose'"),
        (lambda: trial(dose=DOSE * 1.01, container=False), None, "log density that it recorded"),
        (lambda: trial(law=pm.Logistic), None, "log density that it recorded"),
    ],
)
def test_a_posterior_of_something_else_is_refused(idata, model, data, message):
    with pytest.raises(ValueError, match=message):
        run(model(), first, data, idata=idata)


def test_data_may_be_given_to_a_model_that_holds_none(idata):
    assert is_a_draw(run(trial(y=np.zeros(60)), first, Y, idata=idata), idata)
    with pytest.raises(ValueError, match="log density that it recorded"):
        run(trial(), first, Y + 0.01, idata=only(idata, "posterior", "sample_stats"))


def test_bare_draws_of_something_else_warn(idata):
    with MODEL:
        prior = pm.sample_prior_predictive(300, random_seed=1)
    bare_prior = {k: v.values[0] for k, v in arviz_groups(prior)["prior"].data_vars.items()}
    for model, draws in [(trial(y=Y + 0.3), draws_of(idata)), (MODEL, bare_prior)]:
        with pytest.warns(pm_acss.AcssWarning) as caught:
            run(model, first, idata=draws)
        assert "may not be this model's posterior" in str(caught[0].message)
    with pytest.raises(ValueError, match="no posterior, only 'prior'"):
        run(MODEL, first, idata=prior)


def test_a_moving_support_is_not_taken_for_a_wrong_posterior():
    y = RNG.uniform(0, 3, 30)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 3, 1), observed=y)
    draws = y.max() * (1 + np.random.default_rng(0).pareto(33, 500))
    assert run(model, np.mean, idata={"top": draws}).tested
    with pytest.raises(ValueError, match="rule out"):
        run(model, np.mean, idata={"top": 0.97 * draws})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d: d.drop_vars("slope"), ValueError, "no draws of 'slope'"),
        (lambda d: d.isel(site=[0, 1]), ValueError, r"'level'.*shape \(2,\).*shape \(3,\)"),
        (lambda d: d.mean(("chain", "draw")), ValueError, "mean or mode is not a draw"),
        (lambda d: {k: v.values[0, 0] for k, v in d.items()}, ValueError, "is not a draw"),
        (lambda d: d.isel(draw=slice(0)), ValueError, "holds no draws"),
        (lambda d: d * np.nan, ValueError, "not finite"),
        (lambda d: {"level": np.zeros((1, 3)), "slope": [0], "sigma": [-1]}, ValueError, "idata"),
        (lambda d: [d], TypeError, "idata must be"),
        (lambda d: "nowhere.nc", FileNotFoundError, "not a file"),
        (lambda d: __file__, ValueError, "not a netCDF file"),
    ],
)
def test_a_bad_posterior_is_named(idata, change, error, message):
    with pytest.raises(error, match=message):
        run(MODEL, first, idata=change(arviz_groups(idata)["posterior"]))


def test_poor_sampling_warns(idata):
    groups = arviz_groups(idata)
    stats, posterior = groups["sample_stats"], groups["posterior"]
    diverged = stats.assign(diverging=stats["diverging"] | (stats["draw"] < 20))
    with pytest.warns(pm_acss.AcssWarning, match="10% of the draws in idata diverged"):
        run(MODEL, first, idata=only(idata, "posterior", sample_stats=diverged))
    apart = posterior.assign(slope=posterior["slope"] + 0.2 * (posterior["chain"] - 0.5))
    with pytest.warns(pm_acss.AcssWarning) as caught:
        run(MODEL, first, idata=apart)
    assert "R-hat in idata is up to" in str(caught[0].message)


@pytest.mark.parametrize("option", [{"sigma": 1.0}, {"penalty": "prior"}])
def test_options_of_the_estimate_are_refused(idata, option):
    with pytest.raises(ValueError, match="with idata there is none"):
        run(MODEL, first, idata=idata, **option)


@pytest.mark.filterwarnings("ignore:.*diverged", "ignore:R-hat")
def test_bambis_intercept_and_offsets_are_recovered():
    import bambi

    frame = pd.DataFrame(
        {"y": Y, "dose": DOSE, "site": SITE.astype(str), "ward": np.arange(60) % 6}
    )
    model = bambi.Model("y ~ dose + site + (1 | ward)", frame)
    fitted = model.fit(**SAMPLING)
    point, draws = checked(model, idata=fitted).estimate.point, draws_of(fitted)
    (place, *_) = np.flatnonzero(draws["sigma"] == point["sigma"])
    shift = DOSE.mean() * point["dose"] + point["site"].sum() / 3
    assert point["Intercept"] == pytest.approx(draws["Intercept"][place] + shift)
    np.testing.assert_allclose(
        point["1|ward_offset"] * point["1|ward_sigma"], draws["1|ward"][place]
    )
    assert checked(model, idata=draws).estimate.point["Intercept"] == point["Intercept"]


def test_the_recipe_for_censoring_by_a_potential_works_and_so_does_bambis():
    import bambi

    life, end = RNG.weibull(2, 80), RNG.uniform(0.3, 2, 80)
    time, event = np.minimum(life, end), life < end
    for beyond in (time[~event], 1.0):
        with pm.Model() as model:
            mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
            pm.LogNormal("time", mu, sigma, observed=time[event])
            pm.Potential("alive", pm.logccdf(pm.LogNormal.dist(mu, sigma), beyond))
        with pytest.raises(pm_acss.UnsupportedModelError, match=r"upper=np\.where\(event"):
            checked(model, idata={"mu": [0.0], "sigma": [1.0]})
    with pm.Model() as model:
        law = pm.Weibull.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 3))
        pm.Censored("time", law, lower=None, upper=np.where(event, np.inf, time), observed=time)
    with pytest.raises(pm_acss.UnsupportedModelError, match="posterior as `idata`"):
        checked(model)
    frame = pd.DataFrame({"time": time, "status": np.where(event, "none", "right")})
    other = bambi.Model("censored(time, status) ~ 1", frame, family="weibull", link="log")
    for fitted, idata in [
        (model, pm.sample(model=model, **SAMPLING)),
        (other, other.fit(**SAMPLING)),
    ]:
        result = checked(fitted, idata=idata)
        assert result.pvalue > 0.01
        assert f"{(~event).sum()} censored values drawn" in result.null


@pytest.mark.filterwarnings("ignore:R-hat")
def test_a_compound_step_with_imputed_counts():
    counts = np.where(np.arange(40) % 9, RNG.poisson(np.repeat([2, 8], 20)), np.nan)
    with pm.Model() as model:
        change, rates = pm.DiscreteUniform("change", 0, 40), pm.Exponential("rates", 0.2, shape=2)
        pm.Poisson("y", pm.math.switch(np.arange(40) < change, *rates), observed=counts)
        result = checked(model, idata=pm.sample(**SAMPLING))
    assert result.pvalue > 0.01
    assert abs(result.estimate.point["change"] - 20) <= 4
