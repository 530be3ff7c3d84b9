"""CausalPy's experiments, as they stand after their own fit and predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pymc_acss as pm_acss
from docs import refresh
from pymc_acss._adapters import adapt
from tests.helpers import checked, run

cp = pytest.importorskip("causalpy")

SAMPLING = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}
WEEKS = pd.date_range("2020", periods=160, freq="W")


def linear():
    return cp.pymc_models.LinearRegression(sample_kwargs=SAMPLING)


def panel(rng):
    unit, t = np.divmod(np.arange(120), 10)
    return pd.DataFrame({"unit": unit, "t": t, "y": rng.normal(unit / 4 + t / 10)})


def test_a_true_difference_in_differences_passes_and_is_left_as_it_was():
    frame = panel(np.random.default_rng(0)).eval("group = unit % 2").eval("post_treatment = t > 4")
    frame["y"] = np.random.default_rng(1).normal(frame["group"] * (1 + frame["post_treatment"]))
    formula = "y ~ 1 + group * post_treatment"
    experiment = cp.DifferenceInDifferences(frame, formula, "t", "group", model=linear())
    dummy = experiment.model["y"].get_value()

    result = checked(experiment)
    assert result.pvalue > 0.05
    assert "120 values that the posterior was fitted to" in " ".join(str(result).split())
    assert run(experiment, np.max).statistic == frame["y"].max()
    np.testing.assert_array_equal(experiment.model["y"].get_value(), dummy)

    frame.sort_values("y", inplace=True)
    assert adapt(experiment).frame is None


def test_a_series_is_followed_by_its_dates():
    rng = np.random.default_rng(0)
    t = np.arange(160) / 52
    noise = lfilter([1], [1, -0.6], rng.normal(size=160))
    frame = pd.DataFrame({"t": t, "y": t + noise}, index=WEEKS)
    experiment = cp.InterruptedTimeSeries(frame, WEEKS[130], "y ~ 1 + t", model=linear())
    result = checked(experiment)
    assert result.findings["cause"][0] == "autocorrelation"
    assert result.table["pvalue"]["autocorrelation(date)"] == 0.01


def test_a_synthetic_control_names_the_unit_that_it_lacks():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(10, 2, (160, 4)), index=WEEKS, columns=list("abcd"))
    frame["city"] = rng.normal(frame @ [0.4, 0.2, 0.1, 0.3], 0.3)
    fitter = cp.pymc_models.WeightedSumFitter(sample_kwargs=SAMPLING)
    experiment = cp.SyntheticControl(frame, WEEKS[100], list("abc"), ["city"], model=fitter)
    result = checked(experiment, covariates=frame)
    assert result.findings["where"][0] == "d"


def test_the_advice_for_a_discontinuity_can_be_followed():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 200)
    frame = pd.DataFrame({"x": x, "treated": x >= 0, "y": np.exp(rng.normal(2 * x**2, 0.2))})

    def result(formula):
        options = {"model": linear(), "bandwidth": 0.9, "donut_hole": 0.05}
        return checked(cp.RegressionDiscontinuity(frame, formula, 0.0, **options))

    assert "Add I(x ** 2) to the formula" in result("np.log(y) ~ x + treated").findings["advice"][0]
    assert result("np.log(y) ~ x + treated + I(x ** 2)").pvalue > 0.05


def test_a_staggered_design_is_checked_on_its_untreated_rows():
    frame = panel(np.random.default_rng(0)).eval("treated = 1 * ((unit > 5) & (t >= unit - 3))")
    experiment = cp.StaggeredDifferenceInDifferences(
        frame, "y ~ 1 + C(unit) + t", "unit", "t", model=linear()
    )
    kept = adapt(experiment).frame.kept_rows
    np.testing.assert_array_equal(kept, np.flatnonzero(frame["treated"] == 0))
    assert checked(experiment, time="t").pvalue > 0.05


def test_what_is_no_law_of_the_data_is_refused():
    from sklearn.linear_model import LinearRegression

    frame = panel(np.random.default_rng(0))
    for model, message in [(LinearRegression(), "no PyMC model"), (linear(), "demeaning")]:
        experiment = cp.PanelRegression(frame, "y ~ t", "unit", fe_method="demeaned", model=model)
        with pytest.raises(pm_acss.UnsupportedModelError, match=message):
            pm_acss.check(experiment)


def test_the_guide():
    page = refresh.ROOT / "docs/libraries.md"
    assert not refresh.differences(page, refresh.run(page, "causalpy"))
