"""Covariates that no test can use."""

import numpy as np
import pymc as pm
import pytest

from tests.helpers import checked, design, first, regression, run

COUNTS = np.random.default_rng(0).poisson(100, 30)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_covariate_is_named(value):
    Z = design(30, 2)
    Z[4, 1] = value
    with pytest.raises(
        ValueError, match=rf"covariate.*'y' has the value {value} at position \(4, 1\)"
    ):
        run(regression("poisson", Z, COUNTS), first)


@pytest.mark.parametrize("idata", [None, {"mu": [100.0]}])
def test_a_nan_that_set_data_puts_in_the_response_is_a_missing_value(idata):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 100, 50), 10, observed=pm.Data("d", 1.0 * COUNTS))
        pm.set_data({"d": np.where(np.arange(30) == 4, np.nan, COUNTS)})
    result = run(model, first, idata=idata)
    assert result.copies.shape[1] == (29 if idata is None else 30)
    assert idata is None or "1 missing values drawn" in result.null


def test_one_container_may_hold_the_response_and_a_covariate():
    def with_nan_in(column):
        table = np.column_stack([COUNTS, np.arange(30.0)])
        with pm.Model() as model:
            d = pm.Data("d", table)
            pm.Normal("y", pm.Normal("a", 100) + pm.Normal("b") * d[:, 1], 10, observed=d[:, 0])
            table[4, column] = np.nan
            pm.set_data({"d": table})
        return model

    assert run(with_nan_in(0), first).copies.shape[1] == 29
    with pytest.raises(ValueError, match=r"covariate 'd' of 'y' has the value nan at position \(4"):
        run(with_nan_in(1), first)


def test_a_response_that_lends_its_shape_is_no_covariate():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 100, 50), 10, observed=pm.Data("d", 1.0 * COUNTS))
    result = checked(model, idata={"mu": [100.0]}, sampler="iid")
    assert "curvature" not in result.table.index
