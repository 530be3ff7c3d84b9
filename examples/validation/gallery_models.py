"""Models of the kinds in PyMC's example gallery, each with NumPy data and one plain fault.

Each function takes a generator, whether to plant the fault, and a multiple of its usual size, and
writes its model. A term that is multiplied by `bad` is the fault.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, special

GALLERY = {}


def entry(name, fault):
    def register(write):
        def build(rng, bad, size=1):
            with pm.Model() as model:
                write(rng, bad, size)
            return model

        GALLERY[name] = (build, fault)

    return register


def line(x, scale=5):
    return pm.Normal("intercept", 0, scale) + pm.Normal("slope", 0, scale) * x


def effects(name, count, scale=1):
    return pm.HalfNormal(f"{name}_sd", scale) * pm.Normal(name, shape=count)


def ar(noise, *rho):
    return signal.lfilter([1], [1, *(-np.array(rho))], noise)


@entry("Linear regression", "a curve")
def _(rng, bad, size):
    n = 120 * size
    x = rng.uniform(-2, 2, n)
    y = rng.normal(3 + 2 * x + bad * 0.6 * x**2)
    pm.Normal("y", line(x), pm.HalfCauchy("sigma", 5), observed=y)


@entry("Robust regression", "a spread that grows")
def _(rng, bad, size):
    n = 200 * size
    x = rng.uniform(0, 3, n)
    y = 1 + x + rng.standard_t(4, n) * np.exp(bad * 0.8 * (x - 1.5))
    nu = pm.Gamma("nu", 2, 0.1)
    pm.StudentT("y", nu, mu=line(x), sigma=pm.HalfNormal("sigma", 3), observed=y)


@entry("Quantile regression", "a curve")
def _(rng, bad, size):
    n = 200 * size
    x = rng.uniform(-2, 2, n)
    y = x + bad * 0.8 * x**2 + rng.exponential(0.5, n) - rng.exponential(1.5, n)
    pm.AsymmetricLaplace("y", mu=line(x), b=pm.HalfNormal("b", 3), q=0.75, observed=y)


@entry("Logistic regression", "an interaction")
def _(rng, bad, size):
    n = 400 * size
    Z = rng.normal(size=(n, 3))
    y = rng.binomial(1, special.expit(Z @ [1, -0.5, 0.3] + bad * Z[:, 0] * Z[:, 1]))
    eta = pm.Normal("intercept", 0, 2) + Z @ pm.Normal("beta", 0, 2, shape=3)
    pm.Bernoulli("y", logit_p=eta, observed=y)


@entry("Poisson with exposure", "overdispersion")
def _(rng, bad, size):
    n = 150 * size
    x = rng.normal(size=n)
    years = rng.uniform(1, 5, n)
    y = rng.poisson(years * np.exp(0.5 + 0.4 * x) * (rng.gamma(4, 0.25, n) if bad else 1))
    pm.Poisson("y", years * pm.math.exp(line(x, 2)), observed=y)


@entry("Negative binomial", "excess zeros")
def _(rng, bad, size):
    n = 250 * size
    x = rng.normal(size=n)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(2.2 + 0.3 * x))) * (rng.random(n) > bad * 0.15)
    pm.NegativeBinomial("y", mu=pm.math.exp(line(x)), alpha=pm.Exponential("a", 0.2), observed=y)


@entry("Zero-inflated Poisson", "overdispersion")
def _(rng, bad, size):
    n = 200 * size
    y = rng.poisson(7 * (rng.gamma(3, 1 / 3, n) if bad else 1), n) * (rng.random(n) < 0.7)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.Gamma("mu", 2, 0.3), observed=y)


@entry("Ordinal regression", "a curve")
def _(rng, bad, size):
    n = 300 * size
    x = rng.normal(size=n)
    y = np.digitize(x + bad * 0.8 * (x**2 - 1) + rng.logistic(size=n), [-1.5, 0, 1.5])
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=ordered)
    pm.OrderedLogistic("y", pm.Normal("slope", 0, 2) * x, cuts, compute_p=False, observed=y)


@entry("Softmax regression", "a curve")
def _(rng, bad, size):
    n = 400 * size
    x = rng.normal(size=n)
    odds = np.column_stack([0 * x, x + bad * (x**2 - 1), 0.3 - x])
    y = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    eta = pm.ZeroSumNormal("a", 2, shape=3) + x[:, None] * pm.ZeroSumNormal("b", 2, shape=3)
    pm.Categorical("y", logit_p=eta, observed=y)


@entry("Splines", "autocorrelation")
def _(rng, bad, size):
    n = 250 * size
    x = np.linspace(0, 1, n)
    hats = np.maximum(1 - 7 * np.abs(x[:, None] - np.linspace(0, 1, 8)), 0)
    y = hats @ np.sin(np.arange(8.0)) + 0.5 * ar(rng.normal(size=n), 0.5 * bad)
    pm.Normal("y", hats @ pm.Normal("w", 0, 2, shape=8), pm.Exponential("sigma", 1), observed=y)


@entry("Horseshoe", "an outlier")
def _(rng, bad, size):
    n = 100 * size
    Z = rng.normal(size=(n, 20))
    y = rng.normal(Z[:, :2] @ [2, -1.5]) + bad * 9 * (np.arange(n) == 30)
    local = pm.HalfStudentT("local", 3, 1, shape=20)
    tau = pm.HalfNormal("tau", 0.3)
    beta = tau * local * pm.Normal("z", shape=20)
    pm.Normal("y", Z @ beta, pm.HalfNormal("sigma", 2), observed=y)


@entry("Censored regression", "heavy tails")
def _(rng, bad, size):
    n = 300 * size
    x = rng.normal(size=n)
    y = np.maximum(1 + x + (rng.standard_t(2, n) if bad else rng.normal(size=n)), 0)
    law = pm.Normal.dist(line(x), pm.HalfNormal("sigma", 3))
    pm.Censored("y", law, lower=0, upper=None, observed=y)


@entry("Weibull survival", "lognormal times")
def _(rng, bad, size):
    n = 400 * size
    x = rng.normal(size=n)
    life = np.exp(1 + 0.5 * x) * (rng.lognormal(0, 0.8, n) if bad else rng.weibull(1.5, n))
    t = np.minimum(life, rng.uniform(2, 15, n))
    law = pm.Weibull.dist(pm.Gamma("shape", 2, 1), pm.math.exp(line(x, 2)))
    pm.Censored("t", law, lower=None, upper=np.where(life == t, np.inf, t), observed=t)


@entry("Missing covariate", "skewed errors")
def _(rng, bad, size):
    n = 200 * size
    x = rng.normal(size=n)
    y = 1 + x + (rng.exponential(size=n) - 1 if bad else rng.normal(size=n))
    seen = np.where(rng.random(n) < 0.1, np.nan, x)
    filled = pm.Normal("x", pm.Normal("centre"), pm.HalfNormal("spread", 2), observed=seen)
    pm.Normal("y", line(filled), pm.HalfNormal("sigma", 2), observed=y)


@entry("Change point", "overdispersion")
def _(rng, bad, size):
    n = 110 * size
    year = np.arange(n)
    y = rng.poisson(np.where(year < 40 * size, 8, 3) * (rng.gamma(2, 0.5, n) if bad else 1))
    change = pm.DiscreteUniform("change", 0, n - 1)
    rates = pm.Exponential("rates", 0.2, shape=2)
    pm.Poisson("y", pm.math.switch(year < change, rates[0], rates[1]), observed=y)


@entry("Normal mixture", "a third component")
def _(rng, bad, size):
    n = 300 * size
    y = rng.normal(rng.choice([-5, 0, 5] if bad else [-5, 5], n))
    means = pm.Normal("means", [-3, 3], 4, transform=pm.distributions.transforms.ordered)
    weights = pm.Dirichlet("w", [2, 2])
    pm.NormalMixture("y", weights, means, pm.HalfNormal("sigma", 3), observed=y)


@entry("Multivariate normal, LKJ", "heavy tails")
def _(rng, bad, size):
    n = 200 * size
    y = rng.multivariate_normal([1, -2], [[1, 0.6], [0.6, 2]], n)
    y = (y - [1, -2]) / np.sqrt(rng.gamma(1.5, 1 / 1.5, (n, 1))) if bad else y
    root = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(0.5))[0]
    pm.MvNormal("y", pm.Normal("mu", 0, 5, shape=2), chol=root, observed=y)


@entry("Meta-analysis", "an outlying study")
def _(rng, bad, size):
    n = 30 * size
    errors = rng.uniform(0.1, 0.3, n)
    y = rng.normal(rng.normal(0.4, 0.2, n) + bad * 3 * (np.arange(n) == 7), errors)
    pm.Normal("y", pm.Normal("mu", 0, 2) + effects("study", n), errors, observed=y)


@entry("Varying intercepts", "skewed effects")
def _(rng, bad, size):
    n = 700 * size
    counties = 80 * size
    county = rng.integers(counties, size=n)
    floor = rng.integers(2, size=n)
    level = rng.lognormal(0, 0.9, counties) if bad else rng.normal(1.5, 1, counties)
    y = rng.normal(level[county] - 0.7 * floor, 0.7)
    own = pm.Normal("county", pm.Normal("mu", 0, 5), pm.Exponential("tau", 1), shape=counties)
    mean = own[county] + pm.Normal("floor", 0, 5) * floor
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)


@entry("Repeated measures", "a missing slope")
def _(rng, bad, size):
    n = 200 * size
    subject, day = np.divmod(np.arange(n), 10)
    slope = 10 + bad * rng.normal(0, 6, n // 10)
    y = rng.normal(rng.normal(250, 25, n // 10)[subject] + slope[subject] * day, 25)
    mean = pm.Normal("mu", 250, 100) + pm.Normal("slope", 0, 20) * day
    mean += effects("subject", n // 10, 50)[subject]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 50), observed=y)


@entry("Correlated slopes", "two wild groups")
def _(rng, bad, size):
    n = 400 * size
    group = np.arange(n) // 10
    x = rng.normal(size=n)
    own = rng.multivariate_normal([1, 0.5], [[1, 0.2], [0.2, 0.25]], n // 10)
    own[[3, 20], 1] += bad * 5
    y = rng.normal(own[group, 0] + own[group, 1] * x, 0.7)
    root = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
    both = pm.Normal("mu", 0, 3, shape=2) + pm.Normal("z", shape=(n // 10, 2)) @ root.T
    pm.Normal("y", both[group, 0] + both[group, 1] * x, pm.HalfNormal("sigma", 2), observed=y)


@entry("Rates under a beta", "two humps")
def _(rng, bad, size):
    n = 70 * size
    trials = rng.integers(40, 120, n)
    y = rng.binomial(trials, rng.choice([0.15, 0.45], n) if bad else rng.beta(4, 10, n))
    mean = pm.Uniform("mean", 0, 1)
    weight = pm.Gamma("size", 2, 0.1)
    pm.Binomial(
        "y", trials, pm.Beta("rate", mean * weight, (1 - mean) * weight, shape=n), observed=y
    )


@entry("Attack and defence", "overdispersion")
def _(rng, bad, size):
    home, away = np.tile(np.nonzero(1 - np.eye(10)), 2 * size)
    rate = np.exp(3 + rng.normal(0, 0.2, 10)[home] - rng.normal(0, 0.2, 10)[away])
    y = rng.poisson(rate * (rng.gamma(12, 1 / 12, len(home)) if bad else 1))
    attack = pm.ZeroSumNormal("attack", pm.HalfNormal("attack_sd"), shape=10)
    defence = pm.ZeroSumNormal("defence", pm.HalfNormal("defence_sd"), shape=10)
    eta = pm.Normal("base", 3, 1) + attack[home] - defence[away]
    pm.Poisson("y", pm.math.exp(eta), observed=y)


@entry("Item response", "a second ability")
def _(rng, bad, size):
    n = 200 * size
    ability = rng.normal(0, 1.5, (n, 2))[:, bad * (np.arange(12) % 2)]
    y = rng.binomial(1, special.expit(ability - np.linspace(-1.5, 1.5, 12)))
    eta = effects("person", n, 2)[:, None] - pm.Normal("difficulty", 0, 2, shape=12)
    pm.Bernoulli("y", logit_p=eta, observed=y)


@entry("Factor analysis", "a second factor")
def _(rng, bad, size):
    n = 150 * size
    factors = rng.normal(size=(n, 2))
    y = factors[:, :1] + bad * factors[:, 1:] * [1, 1, 0, 0, 0, 0] + rng.normal(0, 0.7, (n, 6))
    mean = pm.Normal("scores", shape=(n, 1)) * pm.HalfNormal("loadings", 2, shape=6)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1, shape=6), observed=y)


@entry("Autoregression", "a second lag")
def _(rng, bad, size):
    n = 400 * size
    y = ar(rng.normal(size=n), 0.9, -0.5) if bad else ar(rng.normal(size=n), 0.6)
    rho = pm.Normal("rho", 0, 0.5, shape=1)
    sigma = pm.HalfNormal("sigma", 2)
    pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 1), observed=y)


@entry("Local level", "a jump")
def _(rng, bad, size):
    n = 150 * size
    y = rng.normal(np.cumsum(rng.normal(0, 0.3, n)) + bad * 7 * (np.arange(n) > 80), 0.5)
    step = pm.HalfNormal("step")
    start = pm.Normal.dist(0, 5)
    level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=n)
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y)


@entry("Counts on a walk", "excess zeros")
def _(rng, bad, size):
    n = 150 * size
    y = rng.poisson(np.exp(2.5 + np.cumsum(rng.normal(0, 0.05, n))))
    y *= rng.random(n) > bad * 0.1
    eta = pm.Normal("start", 2, 2) + effects("steps", n, 0.2).cumsum()
    pm.Poisson("y", pm.math.exp(eta), observed=y)


@entry("Stochastic volatility", "autocorrelation")
def _(rng, bad, size):
    n = 300 * size
    y = np.exp(np.cumsum(rng.normal(0, 0.08, n))) * ar(rng.normal(size=n), 0.45 * bad)
    volatility = pm.Normal("start") + effects("steps", n, 0.2).cumsum()
    pm.Normal("y", 0, pm.math.exp(volatility), observed=y)


def smooth(rng, x, length):
    covariance = np.exp(-0.5 * np.subtract.outer(x, x) ** 2 / length**2)
    return np.linalg.cholesky(covariance + 1e-8 * np.eye(len(x))) @ rng.normal(size=len(x))


def kernel():
    return pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 6, 4))


@entry("Marginal GP", "an outlier")
def _(rng, bad, size):
    n = 60 * size
    x = np.linspace(0, 10, n)
    y = rng.normal(smooth(rng, x, 1.5), 0.3) + bad * 2.5 * (np.arange(n) == 25)
    pm.gp.Marginal(cov_func=kernel()).marginal_likelihood("y", x[:, None], y, pm.HalfNormal("s"))


@entry("HSGP", "a spread that grows")
def _(rng, bad, size):
    n = 200 * size
    x = np.linspace(0, 10, n)
    y = rng.normal(smooth(rng, x, 1.5), 0.4 * np.exp(bad * 0.25 * (x - 5)))
    f = pm.gp.HSGP(m=[25], c=2, cov_func=kernel()).prior("f", x[:, None])
    pm.Normal("y", f, pm.HalfNormal("sigma"), observed=y)


@entry("Disease map, CAR", "a hot spot")
def _(rng, bad, size):
    n = 64 * size
    places = np.array(np.divmod(np.arange(n), 8)).T
    near = 1.0 * (np.abs(places[:, None] - places).sum(axis=2) == 1)
    precision = 6 * (np.diag(near.sum(axis=1)) - 0.8 * near)
    risk = rng.multivariate_normal(np.zeros(n), np.linalg.inv(precision))
    expected = rng.uniform(20, 60, n)
    y = rng.poisson(expected * np.exp(risk + bad * 2 * (np.arange(n) == 27)))
    alpha = pm.Beta("alpha", 4, 2)
    tau = pm.Gamma("tau", 2, 0.3)
    area = pm.CAR("area", np.zeros(n), pt.as_tensor(near), alpha, tau)
    pm.Poisson("y", expected * pm.math.exp(pm.Normal("base") + area), observed=y)
