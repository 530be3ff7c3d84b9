"""Data that do not fit the model's variables, and missing rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import design, first, poisson_model, regression, response, run

COUNTS = np.random.default_rng(0).poisson(100, 30)
MODEL = poisson_model(COUNTS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (COUNTS[:-1], r"shape \(29,\), and the model's variable has shape \(30,\)"),
        ({"z": COUNTS}, "data names 'z'"),
        (np.full(30, np.nan), "Every row of 'y' has a missing value"),
    ],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        run(MODEL, first, data)


@pytest.mark.parametrize("where", ["model", "data", "mask", "nullable"])
def test_missing_responses_are_left_out(where):
    Z, gaps = design(30, 2), np.arange(30) % 7 == 0
    y = response("poisson", Z @ [1, 0.3], np.random.default_rng(0))
    with_nan = np.where(gaps, np.nan, y)
    data = {"mask": np.ma.masked_array(y, gaps), "nullable": pd.Series(with_nan).astype("Int64")}
    model = regression("poisson", Z, with_nan if where == "model" else y)
    result = run(model, np.max, data.get(where, with_nan))
    dropped = run(regression("poisson", Z[~gaps], y[~gaps]), np.max)
    np.testing.assert_allclose(result.estimate.point["beta"], dropped.estimate.point["beta"], 1e-6)
    assert result.copies.shape == (39, 25)
    np.testing.assert_array_equal(result.idata.observed_data["y_dim_0"], np.flatnonzero(~gaps))


def test_missing_responses_of_a_mixed_law():
    y = np.where(
        np.arange(30) == 3, np.nan, np.maximum(np.random.default_rng(0).normal(size=30), 0)
    )
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), lower=0, upper=None, observed=y)
    result = run(model, np.max)
    assert result.copies.shape == (39, 29)
    conditional = pm_acss.conditional_model(model, result.estimate)
    assert np.isfinite(conditional.compile_logp(mode="FAST_COMPILE")({"y": result.copies[0]}))
