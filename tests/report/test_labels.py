"""Any name or label that PyMC accepts survives `idata`, saving and loading."""

import datetime as dt
from decimal import Decimal

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_acss as pm_acss
from tests.helpers import run

Y = np.array([0.3, -1.2, 0.8])
LABELS = {
    "old dates": np.array(["1500-01-01", "1066-10-14", "2500-01-01"], "datetime64[D]"),
    "old datetimes": [dt.datetime(year, 1, 1, 12) for year in (800, 1500, 2000)],
    "zone": pd.date_range("2021-03-27", periods=3, tz="Europe/Berlin"),
    "offset": pd.to_datetime(["2020-01-01T00:00+05:30", "2020-01-02T00:00+05:30", None]),
    "dates": [dt.date(1500, 1, day) for day in (1, 2, 3)],
    "periods": pd.period_range("1600Q1", periods=3, freq="Q"),
    "durations": pd.to_timedelta([1, 2, 3], "h"),
    "bins": pd.interval_range(0.0, 1.5, 3),
    "pairs": pd.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")]),
    "mixed": [1, "1", None],
    "truth values": [True, False, True],
    "awkward text": ["", "a\x00", "é/\n"],
    "others": [b"\xff", Decimal("1.10"), 2**70],
}


def both_ways(result, tmp_path):
    loaded = pm_acss.load(result.to_netcdf(tmp_path / "result.nc"))
    np.testing.assert_equal(loaded.copies, result.copies)
    assert loaded.diagnostics.rhat == result.diagnostics.rhat < 1.1
    assert "posterior" in str(az.from_netcdf(tmp_path / "result.nc"))
    return result.idata, loaded.idata


def result_for(name, dim, labels):
    with pm.Model(coords={dim: labels}) as model:
        pm.Normal(name, observed=Y, dims=dim)
    return run(model, lambda data: data[name].max(), {name: Y})


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_values_and_types(kind, tmp_path):
    for idata in both_ways(result_for("y", "when", LABELS[kind]), tmp_path):
        for group in (idata.posterior, idata.observed_data):
            for found, given in zip(group.indexes["when"], LABELS[kind], strict=True):
                assert found is given or found == given
                assert str(getattr(found, "tzinfo", None)) == str(getattr(given, "tzinfo", None))


@pytest.mark.parametrize("dim", ["T", "km/h", "a b ", ".", "_Netcdf4Dimid", "y_dim_0"])
def test_a_dimension_keeps_its_name(dim, tmp_path):
    for idata in both_ways(result_for("y", dim, ["a", "b", "c"]), tmp_path):
        values = idata.posterior["y"]
        name = dim.replace("/", "_") if isinstance(idata, xr.DataTree) else dim
        assert values.dims == ("chain", "draw", name)
        assert list(values.coords[name].values) == ["a", "b", "c"]
        assert len(az.summary(idata)) == 4


@pytest.mark.parametrize(
    ("name", "stored"), [("draw", "draw_"), ("chain", "chain_"), ("T", "T"), (".", ".")]
)
def test_a_variable_may_have_any_name(name, stored, tmp_path):
    result = result_for(name, "row", range(3))
    for idata in both_ways(result, tmp_path):
        drawn = idata.posterior_predictive.data_vars[stored]
        np.testing.assert_array_equal(drawn[0], result.copies[name])
