"""Frames as users hold them, and columns that were made from the response."""

import bambi
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

from tests.helpers import assert_rate, checked, regression

N = 120
RNG = np.random.default_rng(3)
DOSE, WEIGHT = RNG.normal(size=(2, N))
Z = np.column_stack([np.ones(N), DOSE])
Y = RNG.poisson(np.exp(2 + 0.3 * DOSE))
MESSY = pd.DataFrame(
    {
        "dose": DOSE,
        "ward": RNG.choice(["a", "b", "c", None], N),
        "sex": pd.Categorical(RNG.choice(["f", "m"], N), ["f", "m", "unused"]),
        "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.permutation(N), "D"),
        "height": np.where(RNG.random(N) < 0.2, np.nan, RNG.normal(170, 8, N)),
        "smokes": RNG.random(N) < 0.4,
        "name": [f"p{i}" for i in range(N)],
        "site": "only one",
    }
)


def columns_tested(result):
    return {name[name.find("(") + 1 : -1] for name in result.table.index if "(" in name}


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, dict])
def test_a_frame_is_taken_as_it_comes(form):
    model = regression("poisson", Z, Y)
    result = checked(model, covariates=form(MESSY))
    assert columns_tested(result) == {"ward", "sex", "seen", "height", "smokes"}
    assert result.left_out == {"name": "an identifier", "site": "constant", "dose": "in the model"}
    expected = checked(model, covariates=MESSY).table["statistic"]
    np.testing.assert_allclose(result.table["statistic"], expected, rtol=1e-6)


def test_what_is_made_from_the_response_is_left_out():
    years = RNG.uniform(1, 3, N)
    made = {
        "y": Y,
        "log": np.log1p(Y),
        "rate": Y / years,
        "high": Y > 8,
        "band": pd.cut(Y, [-1, 5, 9, 99]),
        "deviation": (Y - 8) ** 2,
        "last": pd.Series(Y).shift(),
        "total": Y.cumsum(),
    }
    result = checked(regression("poisson", Z, Y), covariates={**made, "years": years, "w": WEIGHT})
    assert set(made) <= set(result.left_out)
    assert "w" in columns_tested(result)
    assert "Left out of covariates: y (the response)" in str(result)


def test_the_failures_of_a_binomial_are_left_out():
    trials = RNG.integers(5, 40, N)
    y = RNG.binomial(trials, 0.3)
    with pm.Model() as model:
        pm.Binomial("y", trials, pm.Beta("p", 1, 1), observed=y)
    columns = {"failures": trials - y, "share": y / trials, "w": WEIGHT}
    assert columns_tested(checked(model, covariates=columns)) == {"w"}


def test_the_event_flag_and_the_bound_are_left_out():
    life, end = RNG.exponential(size=N), RNG.uniform(0.3, 3, N)
    t, died = np.minimum(life, end), life < end
    with pm.Model() as model:
        law = pm.Exponential.dist(pm.HalfNormal("rate", 3))
        pm.Censored("t", law, lower=None, upper=np.where(died, np.inf, t), observed=t)
    columns = {"t": t, "status": np.where(died, "dead", "alive"), "end": end, "w": WEIGHT}
    result = checked(model, idata={"rate": [died.sum() / t.sum()]}, covariates=columns)
    assert columns_tested(result) == {"w"}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_rows_with_a_missing_response_stay_aligned():
    y = np.random.default_rng(0).normal(DOSE + WEIGHT + 12 * (np.arange(N) == 100))
    model = regression("normal", Z, np.where(np.arange(N) % 7 == 1, np.nan, y))
    found = checked(model, covariates=MESSY.assign(weight=WEIGHT), copies=199).findings
    assert set(found["where"]) == {"weight", "p100"}


def test_bambi_brings_its_names_and_its_response_term():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": DOSE, "n": rng.integers(20, 40, N), "w": WEIGHT})
    frame["k"] = rng.binomial(frame["n"], 1 / (1 + np.exp(0.5 - 0.4 * DOSE**2)))
    frame.loc[5, "dose"] = np.nan
    model = bambi.Model("p(k, n) ~ dose", frame, family="binomial", dropna=True)
    assert tuple(checked(model).findings.loc[0, ["cause", "where"]]) == ("nonlinearity", "dose")
    result = checked(model, covariates=frame)
    assert (set(result.left_out), columns_tested(result)) == ({"k", "n", "dose"}, {"w"})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (MESSY[1:], "covariates has 119 rows, and the data have 120"),
        ({"a": DOSE, "b": DOSE[1:]}, "Give each column the same rows"),
        ({"a": 1}, "one value for 'a'"),
        ({}, "has no column"),
        (Z, "must be a pandas or polars data frame"),
    ],
)
def test_a_bad_frame_is_named(covariates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        checked(regression("poisson", Z, Y), covariates=covariates)


def test_irrelevant_columns_keep_the_level():
    rng, model = np.random.default_rng(0), regression("poisson", Z, Y)
    options = {"covariates": MESSY, "copies": 19, "random_seed": rng}
    data = rng.poisson(np.exp(2 + 0.3 * DOSE), (50, N))
    assert_rate([checked(model, y, **options).pvalue for y in data], 0.3)
