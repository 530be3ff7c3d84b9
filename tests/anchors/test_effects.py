"""Group effects without a posterior: no starting value or unit may decide the result."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_acss as pm_acss
from pymc_acss._anchors.old_penalties import Stored
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import acss_copies
from pymc_acss._model.reading import read_for_estimate
from tests.anchors.models import litters
from tests.helpers import FAST, assert_at_most, checked

SCHOOL = np.arange(200) // 10


def scores(rng, unit=1.0):
    return unit * (30 * rng.normal(size=20)[SCHOOL] + 10 * rng.normal(size=200))


def schools(y, centred=True, start=5.0):
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 100)
        spread = pm.HalfCauchy("spread", start)
        if centred:
            level = pm.Normal("level", mean, spread, shape=20)
        else:
            level = mean + spread * pm.Normal("offset", shape=20)
        pm.Normal("y", level[SCHOOL], pm.HalfCauchy("noise", 5), observed=y)
    return model


@pytest.mark.parametrize("penalty", ["auto", "prior"])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("unit", "start"), [(1, 5), (1e-6, 5), (1e6, 0.01)])
def test_the_effects_are_the_group_means(unit, start, centred, penalty):
    y = scores(np.random.default_rng(0), unit)
    point = pm_acss.perturbed_mle(schools(y, centred, start), noise=1e-12, penalty=penalty).point
    level = point["level"] if centred else point["mean"] + point["spread"] * point["offset"]
    np.testing.assert_allclose(level, y.reshape(20, 10).mean(axis=1), atol=1e-3 * unit)
    assert abs(point["mean"] - y.mean()) < 0.1 * unit


def test_wide_effects_hold_the_level_where_their_prior_as_penalty_does_not():
    rng = np.random.default_rng(0)
    model = schools(scores(rng))
    results = [checked(model, scores(rng), copies=19, random_seed=rng) for _ in range(40)]
    assert all(result.tested for result in results)
    assert_at_most([result.pvalue for result in results], 0.1)
    pvalues = []
    between = pm_acss.stats.groups(SCHOOL)
    for _ in range(8):
        read = read_for_estimate(model, scores(rng))
        options = read_options(**FAST)
        dragged = acss_copies(read, options, objective=loss_for(read.null_model, Stored.AUTO))
        pvalues.append(dragged.pvalue(between, "greater"))
    with pytest.raises(AssertionError):
        assert_at_most(pvalues, 0.1)


def test_sparse_counts_are_tested_with_no_warning_and_misfit_is_found():
    rng = np.random.default_rng(0)
    rate = np.repeat(np.exp(rng.normal(-0.3, 1.5, 40)), 3)
    model = litters(rng.poisson(rate), 41)
    assert checked(model).diagnostics.likeness < 0.6
    assert checked(model, rng.poisson(rate * rng.gamma(0.5, 2, 120))).pvalue <= 0.02


def test_a_slope_beside_group_effects_has_the_fixed_effects_interval():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=200)
    y = scores(rng) + 4 * dose
    with pm.Model() as model:
        level = pm.Normal("mean") + pm.HalfNormal("tau") * pm.Normal("z", shape=20)
        mean = level[SCHOOL] + pm.Normal("slope") * dose
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)
    fit = sm.OLS(y, np.column_stack([dose, np.eye(20)[SCHOOL]])).fit()
    found = pm_acss.confidence_interval(model, None, "slope", level=0.8, **{**FAST, "copies": 99})
    # An end has a Monte Carlo error of 0.17 standard errors.
    np.testing.assert_allclose([found.low, found.high], fit.conf_int(0.2)[0], atol=0.6 * fit.bse[0])


def test_neither_of_two_variances_in_a_sum_is_held():
    y = 0.1 * np.random.default_rng(0).normal(size=200)
    with pm.Model() as model:
        total = pm.Gamma("a", 2, 2) ** 2 + pm.Gamma("b", 2, 2) ** 2
        pm.Normal("y", 0, pm.math.sqrt(total), observed=y)
    point = pm_acss.perturbed_mle(model, noise=1e-9).point
    assert np.hypot(point["a"], point["b"]) == pytest.approx(y.std(), rel=0.05)
