import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_acss._model.reading import read_for_estimate
from tests.helpers import design, first, poisson_model, regression, response, run

pytestmark = pytest.mark.quick

COUNTS = np.random.default_rng(0).poisson(100, 30)
MODEL = poisson_model(COUNTS)
FORMS = {
    "list": list,
    "floats": lambda y: y.astype(float),
    "float32": lambda y: y.astype("float32"),
    "uint8": lambda y: y.astype("uint8"),
    "column": lambda y: y[:, None],
    "frame": pd.DataFrame,
    "indexed": lambda y: pd.Series(y, index=np.arange(len(y))[::-1]),
    "nullable": lambda y: pd.Series(y, dtype="Int64"),
    "arrow": lambda y: pd.Series(y, dtype="int64[pyarrow]"),
    "polars": pl.Series,
    "xarray": xr.DataArray,
    "masked": np.ma.masked_array,
}


def sum_of_squares(y):
    return (y * y).sum()  # would overflow in uint8


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form):
    clean, other = (run(MODEL, sum_of_squares, y, copies=5) for y in (COUNTS, FORMS[form](COUNTS)))
    assert other.statistic == sum(int(v) ** 2 for v in COUNTS)
    np.testing.assert_array_equal(other.copies, clean.copies)


@given(st.lists(st.integers(0, 255), min_size=30, max_size=30), st.sampled_from(list(FORMS)))
def test_any_counts_are_read_exactly(values, form):
    assert read_for_estimate(MODEL, FORMS[form](np.array(values))).x.tolist() == values


def test_booleans_and_small_covariates():
    Z = np.column_stack([np.ones(40), np.arange(40) * 6]).astype("uint8")
    y = np.random.default_rng(0).random(40) < 0.5
    clean = run(regression("logistic", Z.astype(float), y.astype(int)), first)
    np.testing.assert_array_equal(run(regression("logistic", Z, y), first, y).copies, clean.copies)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (2.5, "2.5 at position 7, but its law is discrete"),
        (-1, "-1 at position 7, outside the support"),
        (np.inf, "inf at position 7, which is not finite"),
        ("three", "'three' at position 7, which is not a number"),
        ("3", "'3' at position 7, which is not a number"),
    ],
)
def test_a_bad_value_is_named_with_its_place(value, message):
    with pytest.raises(ValueError, match=f"'y' has the value {message}"):
        run(MODEL, np.max, [*COUNTS[:7], value, *COUNTS[8:]])


def test_the_place_counts_the_missing_rows():
    with pytest.raises(ValueError, match="-1 at position 7"):
        run(MODEL, np.max, [None, *COUNTS[1:7], -1, *COUNTS[8:]])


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


def test_a_row_off_the_simplex_is_refused():
    rows = np.random.default_rng(0).dirichlet(np.ones(3), 10)
    with pm.Model() as model:
        pm.Dirichlet("y", pm.HalfNormal("a", shape=3), observed=rows)
    with pytest.raises(ValueError, match=r"position \(0, 0\), outside the support"):
        run(model, first, 0.9 * rows)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_covariate_is_named(value):
    Z = design(30, 2)
    Z[4, 1] = value
    with pytest.raises(
        ValueError, match=rf"covariate.*'y' has the value {value} at position \(4, 1\)"
    ):
        run(regression("poisson", Z, COUNTS), first)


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
    import pymc_acss as pm_acss

    y = np.where(
        np.arange(30) == 3, np.nan, np.maximum(np.random.default_rng(0).normal(size=30), 0)
    )
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("mu")), lower=0, upper=None, observed=y)
    result = run(model, np.max)
    assert result.copies.shape == (39, 29)
    conditional = pm_acss.conditional_model(model, result.estimate)
    assert np.isfinite(conditional.compile_logp(mode="FAST_COMPILE")({"y": result.copies[0]}))
