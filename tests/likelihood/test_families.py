"""Whole tests on each family of likelihoods."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._model.reading import read_for_estimate
from tests.families import FAMILIES
from tests.helpers import assert_rate, run


@pytest.mark.parametrize("name", FAMILIES)
def test_family(name):
    """Null data give copies that mix, the logp is PyMC's, and a misfit gets the least p."""
    family = FAMILIES[name]
    rng = np.random.default_rng(1)
    model = family.model(family.draw(rng))
    result = run(model, family.T, copies=19)
    assert result.estimate.is_ssosp
    assert abs(result.diagnostics.likeness) < 0.3
    assert abs(result.effect) < 4
    assert_matches_pymc(model, result.estimate._target, read_for_estimate(model, None).x)
    assert run(model, family.T, family.misfit(rng), copies=19).pvalue == 0.05


def assert_matches_pymc(model, target, x):
    """The value against PyMC's own, and the derivatives against differences of that value."""
    likelihood = target.likelihood
    theta = target.whole_theta + 0.01
    parameters = likelihood.parameters
    point = {}
    for latent in parameters.latents:
        value = (
            theta[parameters.spans[latent.name]] if latent in parameters.free else latent.initial
        )
        point[model.rvs_to_values[latent.rv]] = np.reshape(value, latent.initial.shape)
    theirs = model.logp(vars=model.observed_RVs).eval(
        point, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    value, gradient, hessian = likelihood.expand(theta[None], x[None])
    np.testing.assert_allclose([value[0], likelihood.logp(theta[None], x[None])[0]], theirs, 1e-7)
    steps = 1e-4 * np.eye(len(theta))
    up, down = (likelihood.expand(theta + sign * steps, x[None]) for sign in (1, -1))
    scale = np.abs(hessian).max()
    np.testing.assert_allclose(gradient[0], (up.value - down.value) / 2e-4, atol=1e-6 * scale)
    np.testing.assert_allclose(hessian[0], (up.gradient - down.gradient) / 2e-4, atol=1e-4 * scale)
    batch = likelihood.expand(theta[None], np.tile(x, (len(theta) + 1, 1)))
    np.testing.assert_allclose(batch.hessian[-1], hessian[0], atol=1e-7 * scale)


def test_crank_nicolson_runs_on_the_spatial_process():
    family = FAMILIES["Spatial process"]
    rng = np.random.default_rng(1)
    result = run(
        family.model(family.misfit(rng)), family.T, step=pm_acss.steps.CrankNicolson, copies=19
    )
    assert result.pvalue == 0.05
    assert result.diagnostics.step == "CrankNicolson"


@pytest.mark.parametrize("name", ["Hierarchical, centred", "Hierarchical, non-centred"])
def test_a_hierarchical_result_says_which_null_was_tested(name):
    family = FAMILIES[name]
    result = run(family.model(family.draw(np.random.default_rng(0))), family.T)
    assert "conditional on the group effects, with tau held fixed" in str(result)


def test_no_parameter_gives_the_exact_monte_carlo_test():
    y = np.random.default_rng(0).normal(0.2, 1, 25)
    with pm.Model() as model:
        pm.Normal("unused")
        pm.Normal("y", 0, 1, observed=y)
    result = run(model, np.mean, copies=3999)
    exact = stats.norm.sf(5 * y.mean())
    assert result.diagnostics.sampler == "iid"
    assert run(model, np.mean, sampler="hub-and-spoke").diagnostics.likeness < 0.2
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 3999)


def test_figure_1_holds_its_level_where_a_large_noise_does_not():
    rng = np.random.default_rng(0)
    z = rng.normal(size=100)
    other = 0.97 * z + np.sqrt(1 - 0.97**2) * rng.normal(size=100)
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("theta") * z, 1, observed=np.zeros(100))
    methods = {"acss": "acss", "noisy": {"noise": 1.0}}
    study = pm_acss.calibrate(
        model,
        lambda x: (x @ other / (x @ z)) ** 2,
        truth={"theta": 0},
        methods=methods,
        runs=500,
        vectorized=True,
        copies=99,
        cores=1,
        progressbar=False,
        random_seed=0,
    )
    for alpha in (0.05, 0.2):
        assert_rate(study.pvalues["acss"], alpha)
    with pytest.raises(AssertionError):
        assert_rate(study.pvalues["noisy"], 0.05)
