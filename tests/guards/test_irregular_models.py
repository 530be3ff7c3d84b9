"""A model with no regular estimate is refused by name, and a regular one is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_acss as pm_acss
from tests.helpers import first, run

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
