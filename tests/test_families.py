import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_acss as pm_acss
from pymc_acss._model.reading import read_for_estimate
from tests.families import FAMILIES
from tests.helpers import assert_rate, design, first, regression, response, run

QUICK = (
    "Negative binomial",
    "Censored normal",
    "Ordinal",
    "Multivariate t, LKJ",
    "AR(1)",
    "Von Mises",
)
NAMES = [pytest.param(n, marks=[pytest.mark.quick] * (n in QUICK)) for n in FAMILIES]


@pytest.mark.parametrize("name", NAMES)
def test_family(name):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    model = family.model(family.draw(rng))
    result = run(model, family.T, copies=19)
    assert result.estimate.is_ssosp
    assert abs(result.diagnostics.likeness) < 0.3
    assert abs(result.effect) < 4
    assert_matches_pymc(model, result.estimate._target, read_for_estimate(model, None).x)
    assert run(model, family.T, family.misfit(rng), copies=19).pvalue == 0.05


def assert_matches_pymc(model, target, x):
    """The value against PyMC's own, and the derivatives against differences of that value."""
    likelihood, theta = target.likelihood, target.whole_theta + 0.01
    parameters, point = likelihood.parameters, {}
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
    family, rng = FAMILIES["Spatial process"], np.random.default_rng(1)
    result = run(
        family.model(family.misfit(rng)), family.T, step=pm_acss.steps.CrankNicolson, copies=19
    )
    assert result.pvalue == 0.05
    assert result.diagnostics.step == "CrankNicolson"


def test_dependence_hidden_in_a_logp_falls_back_to_a_pymc_step():
    def heavy_walk(value, scale):
        steps = value - pytensor.tensor.concatenate([[0], value[:-1]])
        return pm.logp(pm.StudentT.dist(4, sigma=scale), steps)

    def draw(scale, rng, size):
        return np.cumsum(scale * rng.standard_t(4, size), axis=-1)

    with pm.Model() as model:
        y = draw(1, np.random.default_rng(0), 12)
        pm.CustomDist("y", pm.HalfNormal("scale"), logp=heavy_walk, random=draw, observed=y)
    result = run(model, first, copies=9)
    assert result.diagnostics.step == "NUTS"
    assert result.diagnostics.likeness < 0.5
    with pytest.raises(pm_acss.UnsupportedModelError, match="needs independent rows"):
        run(model, first, step=pm_acss.steps.RowSweep)


@pytest.mark.parametrize("name", ["Hierarchical, centred", "Hierarchical, non-centred"])
def test_a_hierarchical_result_says_which_null_was_tested(name):
    family = FAMILIES[name]
    result = run(family.model(family.draw(np.random.default_rng(0))), family.T)
    assert "conditional on the group effects, with tau held fixed" in str(result)


def test_a_penalty_far_from_the_data_warns():
    with pm.Model() as model:
        pm.Poisson(
            "y",
            pm.math.exp(pm.Normal("a", 0, 0.02)),
            observed=np.random.default_rng(0).poisson(30, 50),
        )
    with pytest.warns(pm_acss.AcssWarning, match="penalty pulls 'a'|barely moved"):
        assert "penalty pulls" in str(run(model, first, penalty="prior"))


def test_a_poor_local_optimum_warns():
    t, rng = np.linspace(0, 6, 80), np.random.default_rng(0)
    wave = 2 * np.sin(2 * t)
    with pm.Model() as model:
        mean = 2 * pm.math.sin(pm.Normal("frequency", 3.3) * t)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(wave, 0.3))
    with pytest.warns(pm_acss.AcssWarning, match="local optimum.*'frequency'"):
        run(model, lambda y: y @ wave)


def test_a_series_with_a_vague_start_gets_an_estimate_and_a_warning():
    with pm.Model() as model:
        y = FAMILIES["AR(1)"].draw(np.random.default_rng(0))
        rho, start = pm.Normal("rho", shape=2), pm.Normal.dist(0, 100)
        pm.AR("y", rho, pm.HalfNormal("sigma"), init_dist=start, observed=y)
    with pytest.warns(pm_acss.AcssWarning, match="`init_dist` of 'y' is far wider"):
        result = run(model, lambda y: y[50], copies=9)
    assert abs(result.estimate.point["rho"][0] - 0.6) < 0.35  # 3.5 standard errors


def test_a_product_and_an_inverse_link():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 200)
    with pm.Model() as model:
        rate = pm.Normal("a") + pm.math.prod(pm.HalfNormal("b") * np.ones(2)) * 0.1 * z
        pm.Exponential("y", rate, observed=rng.exponential(1 / (2 + z)))
    assert abs(pm_acss.perturbed_mle(model, random_seed=1).point["a"] - 2) < 0.5  # 3.5 errors


def poisson_logp(value, rate):
    return value * pm.math.log(rate) - rate - pytensor.tensor.gammaln(value + 1)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda rate, y: pm.CustomDist("y", rate, logp=poisson_logp, observed=y),
        lambda rate, y: pm.CustomDist(
            "y",
            rate,
            logp=poisson_logp,
            random=lambda r, rng, size: rng.poisson(r, size),
            observed=y,
        ),
        lambda rate, y: pm.Censored("y", pm.Poisson.dist(rate), lower=None, upper=30.0, observed=y),
    ],
)
def test_counts_with_a_float_dtype_are_counts(likelihood):
    y = np.random.default_rng(0).poisson(3, 60)
    with pm.Model() as model:
        likelihood(pm.HalfNormal("rate", 3), y)
    result = run(model, lambda y: (y == 2).mean(), copies=200)
    exact = stats.binom.pmf(2, y.sum(), 1 / 60)
    assert result.copies.dtype == np.int64
    assert abs(result.null_distribution.mean() - exact) < 4 * np.sqrt(exact / 60 / 200)


def test_no_parameter_gives_the_exact_monte_carlo_test():
    y = np.random.default_rng(0).normal(0.2, 1, 25)
    with pm.Model() as model:
        pm.Normal("unused")
        pm.Normal("y", 0, 1, observed=y)
    result, exact = run(model, np.mean, copies=3999), stats.norm.sf(5 * y.mean())
    assert result.diagnostics.sampler == "iid"
    assert run(model, np.mean, sampler="hub-and-spoke").diagnostics.likeness < 0.2
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 3999)


@pytest.mark.quick
def test_model_features_leave_the_result_alone():
    Z = design(50, 2)
    y = response("poisson", Z @ [1, 0.3], np.random.default_rng(0))
    plain = run(regression("poisson", Z, y), np.max)
    with pm.Model(coords={"term": ["a", "b"], "row": range(50)}) as model:
        beta = pm.Flat("beta", dims="term", initval=np.array([0.5, 0.0]))
        pm.HalfCauchy("unused", 1)
        rate = pm.Deterministic("rate", pm.math.exp(pm.Data("Z", Z, dims=("row", "term")) @ beta))
        pm.Poisson("y", rate, observed=pm.Data("counts", y), dims="row")
        result = pm_acss.test(None, None, np.max, copies=39, random_seed=1, progressbar=False)
    np.testing.assert_array_equal(result.copies, plain.copies)
    assert result.idata.posterior["y"].dims == ("chain", "draw", "row")
    with pytensor.config.change_flags(floatX="float32"):
        single = run(regression("poisson", Z.astype("float32"), y), np.max, y)
    np.testing.assert_allclose(single.estimate.point["beta"], plain.estimate.point["beta"], 1e-5)
    before = read_for_estimate(model, None).null_model
    pm.set_data({"counts": y[::-1]}, model)
    assert read_for_estimate(model, None).null_model is before
    pm.set_data({"Z": Z[:30], "counts": y[:30]}, model, coords={"row": range(30)})
    shorter = run(regression("poisson", Z[:30], y[:30]), np.max)
    np.testing.assert_array_equal(run(model, np.max).copies, shorter.copies)


@pytest.mark.quick
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + (1 | group)"])
def test_bambi_models_built_or_not(formula):
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=80), "group": np.repeat(list("abcd"), 20)})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["z"]))
    model = bambi.Model(formula, data, family="poisson")
    unbuilt = run(model, np.max)
    assert model.backend is None
    model.build()
    np.testing.assert_array_equal(run(model, np.max).copies, unbuilt.copies)
    assert abs(unbuilt.estimate.point["z"] - 0.3) < 0.2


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
