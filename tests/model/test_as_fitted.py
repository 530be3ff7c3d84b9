"""After `pm.set_data`, a test is that of the model as it was sampled."""

import copy
import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._compat import arviz_container, arviz_groups
from tests.posteriors import SAMPLING, only

RNG = np.random.default_rng(0)
X, NEW_X = RNG.normal(size=(2, 40))
Y, NEW_Y = RNG.normal([X, NEW_X])
DAYS = pd.date_range("2024", periods=40)
LATER = pd.date_range("2025", periods=15)
OPTIONS = {"copies": 19, "progressbar": False, "random_seed": 1}
PREDICTING = {"progressbar": False, "extend_inferencedata": True}


def regression(form="dims"):
    """One density, with its data held in several ways."""
    dims = "day" if form == "dims" else None
    with pm.Model(coords={"day": DAYS} if dims else None) as model:
        x = pm.Data("x", X, dims=dims)
        if form == "constant":
            y = Y
        elif form == "derived":
            y = pm.Data("d", 2 * Y) / 2
        else:
            y = pm.Data("d", Y, dims=dims)
        slope = pm.Normal("slope", initval=0.5)
        mean = pm.Deterministic("mean", slope * x, dims=dims)
        shape = x.shape if form in ("constant", "shaped") else None
        pm.Normal("y", mean, pm.Data("sd", 1.0), observed=y, dims=dims, shape=shape)
    return model


@cache
def _sampled():
    return pm.sample(model=regression(), nuts_sampler="pymc", **SAMPLING)


@pytest.fixture
def idata():
    return copy.deepcopy(_sampled())


def run(model, idata, data=None, **options):
    return pm_acss.test(model, data, np.var, idata=idata, **OPTIONS | options)


def assert_as_fitted(result, form="dims"):
    expected = run(regression(form), _sampled())
    assert result.statistic == np.var(Y)
    np.testing.assert_array_equal(result.copies, expected.copies)


def predicting(model, y=0.0):
    pm.set_data({"x": NEW_X[:15], "d": np.broadcast_to(y, 15)}, model, coords={"day": LATER})
    return model


@pytest.mark.parametrize(
    ("form", "new", "coords"),
    [
        ("dims", {"x": NEW_X[:15], "d": np.zeros(15)}, {"day": LATER}),
        ("dims", {"x": NEW_X[:15]}, {"day": LATER}),
        ("dims", {"x": NEW_X, "d": NEW_Y}, {"day": DAYS + pd.Timedelta(days=40)}),
        ("plain", {"x": NEW_X}, None),
        ("plain", {"d": NEW_Y}, None),
        ("plain", {"sd": np.array(2.0)}, None),
        ("plain", {"x": NEW_X[:3], "d": np.full(3, np.nan)}, None),
        ("shaped", {"x": NEW_X[:1]}, None),
        ("constant", {"x": NEW_X[:15]}, None),
        ("derived", {"x": NEW_X[:15], "d": np.ones(15)}, None),
    ],
)
def test_the_fitted_data_are_tested_and_nothing_is_changed(idata, form, new, coords):
    model = regression(form)
    pm.set_data(new, model, coords=coords)
    before = dict(model.coords)
    result = run(model, idata)

    assert_as_fitted(result, form)
    assert "the 40 values that the posterior was fitted to" in str(result)
    assert all(repr(name) in str(result) for name in new)
    assert model.coords == before
    for name, values in new.items():
        np.testing.assert_array_equal(model[name].get_value(), values)
    for name, group in arviz_groups(_sampled()).items():
        xr.testing.assert_identical(arviz_groups(idata)[name], group)


def test_a_check_has_the_fitted_labels_and_frame(idata, tmp_path):
    path = tmp_path / "idata.nc"
    idata.to_netcdf(path)
    options = OPTIONS | {"covariates": {"other": NEW_X}}
    result = pm_acss.check(predicting(regression()), idata=path, **options)
    expected = pm_acss.check(regression(), idata=idata, **options)
    pd.testing.assert_frame_equal(result.table, expected.table)
    assert str(result).count("pm.set_data") == 1
    assert "pm.set_data" not in str(expected)


def test_new_groups_are_taken_out_again():
    site = np.arange(40) % 4
    with pm.Model(coords={"site": list("abcd")}) as model:
        pm.Normal("y", pm.Normal("level", dims="site")[pm.Data("index", site)], observed=Y)
    means = np.bincount(site, Y) / 11
    draws = xr.Dataset(
        {"level": (("draw", "site"), stats.norm.rvs(means, 11**-0.5, (400, 4), random_state=0))},
        coords={"site": list("abcd")},
    )
    stored = {"posterior": draws, "constant_data": xr.Dataset({"index": ("row", site)})}
    expected = run(model, draws)
    model.set_dim("site", 6, list("abcdef"))
    pm.set_data({"index": np.arange(40) % 6}, model)
    np.testing.assert_array_equal(run(model, arviz_container(stored)).copies, expected.copies)


def test_predictions_in_groups_of_their_own_leave_the_data(idata):
    model = predicting(regression())
    pm.sample_posterior_predictive(idata, model, predictions=True, **PREDICTING)
    assert_as_fitted(run(model, idata))


def test_the_advice_works_where_predictions_extend_idata(idata):
    """PyMC 6 overwrites the stored data here, and PyMC 5 keeps them."""
    model = predicting(regression(), NEW_Y[:15])
    pm.sample_posterior_predictive(idata, model, **PREDICTING)
    if arviz_groups(idata)["observed_data"].sizes["day"] == 40:
        assert_as_fitted(run(model, idata))
    else:
        with pytest.raises(ValueError, match=r"pm\.set_data .* restore 'x', 'd', 'sd'"):
            run(model, idata)
    pm.set_data({"x": X, "d": Y}, model, coords={"day": DAYS})
    result = run(model, idata)
    assert_as_fitted(result)
    assert "set_data" not in str(result)


def test_data_that_came_with_predictions_are_not_trusted_without_evidence(idata, tmp_path):
    def written(day, **variables):
        arrays = {name: ("row", values) for name, values in variables.items()}
        return xr.Dataset(arrays, attrs={"created_at": f"2025-01-0{day}T12:00:00"})

    def stored(day, x, y):
        return only(
            idata,
            posterior=arviz_groups(idata)["posterior"].isel(draw=[0]),
            posterior_predictive=written(2, y=NEW_Y),
            observed_data=written(day, y=y),
            constant_data=written(day, x=x),
        )

    overwritten = stored(3, NEW_X, NEW_Y)
    path = tmp_path / "idata.nc"
    overwritten.to_netcdf(path)
    for form in (overwritten, path):
        with pytest.raises(ValueError, match="pass its posterior group alone"):
            run(regression(), form)
    assert run(predicting(regression()), stored(1, X, Y)).statistic == np.var(Y)


def test_a_holder_is_restored_on_the_route_of_the_estimate_too(idata):
    holder = SimpleNamespace(model=predicting(regression()), idata=idata)
    fresh = regression()
    estimate = pm_acss.perturbed_mle(holder, random_seed=1)
    assert estimate.point == pm_acss.perturbed_mle(fresh, random_seed=1).point
    assert pm_acss.conditional_model(holder, estimate)["y"].eval().shape == (40,)
    checks = pm_acss.select([holder, fresh], **OPTIONS).checks
    pd.testing.assert_frame_equal(checks[0].table, checks[1].table)
    assert "was fitted to" in str(checks[0])
    study = {"runs": 2, "cores": 1, **OPTIONS}
    pd.testing.assert_frame_equal(
        pm_acss.calibrate(holder, np.var, **study).pvalues,
        pm_acss.calibrate(fresh, np.var, **study).pvalues,
    )


def test_an_interval_and_a_closed_test_have_a_note_and_no_warning(idata):
    holder = SimpleNamespace(model=predicting(regression()), idata=idata)
    with warnings.catch_warnings(action="error", category=pm_acss.AcssWarning):
        closed = pm_acss.closed_test(holder, None, {"slope": 0}, **OPTIONS)
        interval = pm_acss.confidence_interval(holder, None, "slope", level=0.8, **OPTIONS)
    for result in (closed, interval):
        assert str(result).count("Note: Tested on the 40 values") == 1


def test_a_scale_of_the_response_is_named_only_if_it_changed():
    with pm.Model() as model:
        scaled = pm.Data("d", 2 * Y) / pm.Data("scale", 2.0)
        pm.Normal("y", pm.Normal("slope") * X, observed=scaled)
    groups = {
        "posterior": xr.Dataset({"slope": ("draw", [1.0])}),
        "observed_data": xr.Dataset({"y": ("row", Y)}),
        "constant_data": xr.Dataset({"scale": 2.0}),
    }
    pm.set_data({"d": NEW_Y}, model)
    assert "other values of 'd', as after" in str(run(model, arviz_container(groups)))
    pm.set_data({"scale": np.array(3.0)}, model)
    assert "'scale'" in str(run(model, arviz_container(groups)))


def test_data_take_the_place_of_a_placeholder(idata):
    model = regression()
    pm.set_data({"d": np.zeros(40)}, model)
    result = run(model, idata, Y)
    assert_as_fitted(result)
    assert "set_data" not in str(result)
    assert_as_fitted(run(predicting(model), idata, Y))
    with pytest.raises(ValueError, match="only on its own data"):
        run(model, idata, NEW_Y[:15])


def test_a_refit_is_tested_on_its_new_data():
    model = predicting(regression(), NEW_Y[:15])
    x = NEW_X[:15]
    precision = 1 + x @ x
    slopes = stats.norm.rvs(x @ NEW_Y[:15] / precision, precision**-0.5, 400, random_state=0)
    refit = pm.to_inference_data(prior={"slope": slopes}, model=model)
    posterior = xr.Dataset({"slope": ("draw", slopes)})
    result = run(model, only(refit, "observed_data", "constant_data", posterior=posterior))
    assert result.statistic == np.var(NEW_Y[:15])
    assert "set_data" not in str(result)


@pytest.mark.parametrize(
    "groups", [("posterior",), ("posterior", "sample_stats"), ("posterior", "observed_data")]
)
@pytest.mark.parametrize("dummy", [0.0, np.nan])
def test_data_that_cannot_be_recovered_are_refused(idata, groups, dummy):
    with pytest.raises(ValueError, match=r"pm\.set_data .* restore"):
        run(predicting(regression(), dummy), only(idata, *groups))


@pytest.mark.parametrize("form", ["plain", "constant"])
@pytest.mark.parametrize("rows", [1, 15])
def test_covariates_of_another_length_are_named(idata, form, rows):
    model = regression(form)
    pm.set_data({"x": NEW_X[:rows]}, model)
    for posterior in (None, only(idata, "posterior")):
        with pytest.raises(ValueError, match=r"differ in length. If pm\.set_data .* restore 'x'"):
            run(model, posterior)


def test_new_covariates_with_bare_draws_warn(idata):
    model = regression()
    pm.set_data({"x": NEW_X}, model)
    with pytest.warns(pm_acss.AcssWarning) as caught:
        run(model, only(idata, "posterior"))
    assert "If pm.set_data has changed the model" in str(caught[0].message)


@pytest.mark.parametrize("posterior", [None, {"mean": [0.1]}])
def test_a_constant_response_is_refused_unless_it_is_a_point_mass(posterior):
    def model(law):
        with pm.Model() as model:
            mean = pm.Normal("mean")
            pm.Normal("other", mean, observed=X)
            law(mean)
        return model

    zeros = np.zeros(10)
    options = OPTIONS | {"idata": posterior}
    with pytest.raises(ValueError, match="Every value of 'y' is 0, which its continuous law"):
        pm_acss.check(model(lambda mean: pm.Normal("y", mean, observed=zeros)), **options)
    for law in (
        lambda mean: pm.Censored("y", pm.Normal.dist(mean - 2), 0, None, observed=zeros),
        lambda mean: pm.Poisson("y", np.exp(mean - 3), observed=zeros),
    ):
        assert pm_acss.test(model(law), None, lambda data: data["other"].var(), **options).tested
