import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pymc_acss as pm_acss
from pymc_acss._anchors.conditional import build_conditional
from tests.helpers import design, first, normal_model, regression, response, run
from tests.small_laws import Enumerated, law_of, target_of

pytestmark = pytest.mark.quick

Z = design(40, 3)
BINARY = response("logistic", Z @ [0.2, 0.5, -0.5], np.random.default_rng(1))
GROUP = np.repeat([0, 1], 15)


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
    logp, gaps = logp_function(model, estimate), []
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
    mu, scales = point["mu"], point["scales"]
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
    model, start = regression("logistic", Z, BINARY), {"y": BINARY}
    for seed in (1, 2):
        estimate = pm_acss.perturbed_mle(model, random_seed=seed)
        compiled = pm_acss.conditional_model(model, estimate).compile_logp()
        assert compiled(start) == pytest.approx(logp_function(model, estimate)(start))


def test_the_estimate_is_the_mle_when_the_noise_vanishes():
    estimate = pm_acss.perturbed_mle(regression("logistic", Z, BINARY), noise=1e-16)
    np.testing.assert_allclose(
        estimate.point["beta"], sm.Logit(BINARY, Z).fit(disp=0).params, atol=1e-6
    )


@pytest.mark.parametrize("options", [{"sigma": 2.0}, {"noise": 0.02}])
def test_the_noise_has_the_stated_law(options):
    model, squares = regression("logistic", Z, BINARY), []
    for seed in range(150):
        p = special.expit(
            Z @ pm_acss.perturbed_mle(model, random_seed=seed, **options).point["beta"]
        )
        w = Z.T @ (BINARY - p)
        covariance = 4 / 3 * np.eye(3) if "sigma" in options else 0.02 * (Z.T * p * (1 - p)) @ Z
        squares.append(w @ np.linalg.solve(covariance, w))
    assert abs(np.mean(squares) - 3) < 3.5 * np.sqrt(6 / 150)  # 3.5 standard errors


@pytest.mark.parametrize(
    ("penalty", "ridge"),
    [(None, 0), ("auto", 0), ("prior", 4), (lambda p: 5 * (p["beta"] ** 2).sum(), 10)],
)
def test_penalties_give_ridge_regression(penalty, ridge):
    y = response("normal", Z @ [1, 2, 3], np.random.default_rng(0))
    with pm.Model() as model:
        pm.Normal("y", Z @ pm.Normal("beta", 0, 0.5, shape=3), observed=y)
    estimate = pm_acss.perturbed_mle(model, sigma=1e-9, penalty=penalty)
    np.testing.assert_allclose(
        estimate.point["beta"], np.linalg.solve(Z.T @ Z + ridge * np.eye(3), Z.T @ y)
    )


def test_iid_copies_have_the_closed_form_law():
    scales, rng = np.linspace(0.5, 2, 8), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("y", Z[:8] @ pm.Normal("beta", shape=3), scales, observed=rng.normal(size=8))
    with pytest.warns(pm_acss.AcssWarning, match="too many parameters|noise is up to"):
        result = run(model, lambda y: y[:, 0] * y[:, 1], vectorized=True, copies=20_000, sigma=2.0)
    weighted = Z[:8] / scales[:, None] ** 2
    covariance = np.linalg.inv(np.diag(scales**-2) + weighted @ weighted.T * 3 / 4)
    z = (result.copies - Z[:8] @ result.estimate.point["beta"]) @ np.linalg.inv(
        np.linalg.cholesky(covariance)
    ).T
    assert result.diagnostics.sampler == "iid"
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.cov(z.T) - np.eye(8)).max() < 4 * np.sqrt(2 / 20_000)


def test_the_test_and_perturbed_mle_agree(behrens_fisher):
    model, estimate, _ = behrens_fisher
    assert run(model, first, sigma=1.0).estimate.point["mu"] == estimate.point["mu"]
    with pytest.raises(ValueError, match="another model"):
        pm_acss.conditional_model(normal_model(np.arange(30.0)), estimate)
    with model, pytest.raises(ValueError, match="only runs on a conditional model"):
        pm_acss.steps.RowSweep()
