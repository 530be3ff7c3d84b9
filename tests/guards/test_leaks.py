"""Censoring bounds that were made from the outcome."""

import numpy as np
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, run

RNG = np.random.default_rng(0)
LIFE = 3 * RNG.weibull(1.5, 120)
FOLLOW_UP = RNG.uniform(1, 7, 120)
JITTER = RNG.random(120)
TIME = np.minimum(LIFE, FOLLOW_UP)
DIED = LIFE < FOLLOW_UP


def survival(bounds, y=TIME):
    with pm.Model() as model:
        life = pm.Weibull.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 5))
        pm.Censored("y", life, None, bounds, observed=y)
    return model


@pytest.mark.parametrize("bound", [TIME + 1, 2 * TIME, np.ceil(TIME) + 1, TIME.max(), 1e3])
def test_bounds_made_from_the_outcome_are_refused(bound):
    with pytest.raises(pm_acss.UnsupportedModelError, match="made from the outcome"):
        run(survival(np.where(DIED, bound, TIME)), first)


def test_such_bounds_are_found_in_a_matrix_and_beside_missing_rows():
    bounds = np.where(DIED, TIME + 1, TIME)
    for model, data in [
        (survival(bounds.reshape(40, 3), TIME.reshape(40, 3)), None),
        (survival(bounds), np.where(JITTER < 0.1, np.nan, TIME)),
    ]:
        with pytest.raises(pm_acss.UnsupportedModelError, match="made from the outcome"):
            run(model, first, data)


def test_true_bounds_pass_and_noisy_copies_of_the_outcome_warn():
    assert run(survival(FOLLOW_UP), first).tested
    two = np.where(JITTER < 0.1, 0.5, 4.0)
    assert run(survival(two, np.minimum(LIFE, two)), first).tested
    with pytest.warns(pm_acss.AcssWarning, match="follow its values closely"):
        run(survival(np.where(DIED, TIME + JITTER, TIME)), first)


@pytest.mark.parametrize("idata", [None, {"rho": [0.5]}])
def test_a_lag_is_found_beside_a_missing_value_and_in_a_matrix(idata):
    series = np.random.default_rng(0).poisson(5, (80, 2)).astype(float)
    with_a_gap = np.where(np.arange(79) == 7, np.nan, series[1:, 0])
    for past, now, data in [
        (series[:-1, 0], series[1:, 0], with_a_gap),
        (series[:-1], series[1:], None),
    ]:
        with pm.Model() as model:
            pm.Poisson("y", 2 + pm.Beta("rho", 2, 2) * past, observed=now)
        with pytest.raises(pm_acss.UnsupportedModelError, match="Earlier values of 'y'"):
            run(model, first, data, idata=idata)
