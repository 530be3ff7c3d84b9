"""One test's result: what it shows, its chains, and its file."""

import pickle

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, normal_model, run

Y = np.random.default_rng(0).normal(size=30)


@pytest.fixture(scope="module")
def result():
    coords = {
        "day": pd.date_range("2020-01-01", periods=30),
        "place": [f"<é{i}>" for i in range(30)],
    }
    with pm.Model(coords=coords) as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=Y, dims="day")
        pm.Poisson("count", pm.math.exp(mu), observed=(Y > 0) * 2, dims="place")
    return run(model, lambda data: data["y"].max())


@pytest.fixture
def saved(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    return tmp_path / "result.nc"


def test_arviz_reads_the_chains(result):
    idata = result.idata
    assert idata.posterior["y"].dims == ("chain", "draw", "day")
    assert idata.posterior.sizes["chain"] == 4
    np.testing.assert_array_equal(idata.posterior["T"], idata.posterior["y"].max("day"))
    np.testing.assert_array_equal(idata.posterior_predictive["count"][0], result.copies["count"])
    assert set(idata.sample_stats.data_vars) == {"acceptance", "lp", "distance"}
    assert "T" in az.summary(idata).index
    assert float(az.rhat(idata)["T"]) == result.diagnostics.rhat < 1.05
    assert result.diagnostics.ess > 100
    assert az.plot_trace(idata, var_names=["T"]) is not None


def test_the_summary_and_the_plot_show_the_result(result):
    assert len(str(result).splitlines()) == 4
    assert f"p = {result.pvalue:.3g}" in str(result)
    ax = result.plot()
    assert ax.lines[0].get_xdata()[0] == result.statistic
    assert sum(bar.get_height() for bar in ax.patches) == 39


def assert_same(a, b):
    assert str(a) == str(b)
    np.testing.assert_equal(a.copies, b.copies)
    np.testing.assert_equal(a.estimate.point, b.estimate.point)
    np.testing.assert_array_equal(a.null_distribution, b.null_distribution)
    np.testing.assert_equal(a.diagnostics.rhat, b.diagnostics.rhat)
    assert (a.pvalue, a.effect, a.pvalue_interval) == (b.pvalue, b.effect, b.pvalue_interval)
    for name, values in a.idata.observed_data.coords.items():
        np.testing.assert_array_equal(values, b.idata.observed_data[name])


def test_a_result_comes_back_whole(result, saved):
    assert_same(result, pm_acss.load(saved))
    assert_same(result, pickle.loads(pickle.dumps(result)))
    pm_acss.load(saved).to_netcdf(saved)
    assert_same(result, pm_acss.load(saved))
    assert "T" in az.from_netcdf(saved).posterior


def test_a_result_without_an_estimate_comes_back(tmp_path):
    with pytest.warns(pm_acss.AcssWarning):
        result = run(normal_model(np.ones(10)), first)
    assert_same(result, pm_acss.load(result.to_netcdf(tmp_path / "none.nc")))


def cut(path):
    path.write_bytes(path.read_bytes()[:5000])


def altered(path):
    with h5py.File(path, "r+") as file:
        file["acss_null/null_distribution"][0] += 1


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["pymc_acss_format_version"] = 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cut, "damaged"),
        (altered, "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (newer, "format version 4, from a newer"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a pymc-acss result"),
        (
            lambda path: pd.Series([1], name="a").to_xarray().to_netcdf(path),
            "not a pymc-acss result",
        ),
    ],
)
def test_a_bad_file_says_what_it_is(saved, change, message):
    change(saved)
    with pytest.raises(ValueError, match=message):
        pm_acss.load(saved)


def test_the_reason_for_no_test_comes_back_as_data(tmp_path):
    with pytest.warns(pm_acss.AcssWarning):
        result = run(normal_model(np.ones(10)), first)
    assert result.estimate._failure.problem
    loaded = pm_acss.load(result.to_netcdf(tmp_path / "none.nc"))
    for again in (loaded, pickle.loads(pickle.dumps(result))):
        assert again.estimate._failure == result.estimate._failure
