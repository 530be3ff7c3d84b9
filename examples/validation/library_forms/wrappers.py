"""Models after predictions, objects that hold a model, and CausalPy's designs."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
from scipy.signal import lfilter

from examples.validation.library_forms import form

ROWS = 200


def curved(trial):
    x = trial.rng.normal(size=ROWS)
    return pd.DataFrame({"x": x, "y": trial.rng.normal(1 + x + 0.5 * trial.bad * x**2)})


def regression(frame):
    with pm.Model(coords={"row": frame.index}) as model:
        x = pm.Data("x", frame["x"], dims="row")
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        response = pm.Data("response", frame["y"], dims="row")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=response, dims="row")
    return model


@form("After `pm.set_data`", "a curve")
def _(trial):
    model = regression(curved(trial))
    idata = trial.sample(model)
    with model:
        pm.set_data({"x": [2.0, 3.0], "response": np.zeros(2)}, coords={"row": ["two", "three"]})
        pm.sample_posterior_predictive(
            idata, predictions=True, extend_inferencedata=True, progressbar=False
        )
    return {"model": model, "idata": idata}


@form("Bambi, after `predict`", "a curve", needs="bambi")
def _(trial):
    import bambi as bmb

    model = bmb.Model("y ~ x", curved(trial))
    with trial.fitting():
        idata = model.fit(**trial.sampling)
    model.predict(idata, data=pd.DataFrame({"x": [2.0, 3.0]}), kind="response")
    return {"model": model, "idata": idata}


@form("An object with `model` and `idata`", "a curve")
def _(trial):
    model = regression(curved(trial))
    return {"model": SimpleNamespace(model=model, idata=trial.sample(model))}


def experiment(trial, design, *arguments, fitter="LinearRegression", **options):
    """The time of CausalPy's fit includes the predictions that it makes at once."""
    import causalpy as cp

    model = getattr(cp.pymc_models, fitter)(sample_kwargs=trial.sampling)
    with trial.fitting():
        return {"model": getattr(cp, design)(*arguments, model=model, **options)}


@form("CausalPy: difference in differences", "more spread in one group", needs="causalpy")
def _(trial):
    unit, t = np.divmod(np.arange(ROWS), 2)
    group = unit % 2
    y = trial.rng.normal(1 + t + group + group * t, 0.3 * (1 + 1.5 * trial.bad * group))
    frame = pd.DataFrame({"unit": unit, "t": t, "group": group, "post_treatment": t == 1, "y": y})
    formula = "y ~ 1 + group * post_treatment"
    return experiment(trial, "DifferenceInDifferences", frame, formula, "t", "group")


@form("CausalPy: interrupted time series", "autocorrelation", needs="causalpy")
def _(trial):
    weeks = pd.date_range("2020", periods=ROWS, freq="W")
    t = np.arange(ROWS) / 52
    noise = lfilter([1], [1, -0.5 * trial.bad], trial.rng.normal(size=ROWS))
    frame = pd.DataFrame({"t": t, "y": t + 3 * (weeks >= weeks[150]) + noise}, index=weeks)
    return experiment(trial, "InterruptedTimeSeries", frame, weeks[150], "y ~ 1 + t")


@form("CausalPy: synthetic control", "a drift from the controls", needs="causalpy")
def _(trial):
    weeks = pd.date_range("2020", periods=120, freq="W")
    controls = ["north", "east", "south", "west"]
    frame = pd.DataFrame(trial.rng.normal(10, 2, (120, 4)), index=weeks, columns=controls)
    drift = trial.bad * np.linspace(-1, 1, 120)
    frame["city"] = trial.rng.normal(frame @ [0.4, 0.3, 0.2, 0.1] + drift, 0.5)
    frame.loc[weeks[100] :, "city"] += 3
    arguments = (frame, weeks[100], controls, ["city"])
    return experiment(trial, "SyntheticControl", *arguments, fitter="WeightedSumFitter")


@form("CausalPy: regression discontinuity", "a curve", needs="causalpy")
def _(trial):
    x = trial.rng.uniform(-1, 1, ROWS)
    y = trial.rng.normal(x + (x >= 0) + trial.bad * x**2, 0.3)
    frame = pd.DataFrame({"x": x, "treated": x >= 0, "y": y})
    formula = "y ~ 1 + x + treated"
    return experiment(trial, "RegressionDiscontinuity", frame, formula, 0.0, bandwidth=0.9)
