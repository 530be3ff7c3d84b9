"""The options that every test shares."""

import inspect
from dataclasses import fields

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._copies.options import OPTION_NAMES, Options
from tests.helpers import poisson_model, run

COUNTS = np.random.default_rng(0).poisson(3, 40)
POISSON = poisson_model(COUNTS)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"copies": 0}, ValueError, "copies must be at least 1"),
        ({"copies": 9.5}, TypeError, "copies must be a whole number"),
        ({"copies": 10**9}, ValueError, "Lower copies to"),
        ({"alternative": "both"}, ValueError, "alternative must be one of"),
        ({"sampler": "gibbs"}, ValueError, "sampler must be one of"),
        ({"sampler": "iid"}, pm_acss.UnsupportedModelError, "cannot draw 'y' exactly"),
        ({"noise": 0.1, "sigma": 1}, ValueError, "Pass only one"),
        ({"noise": -1}, ValueError, "noise must be positive"),
        ({"sigma": np.nan}, ValueError, "sigma must be positive"),
        ({"penalty": "ridge"}, ValueError, "penalty must be"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"cores": -1}, ValueError, "cores must be at least 1"),
        ({"random_seed": "1"}, TypeError, "random_seed must be"),
        ({"step": "NUTS"}, TypeError, "step must be a PyMC step class"),
        ({"step": pm.Slice}, ValueError, "Slice is not reversible"),
        ({"step": pm.DEMetropolisZ}, ValueError, "DEMetropolisZ is not reversible"),
        ({"step": pm_acss.steps.CrankNicolson}, pm_acss.UnsupportedModelError, "jointly Gaussian"),
        ({"step": lambda m: pm.Metropolis(S=np.eye(40))}, ValueError, "MultivariateNormalProposal"),
        ({"T": lambda y: np.nan}, ValueError, "NaN on the data"),
        ({"T": lambda y: 0 if (y == COUNTS).all() else np.nan}, ValueError, "NaN on a copy"),
        ({"T": lambda y: y}, ValueError, r"one number.*shape \(40,\)"),
        ({"T": lambda y: None}, TypeError, "must return a real number"),
        ({"T": np.max, "vectorized": True}, ValueError, "one number for each"),
        ({"T": 3}, TypeError, "T must be a function"),
        ({"T": "kolmogorov"}, ValueError, "no built-in statistic"),
        ({"model": "model"}, TypeError, "model must be a pm.Model"),
        ({"model": None}, TypeError, "no model is in context"),
    ],
)
def test_a_bad_argument_is_named(options, error, message):
    with pytest.raises(error, match=message):
        run(**{"model": POISSON, "T": np.max, **options})


WITH_OPTIONS = [
    "test",
    "closed_test",
    "compare",
    "conditional_independence",
    "confidence_interval",
    "css",
    "parametric_bootstrap",
    "select",
]


@pytest.mark.parametrize("name", WITH_OPTIONS)
def test_a_signature_shows_each_option_with_its_default(name):
    expected = {one.name: one.default for one in fields(Options) if one.name in OPTION_NAMES}
    expected["random_seed"] = None
    if name == "confidence_interval":
        expected["alternative"] = "two-sided"
    if name == "compare":
        expected["alternative"] = inspect.Parameter.empty  # it is the other model
    parameters = inspect.signature(getattr(pm_acss, name)).parameters
    assert {option: parameters[option].default for option in OPTION_NAMES} == expected


def test_an_unknown_option_is_answered_with_the_known_ones():
    with pytest.raises(TypeError, match=r"Unknown option 'copys'. Use 'copies', .*'random_seed'.$"):
        pm_acss.css(POISSON, None, np.max, copys=9)
    with pytest.raises(TypeError, match="Only test, check and conditional_independence take idata"):
        pm_acss.confidence_interval(POISSON, None, "rate", idata={})
