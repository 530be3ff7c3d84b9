"""Rules 2 to 5 of validity. Rule 1 is in test_kernels."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_acss as pm_acss
from pymc_acss._anchors import estimate_target, newton
from pymc_acss._anchors.penalties import loss_for
from pymc_acss._anchors.perturb import target_at
from pymc_acss._copies import routes
from pymc_acss._copies.options import read_options
from pymc_acss._copies.samplers import numerics
from pymc_acss._model.reading import read_for_estimate
from tests.helpers import design, first, normal_model, regression, run

pytestmark = pytest.mark.quick


def kernels_agree(step):
    """A shuffled sample has the same θ̂, so it must get the very same kernel."""
    y = np.random.default_rng(0).normal(size=30)
    model, ends = normal_model(y), []
    for data in (y, np.sort(y)):
        options = read_options(1, copies=2, step=step, progressbar=False)
        kernel = routes.acss_copies(read_for_estimate(model, data), options).kernel
        with numerics():
            ends.append(
                kernel.advance(np.tile(y, (8, 1)), kernel.steps, np.random.default_rng(0))[0]
            )
    return np.allclose(*ends, atol=1e-5)


@pytest.mark.parametrize("step", [None, pm_acss.steps.SubsetResample, pm_acss.steps.CrankNicolson])
def test_tuning_does_not_see_the_data(step):
    assert kernels_agree(step)


def test_tuning_on_the_data_is_caught(monkeypatch):
    estimate_for = routes.estimate_for

    def leaking(model_data, *args):
        estimate = estimate_for(model_data, *args)
        leaked = replace(estimate._target, pool=estimate._target.pool + 0.5 * model_data.x)
        return replace(estimate, _target=leaked)

    monkeypatch.setattr(routes, "estimate_for", leaking)
    assert not kernels_agree(None)


@pytest.fixture(scope="module")
def two_modes():
    """A Cauchy location whose estimator starts at 0, conditioned on θ̂ = 8."""
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu"), 1, observed=np.zeros(4))
    with numerics():
        return target_at(
            loss_for(read_for_estimate(model, None).null_model, None), np.array([8.0]), None, 3, 0
        )


def in_indicator(conditioned, x):
    with numerics():
        _, volume, gradient = conditioned.factors(np.array(x))
        assert np.isfinite(volume).all()
        return list(conditioned.returns_estimate(np.array(x), gradient))


ONE_MODE, NEARER_MODE = [7.5, 8.2, 8.0, 8.4], [0.1, -0.1, 7.9, 8.1]


def test_the_indicator_reruns_the_estimator_from_its_own_start(two_modes):
    assert in_indicator(two_modes, [ONE_MODE, NEARER_MODE]) == [True, False]


def test_a_rerun_from_the_estimate_would_check_nothing(two_modes, monkeypatch):
    def from_estimate(objective, x, w, arrived):
        return newton.minimise(objective, x, w, start=np.tile(two_modes.theta, (len(x), 1)))

    monkeypatch.setattr(estimate_target, "minimise", from_estimate)
    assert in_indicator(two_modes, [ONE_MODE, NEARER_MODE]) == [True, True]


def test_chains_stay_inside_the_indicator(two_modes):
    from pymc_acss.steps._choose import choose_kernel

    rng, start = np.random.default_rng(0), np.tile(ONE_MODE, (2000, 1))
    with numerics():
        kernel = choose_kernel(two_modes, "auto", None, 20, {}, rng)[0]
        free = kernel.moves.run(start, 20, rng)[0]
        free = free[np.isfinite(two_modes.factors(free)[1])]
        assert not all(in_indicator(two_modes, free))
        assert all(in_indicator(two_modes, kernel.advance(start, 20, rng)[0]))


def test_the_estimator_is_the_same_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    x, w = rng.normal(3, 2, (6, 20)), rng.normal(size=(6, 2))
    objective = loss_for(read_for_estimate(normal_model(x[0]), None).null_model, None)
    with numerics():
        together = newton.minimise(objective, x, w).theta
        alone = [newton.minimise(objective, x[[i]], w[[i]]).theta[0] for i in range(6)]
    np.testing.assert_allclose(together, alone, rtol=1e-10)


def separated():
    Z = design(30, 2)
    return regression("logistic", Z, (Z[:, 1] > 0).astype(int))


def underdispersed():
    return regression(
        "negative binomial", design(60, 1), np.random.default_rng(0).binomial(8, 0.5, 60)
    )


def collinear(prior):
    rng = np.random.default_rng(0)
    z = rng.normal(size=40)
    with pm.Model() as model:
        pm.Normal(
            "y", np.column_stack([z, 2 * z]) @ prior("beta", shape=2), 1, observed=rng.normal(z)
        )
    return model


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (separated, "'beta'.*separation.*prior"),
        (underdispersed, "'alpha' runs to the boundary"),
        (lambda: normal_model(np.ones(10)), "'sigma' runs to the boundary"),
        (lambda: collinear(pm.Flat), "flat direction in 'beta'.*collinear"),
    ],
)
def test_no_ssosp_means_no_test(build, cause):
    with pytest.warns(pm_acss.AcssWarning, match=cause):
        result = run(build(), first, alternative="two-sided")
    assert result.pvalue == 1
    assert not result.estimate.is_ssosp
    assert (result.copies == result.idata.observed_data["y"].values).all()


def test_a_prior_as_penalty_restores_the_estimate():
    assert run(collinear(pm.Normal), first).estimate.is_ssosp
    assert pm_acss.perturbed_mle(separated(), penalty="prior", random_seed=1).is_ssosp


Y = np.linspace(1.1, 2.9, 20)
TIME = np.arange(20.0)
REFUSED = {
    "support of 'y' moves with the parameter 'top'": lambda: pm.Uniform(
        "y", 0, pm.HalfNormal("top", 5), observed=Y
    ),
    "support of 'y' moves with the parameter 'm'": lambda: pm.Pareto(
        "y", 2, pm.HalfNormal("m"), observed=Y
    ),
    "support of 'y' moves with the parameter 'low'": lambda: pm.Truncated(
        "y", pm.Normal.dist(), lower=pm.Normal("low"), observed=Y
    ),
    "'y' has a kink in the parameter 'mu'": lambda: pm.Laplace("y", pm.Normal("mu"), 1, observed=Y),
    "'y' has a kink in the parameter 'knot'": lambda: pm.Normal(
        "y", pt.maximum(TIME - pm.Normal("knot", 10), 0) * pm.Normal("slope"), observed=Y
    ),
    "'y' has a jump in the parameter 'change'": lambda: pm.Normal(
        "y", pt.switch(pm.Uniform("change", 0, 20) > TIME, 1, pm.Normal("after")), observed=Y
    ),
    "'k' is discrete.*Marginalise": lambda: pm.Normal("y", pm.Poisson("k", 2), observed=Y),
    "Potential 'extra' depends on the data 'y'": lambda: pm.Potential(
        "extra", -pm.Normal("y", pm.Normal("mu"), observed=Y).sum()
    ),
    "Potential 'censored' holds an array of data": lambda: (
        pm.Normal("y", mu := pm.Normal("mu"), observed=Y),
        pm.Potential("censored", pm.logcdf(pm.Normal.dist(mu), Y - 1)),
    ),
    "'y' is observed in minibatches": lambda: pm.Normal(
        "y", pm.Normal("mu"), observed=pm.Minibatch(Y, batch_size=5), total_size=20
    ),
    "'y' is a pm.Simulator": lambda: pm.Simulator(
        "y", lambda rng, mu, size: rng.normal(mu, size=size), pm.Normal("mu"), observed=Y
    ),
    "no observed variable": lambda: pm.Normal("mu"),
    "logp of 'y' is not the normalised density": lambda: pm.CustomDist(
        "y", pm.HalfNormal("s"), logp=lambda v, s: -0.5 * (v / s) ** 2, observed=Y
    ),
    "log density of 'y' cannot be evaluated": lambda: pm.CustomDist(
        "y", pm.Normal("mu"), random=lambda mu, rng, size: rng.normal(mu, size=size), observed=Y
    ),
    "values of 'y' also serve as a predictor": lambda: pm.Normal(
        "y", pm.Normal("rho") * (series := pm.Data("series", Y))[:-1], observed=series[1:]
    ),
    "'y' has missing values, and its values depend": lambda: pm.MvNormal(
        "y", pm.Normal("mu") + TIME, np.eye(20), observed=np.where(TIME == 3, np.nan, Y)
    ),
    "Earlier values of 'y' serve as a fixed predictor": lambda: pm.Normal(
        "y", pm.Normal("rho") * Y[:-1], observed=Y[1:]
    ),
    "censoring bounds of 'y' were made from the outcome": lambda: pm.Censored(
        "y",
        pm.Exponential.dist(pm.HalfNormal("rate")),
        lower=None,
        upper=np.where(TIME % 3, np.inf, Y),
        observed=Y,
    ),
    "1,001 parameters, and the limit": lambda: pm.Normal(
        "y", pm.Normal("beta", shape=1001).sum(), observed=Y
    ),
    "3,001 values that depend on each other": lambda: pm.GaussianRandomWalk(
        "y", pm.Normal("mu"), init_dist=pm.Normal.dist(), observed=np.zeros(3001)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_irregular_model_is_refused_by_name(message):
    with pm.Model() as model:
        REFUSED[message]()
    with pytest.raises(pm_acss.UnsupportedModelError, match=message):
        run(model, first)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda: pm.Laplace("y", 2, pm.HalfNormal("scale"), observed=Y),
        lambda: pm.Normal("y", pt.abs(pm.Normal("mu") - TIME) ** 2 / 100, 3, observed=Y),
        lambda: pm.Bernoulli(
            "y", pt.clip(pm.math.sigmoid(pm.Normal("a")), 1e-9, 1 - 1e-9), observed=Y > 2
        ),
        lambda: (pm.Normal("y", mu := pm.Normal("mu"), observed=Y), pm.Potential("soft", -(mu**2))),
    ],
)
def test_a_harmless_branch_is_not_refused(likelihood):
    with pm.Model() as model:
        likelihood()
    assert pm_acss.perturbed_mle(model, random_seed=1).is_ssosp
