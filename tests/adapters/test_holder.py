"""Objects that hold a model, written as users and libraries write them."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_acss as pm_acss
from pymc_acss._adapters import adapt
from pymc_acss._adapters.adapter import Adapter
from pymc_acss._adapters.holder import HolderAdapter
from pymc_acss._compat import arviz_container

COUNTS = np.random.default_rng(0).poisson(4, size=40)
OPTIONS = {"copies": 39, "progressbar": False, "random_seed": 1}

with pm.Model() as MODEL:
    pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=COUNTS)


def draws(seed):
    rates = np.random.default_rng(seed).gamma(1 + COUNTS.sum(), 1 / 41, size=(1, 5))
    return xr.Dataset({"rate": (("chain", "draw"), rates)})


IDATA = arviz_container({"posterior": draws(0)})


@dataclass
class Fit:
    model: object = None
    idata: object = None


class Sampler:
    """Its property raises until it has sampled."""

    def __init__(self, idata=None):
        self.pymc_model = MODEL
        self._idata = idata

    @property
    def traces(self):
        if self._idata is None:
            raise ValueError("Sample first.")
        return self._idata


def copies(model, **options):
    return pm_acss.test(model, None, np.var, **OPTIONS | options).copies


@pytest.mark.parametrize(
    "holder",
    [
        Fit(MODEL, IDATA),
        Fit(MODEL, draws(0)),
        Sampler(IDATA),
        Fit(Fit(MODEL), IDATA),
        SimpleNamespace(model=Sampler(IDATA)),
        SimpleNamespace(model="its name", pymc_model=MODEL, idata=IDATA),
    ],
)
def test_a_holder_brings_its_model_and_its_posterior(holder):
    np.testing.assert_array_equal(copies(holder), copies(MODEL, idata=IDATA))


def test_the_posterior_is_the_default_wherever_idata_is_taken():
    holder = Fit(MODEL, IDATA)
    assert pm_acss.check(holder, **OPTIONS).table.equals(
        pm_acss.check(MODEL, idata=IDATA, **OPTIONS).table
    )
    other = np.arange(40.0)
    held = pm_acss.conditional_independence(holder, None, other, **OPTIONS)
    given = pm_acss.conditional_independence(MODEL, None, other, idata=IDATA, **OPTIONS)
    np.testing.assert_array_equal(held.copies, given.copies)


def test_a_posterior_that_is_passed_wins():
    expected = copies(MODEL, idata=draws(1))
    np.testing.assert_array_equal(copies(Fit(MODEL, IDATA), idata=draws(1)), expected)
    np.testing.assert_array_equal(copies(Fit(MODEL), idata=draws(1)), expected)


def test_an_estimate_serves_where_no_posterior_is_held_or_wanted():
    np.testing.assert_array_equal(copies(SimpleNamespace(model=MODEL)), copies(MODEL))
    np.testing.assert_array_equal(copies(Fit(MODEL, IDATA), sigma=1), copies(MODEL, sigma=1))
    holder = Fit(MODEL)
    assert pm_acss.select([holder], **OPTIONS).model is holder


def test_a_variable_named_idata_is_no_posterior():
    with pm.Model() as model:
        pm.Poisson("traces", pm.Gamma("idata", 1, 1), observed=COUNTS)
    assert adapt(model).posterior is None


def test_a_held_bambi_model_keeps_its_frame_and_its_intercepts():
    bmb = pytest.importorskip("bambi")
    model = bmb.Model("y ~ x", pd.DataFrame({"x": np.arange(40.0), "y": COUNTS}))
    adapter = adapt(Fit(model))
    assert adapter.frame.response == {"y"}
    assert type(adapter.draw_format) is type(adapt(model).draw_format)
    assert not adapter.as_reported(["Intercept"]).given.center_predictors
    assert not model.built


def looped():
    holder = Fit()
    holder.model = holder
    return holder


@pytest.mark.parametrize(
    ("holder", "error", "message"),
    [
        (Fit(MODEL), ValueError, "This Fit has not been fitted: its `idata`"),
        (Fit(MODEL, arviz_container({"prior": draws(0)})), ValueError, "not been fitted"),
        (SimpleNamespace(model=Sampler()), ValueError, "This Sampler has not been fitted"),
        (Fit(), ValueError, "Build and fit it first"),
        (SimpleNamespace(idata=None), ValueError, "Build and fit it first"),
        (Fit("y ~ x"), TypeError, "its `model` is of type str"),
        (looped(), TypeError, "holds no PyMC model"),
        (pd.DataFrame({"model": [1]}), TypeError, "not DataFrame"),
        (Fit, TypeError, "model must be a pm.Model"),
    ],
)
def test_what_holds_no_fitted_model_is_refused(holder, error, message):
    with pytest.raises(error, match=message):
        pm_acss.check(holder)


def test_every_question_is_handed_to_the_held_adapter():
    """Or a held Bambi model would get the answer for plain PyMC."""
    questions = {name for name in vars(Adapter) if not name.startswith("_")}
    assert questions <= set(vars(HolderAdapter))
