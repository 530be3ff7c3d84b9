"""The conditional model has the density of the copies, and PyMC can sample it."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_acss as pm_acss
from pymc_acss._anchors.conditional import build_conditional
from tests.anchors.models import BINARY, GROUP, Z
from tests.helpers import first, normal_model, regression, run
from tests.small_laws import Enumerated, law_of, target_of


def logp_function(model, estimate):
    conditional = pm_acss.conditional_model(model, estimate)
    assert [potential.name for potential in conditional.potentials] == ["acss"]
    return conditional.compile_logp(mode="FAST_COMPILE")


@pytest.mark.parametrize("options", [{"sigma": 3.0}, {"noise": 0.1}])
def test_logistic_logp_matches_the_formula(options):
    model = regression("logistic", Z, BINARY)
    estimate = pm_acss.perturbed_mle(model, random_seed=1, **options)
    p = special.expit(Z @ estimate.point["beta"])
    covariance = 3.0**2 / 3 * np.eye(3) if "sigma" in options else 0.1 * (Z.T * p * (1 - p)) @ Z
    logp = logp_function(model, estimate)
    gaps = []
    for x in np.random.default_rng(2).binomial(1, p, (6, 40)):
        g = Z.T @ (p - x)
        by_hand = stats.bernoulli.logpmf(x, p).sum() - g @ np.linalg.solve(covariance, g) / 2
        gaps.append(logp({"y": x}) - by_hand)
    assert np.ptp(gaps) < 1e-6


@pytest.fixture(scope="module")
def behrens_fisher():
    y = np.random.default_rng(0).normal(0, 1 + GROUP)
    with pm.Model() as model:
        scales = pm.HalfNormal("scales", 3, shape=2)
        pm.Normal("y", pm.Normal("mu"), scales[GROUP], observed=y)
    return model, pm_acss.perturbed_mle(model, sigma=1.0, random_seed=1), y


def behrens_fisher_logp(x, point):
    mu = point["mu"]
    scales = point["scales"]
    z = ((x - mu) / scales[GROUP]).reshape(2, 15)
    g = np.array([-(z.sum(axis=1) / scales).sum(), *(15 - (z**2).sum(axis=1))])
    hessian = np.diag([(15 / scales**2).sum(), *(2 * (z**2).sum(axis=1))])
    hessian[0, 1:] = hessian[1:, 0] = 2 * z.sum(axis=1) / scales
    return stats.norm.logpdf(z).sum() - 3 * g @ g / 2 + np.log(np.linalg.det(hessian))


def test_behrens_fisher_logp_and_gradient_match_the_formula(behrens_fisher):
    model, estimate, y = behrens_fisher
    logp = logp_function(model, estimate)
    points = y + np.random.default_rng(1).normal(0, 0.3, (6, 30))
    assert np.ptp([logp({"y": x}) - behrens_fisher_logp(x, estimate.point) for x in points]) < 1e-6
    slope = pm_acss.conditional_model(model, estimate).compile_dlogp(mode="FAST_COMPILE")
    up, down = (
        [behrens_fisher_logp(y + e, estimate.point) for e in h * np.eye(30)] for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(slope({"y": y}), np.subtract(up, down) / 2e-5, rtol=1e-5, atol=1e-6)


def test_row_sweep_in_pm_sample_has_the_law_of_the_potential():
    law = law_of(Enumerated)
    model = build_conditional(target_of(law), law.states[5], {}, exact=True)
    logp = model.compile_logp(mode="FAST_COMPILE")
    weights = np.exp([logp({"x": x.astype(int)}) for x in law.states])
    np.testing.assert_allclose(weights / weights.sum(), law.law, atol=1e-9)
    model, step = cloudpickle.loads(cloudpickle.dumps((model, pm_acss.steps.RowSweep(model=model))))
    with model:
        idata = pm.sample(
            600,
            tune=0,
            chains=2,
            cores=1,
            step=step,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    values = idata.posterior["x"].values @ law.z
    error = values.std() / np.sqrt(az.ess(values))
    assert abs(values.mean() - law.law @ law.statistic(law.states)) < 4 * error


def test_pm_sample_runs_with_its_own_steps(behrens_fisher):
    model, estimate, y = behrens_fisher
    with pm_acss.conditional_model(model, estimate):
        step = pm.NUTS(max_treedepth=4, early_max_treedepth=4)
        idata = pm.sample(
            15,
            tune=25,
            chains=1,
            step=step,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = idata.posterior["y"].values[0]
    assert np.abs(draws[-1] - y).mean() > 0.02
    assert np.abs(draws.std(axis=1) / y.std() - 1).max() < 0.1


def test_a_compiled_potential_belongs_to_its_own_estimate():
    model = regression("logistic", Z, BINARY)
    start = {"y": BINARY}
    for seed in (1, 2):
        estimate = pm_acss.perturbed_mle(model, random_seed=seed)
        compiled = pm_acss.conditional_model(model, estimate).compile_logp()
        assert compiled(start) == pytest.approx(logp_function(model, estimate)(start))


def test_the_test_and_perturbed_mle_agree(behrens_fisher):
    model, estimate, _ = behrens_fisher
    assert run(model, first, sigma=1.0).estimate.point["mu"] == estimate.point["mu"]
    with pytest.raises(ValueError, match="another model"):
        pm_acss.conditional_model(normal_model(np.arange(30.0)), estimate)
    with model, pytest.raises(ValueError, match="only runs on a conditional model"):
        pm_acss.steps.RowSweep()


def test_the_potential_is_the_pinned_density_and_pymc_samples_it():
    y = np.array([0, 3, 1, 2, 5])
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1), observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="may not hold its level"):
        result = run(model, first, idata={"rate": [2.0]}, noise=0.5, copies=2000)
    conditional = pm_acss.conditional_model(model, result.estimate)
    logp = conditional.compile_logp(mode="FAST_COMPILE")
    totals = np.arange(40)
    pin = np.array([logp({"y": t * np.eye(5, dtype=int)[0]}) for t in totals])
    pin -= stats.poisson.logpmf(totals, 2)
    np.testing.assert_allclose(np.diff(pin, 2), -1 / (0.5 * 10), rtol=0.1)  # Σ = c² n λ, simulated
    mean = special.softmax(pin + stats.poisson.logpmf(totals, 10)) @ totals
    sums = result.copies.sum(axis=1)
    assert abs(sums.mean() - mean) < 4 * sums.std() / np.sqrt(2000)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with conditional:
        idata = pm.sample(300, tune=0, step=pm_acss.steps.RowSweep(), **options)
    sums = idata.posterior["y"].values.sum(axis=2)
    assert abs(sums.mean() - mean) < 4 * sums.std() / np.sqrt(az.ess(sums))
