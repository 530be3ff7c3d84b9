"""Posteriors as users hold them."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_acss._compat import arviz_groups
from tests.helpers import first, run
from tests.posteriors import MODEL, draws_of, is_a_draw, only, sampled


@pytest.fixture
def idata():
    return sampled()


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


@pytest.mark.parametrize("option", [{"sigma": 1.0}, {"penalty": "prior"}])
def test_options_of_the_estimate_are_refused(idata, option):
    with pytest.raises(ValueError, match="with idata there is none"):
        run(MODEL, first, idata=idata, **option)


@pytest.mark.parametrize("dim", ["sample", "copy", "draws", "statistic"])
def test_a_dim_of_the_model_is_not_taken_for_the_draws(dim):
    rng = np.random.default_rng(0)
    y = rng.normal(size=12)
    with pm.Model(coords={dim: np.arange(12)}) as model:
        mean = pm.Normal("mu") + pm.Normal("shift", 0, 1e-3, dims=dim)
        pm.Normal("y", mean, observed=y, dims=dim)
    mu = rng.normal(y.sum() / 13, 13**-0.5, (2, 60))
    shift = rng.normal(0, 1e-3, (2, 60, 12))
    draws = xr.Dataset(
        {"mu": (("chain", "draw"), mu), "shift": (("chain", "draw", dim), shift)},
        {"chain": [0, 1], "draw": np.arange(60), dim: np.arange(12)},
    )
    for form in (draws, draws.stack(pooled=("chain", "draw")), draws.isel(chain=1, draw=7)):
        result = run(model, first, idata=form)
        point = result.estimate.point
        assert np.array_equal(shift[mu == point["mu"]], [point["shift"]])
    assert arviz_groups(result.idata)["observed_data"]["y"].dims == (dim,)
    with pytest.raises(ValueError, match="A posterior mean"):
        run(model, first, idata=draws.mean(("chain", "draw")))
