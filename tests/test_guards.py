"""Guards that go by behaviour: what they refuse, and what they let through."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_acss as pm_acss
from tests.helpers import FAST, first, run

RNG = np.random.default_rng(0)
LIFE, FOLLOW_UP, JITTER = 3 * RNG.weibull(1.5, 120), RNG.uniform(1, 7, 120), RNG.random(120)
TIME, DIED = np.minimum(LIFE, FOLLOW_UP), LIFE < FOLLOW_UP
COUNTS = RNG.poisson(3, 120)


@pytest.mark.quick
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("weights", [1.0 + np.arange(120) % 3, 0.5 + JITTER, np.full(120, 0.5)])
def test_bambi_weights_are_refused(weights, family):
    import bambi

    frame = pd.DataFrame({"visits": COUNTS, "w": weights, "x": JITTER})
    with pytest.raises(pm_acss.UnsupportedModelError, match=r"not the normalised.*weighted logp"):
        run(bambi.Model("weighted(visits, w) ~ x", frame, family=family), first)


def powered(weight, law, y):
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("a"),
            dist=lambda a, size: law(a, size=size),
            logp=lambda value, a: weight * pm.logp(law(a), value) - 7,
            observed=y,
        )
    return model


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (lambda a, **size: pm.Bernoulli.dist(logit_p=a, **size), COUNTS > 2),
        (lambda a, **size: pm.Normal.dist(a, 2, **size), LIFE),
    ],
)
def test_a_weight_is_refused_and_a_constant_is_not(law, y):
    assert run(powered(1, law, y), first).tested
    with pytest.raises(pm_acss.UnsupportedModelError, match="not the normalised density"):
        run(powered(1.3, law, y), first)


def survival(bounds, y=TIME):
    with pm.Model() as model:
        life = pm.Weibull.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 5))
        pm.Censored("y", life, None, bounds, observed=y)
    return model


@pytest.mark.quick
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


@pytest.mark.quick
@pytest.mark.parametrize("joined", [False, True])
def test_names_like_those_of_imputation_are_just_names(joined):
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1)
        seen = pm.Poisson("y_observed", rate, observed=COUNTS)
        unseen = pm.Poisson("y_unobserved", rate, shape=5)
        if joined:
            pm.Deterministic("y", pm.math.concatenate([seen, unseen]))
    result = run(model, np.max)
    assert result.statistic == COUNTS.max()
    assert list(result.idata.observed_data) == ["y_observed"]


def test_a_truncated_custom_law_reaches_other_processes():
    def logp(value, rate):
        return pm.logp(pm.Exponential.dist(rate), value)

    def logcdf(value, rate):
        return pm.logcdf(pm.Exponential.dist(rate), value)

    def draw(rate, rng, size):
        return rng.exponential(1 / rate, size)

    with pm.Model() as model:
        whole = pm.CustomDist.dist(pm.HalfNormal("rate"), logp=logp, logcdf=logcdf, random=draw)
        pm.Truncated("y", whole, upper=8, observed=TIME[:20])
    one, two = (
        pm_acss.calibrate(model, np.max, runs=3, **{**FAST, "cores": cores}) for cores in (1, 2)
    )
    pd.testing.assert_frame_equal(one.pvalues, two.pvalues)
