"""Data in the forms in which users hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_acss._model.reading import read_for_estimate
from tests.helpers import first, poisson_model, regression, run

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
