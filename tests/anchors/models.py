"""Models and measures that the tests of the anchors share."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_acss as pm_acss
from tests.helpers import FAST, design, regression, response
from tests.irregular import X

FOUR_ERRORS = 2 * stats.norm.sf(4)
Z = design(40, 3)
BINARY = response("logistic", Z @ [0.2, 0.5, -0.5], np.random.default_rng(1))
GROUP = np.repeat([0, 1], 15)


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


def litters(y, groups):
    with pm.Model() as model:
        effect = pm.HalfNormal("tau", 0.1) * pm.Normal("z", shape=groups)
        rate = pm.math.exp(pm.Normal("mu", 0, 5) + effect)
        pm.Poisson("y", rate[np.arange(len(y)) * (groups - 1) // len(y)], observed=y)
    return model  # its last level has no rows


def line(y, sigma=1):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * X, sigma, observed=y)
    return model


def line_draw(y, rng, count=1):
    precision = 1 + X @ X
    return {"slope": rng.normal(X @ y / precision, precision**-0.5, count)}


def from_the_prior(model, T, runs, **options):
    options = {**FAST, "copies": 19, "methods": ["posterior"], "runs": runs, **options}
    return pm_acss.calibrate(model, T, truth="prior", **options).pvalues["posterior"]


def uniformity(pvalues):
    """The p-value of a chi-squared test on the fifths of the unit interval."""
    return stats.chisquare(np.histogram(pvalues - 1e-9, np.linspace(0, 1, 6))[0]).pvalue
