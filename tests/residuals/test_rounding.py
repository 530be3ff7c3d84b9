"""Coarse rounding is found, and a few lost digits are no misfit."""

import numpy as np
import pymc as pm
import pytest

from pymc_acss._residuals.rounding import grid_step
from tests.helpers import assert_at_most, checked, design, normal_model, regression

Z = design(240, 2)
Y = np.random.default_rng(1).normal(Z @ [10, 3], 2)


def rounded(values, step):
    return np.round(values / step) * step


@pytest.mark.parametrize("posterior", [False, True])
def test_steps_of_half_an_sd_are_found(posterior):
    y = rounded(Y, 1.0)
    beta, squares, *_ = np.linalg.lstsq(Z, y)
    idata = {"beta": [beta], "sigma": np.sqrt(squares / len(y))} if posterior else None
    result = checked(regression("normal", Z, y), idata=idata)
    assert result.pvalue == 0.01
    assert tuple(result.findings.loc[0, ["cause", "size"]]) == ("rounding", 1)
    assert result.table.loc["rounding", "statistic"] == pytest.approx(0.5, rel=0.2)


def test_steps_of_a_tenth_of_an_sd_pass_however_many_rows_there_are():
    heights = rounded(np.random.default_rng(0).normal(170, 10, 20_000), 1.0)
    draw = {"mu": [heights.mean()], "sigma": [heights.std()]}
    table = checked(normal_model(heights, 200), idata=draw).table
    assert tuple(table.loc["rounding", ["statistic", "pvalue", "fixed"]]) == (0, 1, False)
    # Unspread, each step of the distribution function is 0.02, or six times this statistic's mean.
    assert table.loc["ks", "statistic"] < 0.008


def test_fine_steps_keep_the_level_where_the_score_fixes_a_statistic():
    """It fails if the score is that of the recorded values, and the residuals of spread ones."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 100), pm.HalfNormal("s", 100), observed=Y)
    pvalues = []
    for y in rounded(rng.normal(size=(15, len(Y))), 0.1):
        s = y.std() * np.sqrt(len(y) / rng.chisquare(len(y) - 2))
        draw = {"mu": [rng.normal(y.mean(), s / np.sqrt(len(y)))], "s": [s]}
        pvalues.append(checked(model, y, idata=draw, copies=59, random_seed=rng).pvalue)
    assert_at_most(pvalues, 0.05)


def test_waits_that_were_rounded_to_zero_are_no_outliers():
    waits = rounded(np.random.default_rng(0).exponential(10, 400), 1.0)
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfNormal("rate"), observed=waits)
    assert checked(model).table.loc["outliers", "statistic"] < 4.5


@pytest.mark.parametrize("step", [0.1, 0.25, 1 / 3, 5.0])
def test_the_step_is_read_in_any_units_and_from_float32(step):
    values = 17.3 + rounded(np.random.default_rng(0).normal(0, 4 * step, 100), step)
    assert grid_step(values.astype(np.float32).astype(float)) == pytest.approx(step, rel=1e-3)


def test_repeated_values_on_no_grid_have_no_step():
    assert grid_step(np.repeat(Y, 3)) == 0
