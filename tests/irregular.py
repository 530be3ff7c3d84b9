"""Models with no regular estimate, at about 20 values, with priors that can be drawn exactly.

Each has a statistic that its parameters partly fit, which is the hard case.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

N = 20
_fixed = np.random.default_rng(7)
T = np.arange(N)
X = _fixed.normal(size=N)
WIDE = _fixed.normal(size=(N, 30))
ONES = np.ones(N)
GAPS = np.where(T % 5 == 2, np.nan, 1.0)
MODELS = {}  # by name: a function that builds the model, and its statistic


def model(name, statistic):
    """Adds to `MODELS` the model whose variables the decorated function writes."""

    def register(write):
        def build():
            with pm.Model() as made:
                write()
            return made

        MODELS[name] = (build, statistic)

    return register


def early(y):
    """A sum that weighs the first values most."""
    return np.ravel(y) @ np.exp(-T / 8)


def spread(y):
    """The variance, with ties between counts broken."""
    return y.var() + 1e-3 * y @ X


@model("Laplace location", np.mean)
def _():
    pm.Laplace("y", pm.Normal("mu"), pm.HalfNormal("b"), observed=ONES)


@model("Quantile regression", lambda y: y @ X)
def _():
    line = pm.Normal("a") + pm.Normal("b") * X
    pm.AsymmetricLaplace("y", q=0.8, mu=line, b=pm.Gamma("rate", 4, 2), observed=ONES)


@model("Free knot", early)
def _():
    bend = pm.Normal("slope") * pt.maximum(T - pm.Uniform("knot", 0, N), 0)
    pm.Normal("y", pm.Normal("a") + bend, 1, observed=ONES)


@model("Change point", spread)
def _():
    rates = pm.Gamma("rates", 3, 0.5, shape=2)
    change = pm.DiscreteUniform("change", 0, N)
    pm.Poisson("y", pm.math.switch(change > T, rates[0], rates[1]), observed=ONES)


@model("Mixture labels", np.max)
def _():
    label = pm.Categorical("label", pm.Dirichlet("w", [2, 2]), shape=N)
    pm.Normal("y", pm.Normal("means", 0, 3, shape=2)[label], pm.HalfNormal("s"), observed=ONES)


@model("Spike and slab", lambda y: y @ (WIDE[:, 0] + 0.3 * WIDE[:, 9]))
def _():
    beta = pm.Bernoulli("active", 0.4, shape=4) * pm.Normal("size", shape=4)
    pm.Normal("y", WIDE[:, :4] @ beta, pm.HalfNormal("s"), observed=ONES)


@model("Moving support", np.max)
def _():
    pm.Uniform("y", 0, pm.Gamma("top", 3, 1), observed=ONES)


@model("Optimum on a boundary", spread)
def _():
    alpha = pm.LogNormal("alpha", 4, 1)
    pm.NegativeBinomial("y", mu=pm.Gamma("mu", 8, 2), alpha=alpha, observed=ONES)


@model("Separation", lambda y: y @ (X + WIDE[:, 1]))
def _():
    pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b", 0, 5) * X, observed=ONES)


@model("Unidentified", early)
def _():
    mean = pm.Normal("a") * pm.Normal("b") + pm.Normal("c")
    pm.Normal("y", mean, pm.HalfNormal("s"), observed=ONES)


@model("Horseshoe, 30 columns", np.var)
def _():
    scale = pm.HalfCauchy("tau", 0.1) * pm.HalfCauchy("local", 1, shape=30)
    pm.Normal("y", WIDE @ (scale * pm.Normal("z", shape=30)), pm.HalfNormal("s"), observed=ONES)


@model("Time and event flag", np.max)
def _():
    life = pm.Weibull.dist(pm.Gamma("shape", 8, 4), pm.Gamma("scale", 6, 3))
    time = np.exp(0.3 * X)
    pm.Censored("y", life, None, np.where(T % 2, np.inf, time), observed=time)


@model("Interval censoring", spread)
def _():
    def binned(mu, sigma, size):
        return 5 * pt.floor(pm.Normal.dist(mu, sigma, size=size) / 5)

    def logp(value, mu, sigma):
        law = pm.Normal.dist(mu, sigma)
        return pm.math.logdiffexp(pm.logcdf(law, value + 5), pm.logcdf(law, value))

    mu = pm.Normal("mu", 0, 5)
    sigma = pm.Gamma("s", 9, 1)
    pm.CustomDist("y", mu, sigma, dist=binned, logp=logp, observed=5 * ONES)


@model("Missing responses", spread)
def _():
    pm.Poisson("y", pm.math.exp(pm.Normal("a", 1, 0.5) + pm.Normal("b", 0, 0.5) * X), observed=GAPS)


@model("Imputed covariate", lambda data: data["x"] @ data["y"] / data["y"].std())
def _():
    x = pm.Normal("x", pm.Normal("m"), 1, observed=GAPS)
    pm.Normal("y", pm.Normal("b") * x, pm.HalfNormal("s"), observed=ONES)


@model("Autoregression", np.max)
def _():
    rho = pm.Uniform("rho", -0.9, 0.9)
    start = pm.Normal.dist()
    pm.AR("y", rho, pm.HalfNormal("s"), init_dist=start, observed=ONES)


@model("GARCH", np.var)
def _():
    omega = pm.Gamma("omega", 4, 4)
    alpha = pm.Uniform("alpha", 0, 0.4)
    pm.GARCH11("y", omega, alpha, pm.Uniform("beta", 0, 0.5), 1.0, observed=ONES)


def count_series(base, carry, size):
    def step(last, base, carry):
        count = pm.Poisson.dist(base + carry * last)
        return count, collect_default_updates([count])

    start = pt.ones((), dtype="int64")
    return pytensor.scan(step, None, [start], [base, carry], n_steps=N)[0]


@model("Count series by scan", spread)
def _():
    base = pm.Gamma("base", 4, 2)
    carry = pm.Uniform("carry", 0, 0.8)
    pm.CustomDist("y", base, carry, dist=count_series, observed=ONES.astype(int))


@model("ODE", early)
def _():
    decay = pm.ode.DifferentialEquation(
        lambda y, t, p: -p[0] * y[0], (T + 1) / 5, n_states=1, n_theta=1
    )
    path = decay(y0=[5.0], theta=[pm.Gamma("rate", 4, 4)])
    pm.Normal("y", path[:, 0], pm.HalfNormal("s"), observed=ONES)


@model("Simulator", np.max)
def _():
    def simulate(rng, mu, size):
        return rng.normal(mu, 1, size) + rng.exponential(1, size)

    pm.Simulator("y", simulate, pm.Normal("mu"), sum_stat="mean", observed=ONES)
