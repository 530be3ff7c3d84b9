"""The corrections for many parameters hold the level where plain noise does not."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from pymc_acss._anchors import bias, perturb
from tests.helpers import FAST, assert_at_most, assert_not_small


def pairs_pvalues(**noise):
    """With two rows a group, the estimate of the variance is half of the truth."""
    pair = np.arange(120) // 2
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=60)
        pm.Normal("y", level[pair], pm.HalfNormal("noise"), observed=np.zeros(120))
    options = {**FAST, "copies": 9, "steps": 30, "runs": 50, **noise}
    study = pm_acss.calibrate(
        model, "overdispersion", generate=lambda rng: rng.normal(size=120), **options
    )
    return study.pvalues["acss"]


def test_a_biased_scale_gets_less_noise(monkeypatch):
    damping = bias.damping
    factors = []

    def recorded(*arguments):
        factors.append(damping(*arguments))
        return factors[-1]

    monkeypatch.setattr(perturb, "damping", recorded)
    assert_not_small(pairs_pvalues(), 9)
    assert factors[0][-1] < 0.3
    assert np.median(factors[0]) == 1
    with pytest.raises(AssertionError):  # a noise that is given is not cut
        assert_not_small(pairs_pvalues(noise=0.19), 9)


def spread_pvalues():
    """With no true effects, noisy estimates of 150 of them are spread too widely."""
    group = np.arange(450) // 3
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=150)
        pm.Normal("y", level[group], 1, observed=np.zeros(450))
    options = {**FAST, "copies": 9, "runs": 60, "alternative": "less"}
    study = pm_acss.calibrate(
        model,
        lambda y: y.reshape(150, 3).mean(axis=1).var(),
        generate=lambda rng: rng.normal(size=450),
        **options,
    )
    return study.pvalues["acss"]


def test_copies_allow_for_the_spread_of_estimated_effects(monkeypatch):
    assert_at_most(spread_pvalues(), 0.2)
    monkeypatch.setattr(bias, "_LEAST_EFFECTS", 1000)
    with pytest.raises(AssertionError):
        assert_at_most(spread_pvalues(), 0.2)
