"""Group effects without a posterior: no starting value or unit may decide the result."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._anchors import bias, perturb
from pymc_acss._anchors.penalties import Stored, loss_for
from pymc_acss._copies.options import read_options
from pymc_acss._copies.routes import acss_copies
from pymc_acss._model.reading import read_for_estimate
from pymc_acss.steps import _transfer
from tests.helpers import FAST, assert_at_most, assert_not_small, checked, first, run

SCHOOL = np.arange(200) // 10


def scores(rng, unit=1.0):
    return unit * (30 * rng.normal(size=20)[SCHOOL] + 10 * rng.normal(size=200))


def schools(y, centred=True, start=5.0):
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 100), pm.HalfCauchy("spread", start)
        if centred:
            level = pm.Normal("level", mean, spread, shape=20)
        else:
            level = mean + spread * pm.Normal("offset", shape=20)
        pm.Normal("y", level[SCHOOL], pm.HalfCauchy("noise", 5), observed=y)
    return model


@pytest.mark.quick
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
    assert_at_most([result.pvalue for result in results], 0.1)
    pvalues, between = [], pm_acss.stats.groups(SCHOOL)
    for _ in range(8):
        read, options = read_for_estimate(model, scores(rng)), read_options(**FAST)
        dragged = acss_copies(read, options, objective=loss_for(read.null_model, Stored.AUTO))
        pvalues.append(dragged.pvalue(between, "greater"))
    with pytest.raises(AssertionError):
        assert_at_most(pvalues, 0.1)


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
    damping, factors = bias.damping, []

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


def litters(y, groups):
    with pm.Model() as model:
        effect = pm.HalfNormal("tau", 0.1) * pm.Normal("z", shape=groups)
        rate = pm.math.exp(pm.Normal("mu", 0, 5) + effect)
        pm.Poisson("y", rate[np.arange(len(y)) * (groups - 1) // len(y)], observed=y)
    return model  # its last level has no rows


def test_sparse_counts_are_tested_with_no_warning_and_misfit_is_found():
    rng = np.random.default_rng(0)
    rate = np.repeat(np.exp(rng.normal(-0.3, 1.5, 40)), 3)
    model = litters(rng.poisson(rate), 41)
    assert checked(model).diagnostics.likeness < 0.6
    assert checked(model, rng.poisson(rate * rng.gamma(0.5, 2, 120))).pvalue <= 0.02


def split_pvalue():
    """Given a group's total, Poisson counts are multinomial."""
    y = np.array([2, 0, 0, 1, 0, 0, 1, 1, 0, 0, 0, 3])
    result = run(litters(y, 5), first, copies=3000, noise=0.001)
    assert (result.copies.reshape(-1, 4, 3).sum(axis=2) == [2, 1, 2, 3]).all()
    seen = np.bincount(result.copies[:, -1], minlength=4)
    return stats.chisquare(seen, 3000 * stats.binom.pmf(range(4), 3, 1 / 3)).pvalue


def test_counts_move_within_a_group_whose_total_is_fixed():
    assert split_pvalue() > 2 * stats.norm.sf(4)


@pytest.mark.filterwarnings("ignore::pymc_acss.AcssWarning")
def test_transfers_that_ignore_the_density_are_caught(monkeypatch):
    compiled = _transfer.compiled

    def careless(loop):
        def call(state, proposal, gradient, allowance, *rest):
            compiled(loop)(state, proposal, gradient, allowance + 5, *rest)

        return call

    monkeypatch.setattr(_transfer, "compiled", careless)
    assert split_pvalue() < 2 * stats.norm.sf(4)


@pytest.mark.quick
@pytest.mark.parametrize("law", ["Poisson", "normal", "known errors"])
def test_one_latent_a_row_is_not_tested(law):
    y = np.random.default_rng(0).poisson(30, 25)
    with pm.Model() as model:
        own = pm.Normal("own", pm.Normal("mu"), pm.HalfNormal("tau"), shape=25)
        if law == "Poisson":
            pm.Poisson("y", pm.math.exp(own), observed=y)
        else:
            pm.Normal("y", own, pm.HalfNormal("s") if law == "normal" else 2, observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="'own' can fit every value"):
        results = [checked(model), run(model, np.max)]
    for result in results:
        assert (result.pvalue, result.tested) == (1, False)
        assert "not tested (one latent or more a row" in str(result).splitlines()[0]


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
