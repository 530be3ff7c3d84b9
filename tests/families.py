"""Model families, each with a way to draw null data that owes nothing to pymc-acss.

A family has `draw(rng)`, `model(data)`, a statistic `T`, and `misfit(rng)`, which draws data
that the model fits badly in a way that T sees.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

N = 100
_fixed = np.random.default_rng(2022)
z = _fixed.normal(size=N)
Z = np.column_stack([np.ones(N), z])
trials = _fixed.integers(5, 30, N)
exposure = _fixed.uniform(0.5, 3, N)
group = np.repeat(np.arange(10), N // 10)
dose = np.linspace(0.1, 5, N)
sites = np.indices((10, 10)).reshape(2, -1).T
distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
times = np.linspace(0, 10, 60)
unseen = _fixed.random(N) < 0.15
wave = np.sin(np.arange(N) / 4)
eta = 0.5 + 0.4 * z
SCALE = np.array([[1.0, 0.4], [0.4, 2.0]])


@dataclass(frozen=True)
class Family:
    likelihood: Callable
    draw: Callable
    T: Callable
    misfit: Callable

    def model(self, data):
        with pm.Model() as model:
            self.likelihood(data)
        return model


FAMILIES = {}


def family(name, draw, T, misfit=None):
    """Register a likelihood. `draw(rng, shift)` adds `shift` to its linear predictor."""

    def register(likelihood):
        FAMILIES[name] = Family(
            likelihood,
            lambda rng: draw(rng, 0.0),
            T,
            misfit or (lambda rng: draw(rng, 1.5 * wave)),
        )
        return likelihood

    return register


def with_wave(y):
    """Sees a wave along the rows, which no model here can fit."""
    y = np.asarray(y, dtype=float).reshape(len(y), -1)[:, 0]
    return stats.rankdata(y) @ (wave if len(y) == N else wave[~unseen])


def largest_jump(y):
    return np.abs(np.diff(y)).max()


def with_spike(draw, size):
    def misfit(rng):
        y = draw(rng, 0.0)
        y[len(y) // 2 + 4] += size
        return y

    return misfit


def linear(name="beta"):
    return Z @ pm.Normal(name, 0, 5, shape=2)


def gaussian(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


@family("Normal regression", lambda rng, s: rng.normal(eta + s), with_wave)
def _(y):
    pm.Normal("y", linear(), pm.HalfNormal("sigma", 5), observed=y)


@family("Normal, known variance", lambda rng, s: rng.normal(eta + s), with_wave)
def _(y):
    pm.Normal("y", linear(), 1, observed=y)


@family("Logistic", lambda rng, s: rng.binomial(1, special.expit(eta + 2 * s)), with_wave)
def _(y):
    pm.Bernoulli("y", logit_p=linear(), observed=y)


@family("Probit", lambda rng, s: rng.binomial(1, special.ndtr(eta + s)), with_wave)
def _(y):
    pm.Bernoulli("y", pm.math.invprobit(linear()), observed=y)


@family("Poisson with exposure", lambda rng, s: rng.poisson(exposure * np.exp(eta + s)), with_wave)
def _(y):
    pm.Poisson("y", exposure * pm.math.exp(linear()), observed=y)


def _negative_binomial(rng, s):
    return rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta + s)))


@family("Negative binomial", _negative_binomial, with_wave)
def _(y):
    pm.NegativeBinomial("y", mu=pm.math.exp(linear()), alpha=pm.HalfNormal("alpha", 5), observed=y)


@family(
    "Binomial, varying n", lambda rng, s: rng.binomial(trials, special.expit(eta + s)), with_wave
)
def _(y):
    pm.Binomial("y", trials, logit_p=linear(), observed=y)


@family("Gamma", lambda rng, s: rng.gamma(2, np.exp(eta + s) / 2), with_wave)
def _(y):
    shape = pm.HalfNormal("shape", 5)
    pm.Gamma("y", shape, shape / pm.math.exp(linear()), observed=y)


@family("Weibull", lambda rng, s: 3 * np.exp(s) * rng.weibull(1.5, N), with_wave)
def _(y):
    pm.Weibull("y", pm.HalfNormal("shape", 3), pm.HalfNormal("scale", 5), observed=y)


def _beta(rng, s):
    mean = special.expit(eta + s)
    return rng.beta(8 * mean, 8 * (1 - mean))


@family("Beta regression", _beta, with_wave)
def _(y):
    pm.Beta("y", mu=pm.math.sigmoid(linear()), nu=pm.HalfNormal("precision", 10), observed=y)


@family("Von Mises", lambda rng, s: rng.vonmises(0.5 + s * np.ones(N), 3), with_wave)
def _(y):
    pm.VonMises("y", pm.Normal("mu"), pm.HalfNormal("kappa", 5), observed=y)


@family("Student t, known ν", lambda rng, s: eta + s + rng.standard_t(3, N), with_wave)
def _(y):
    pm.StudentT("y", nu=3, mu=linear(), sigma=pm.HalfNormal("sigma", 5), observed=y)


@family("Student t, unknown ν", lambda rng, s: eta + s + rng.standard_t(2.5, N), with_wave)
def _(y):
    nu = pm.Gamma("nu", 2, 0.1)
    pm.StudentT("y", nu=nu, mu=linear(), sigma=pm.HalfNormal("sigma", 5), observed=y)


@family("Nonlinear mean", lambda rng, s: rng.normal(4 * dose / (1 + dose) + s, 0.4), with_wave)
def _(y):
    mean = pm.HalfNormal("top", 5) * dose / (pm.HalfNormal("half", 2) + dose)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def _survival(rng, s):
    return np.minimum(np.exp(eta + s) * rng.weibull(1.5, N), 2.5)


@family("Censored Weibull", _survival, with_wave)
def _(y):
    latent = pm.Weibull.dist(pm.HalfNormal("shape", 3), pm.math.exp(linear()))
    pm.Censored("y", latent, lower=None, upper=2.5, observed=y)


@family("Censored normal", lambda rng, s: np.maximum(rng.normal(eta + s), 0), with_wave)
def _(y):
    latent = pm.Normal.dist(linear(), pm.HalfNormal("sigma", 3))
    pm.Censored("y", latent, lower=0, upper=None, observed=y)


def _truncated(rng, s):
    return stats.truncnorm.rvs(-1 - eta - s, np.inf, eta + s, random_state=rng)


@family("Truncated normal", _truncated, with_wave)
def _(y):
    pm.Truncated("y", pm.Normal.dist(linear(), pm.HalfNormal("sigma", 3)), lower=-1, observed=y)


def _truncated_gamma(rng, s):
    law = stats.gamma(3, scale=np.exp(s / 2) * np.ones(N))
    return law.ppf(rng.random(N) * law.cdf(7))


@family("Truncated gamma", _truncated_gamma, with_wave)
def _(y):
    latent = pm.Gamma.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("rate", 2))
    pm.Truncated("y", latent, upper=7, observed=y)


def _zero_inflated(rng, s):
    return rng.poisson(np.exp(1 + eta + s)) * (rng.random(N) < 0.8)


@family("Zero-inflated Poisson", _zero_inflated, with_wave)
def _(y):
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.math.exp(linear()), observed=y)


def _hurdle_poisson(rng, s):
    law = stats.poisson(np.exp(0.5 + eta + s))
    return law.ppf(rng.uniform(law.pmf(0), 1)).astype(int) * (rng.random(N) < 0.8)


@family("Hurdle Poisson", _hurdle_poisson, with_wave)
def _(y):
    pm.HurdlePoisson("y", pm.Beta("psi", 1, 1), pm.math.exp(linear()), observed=y)


def _hurdle_gamma(rng, s):
    return rng.gamma(3, np.exp(eta + s) / 3) * (rng.random(N) < 0.8)


@family("Hurdle gamma", _hurdle_gamma, with_wave)
def _(y):
    shape = pm.HalfNormal("shape", 5)
    psi = pm.Beta("psi", 1, 1)
    pm.HurdleGamma("y", psi, alpha=shape, beta=shape / pm.math.exp(linear()), observed=y)


@family("Ordinal", lambda rng, s: np.digitize(rng.logistic(z + 2 * s), [-1, 0, 1.5]), with_wave)
def _(y):
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=ordered)
    pm.OrderedLogistic("y", pm.Normal("slope") * z, cuts, observed=y, compute_p=False)


def _categorical(rng, s):
    return (np.column_stack([0 * z, 0.5 * z, eta + 2 * s]) + rng.gumbel(size=(N, 3))).argmax(axis=1)


@family("Categorical", _categorical, with_wave)
def _(y):
    logits = pt.concatenate([np.zeros((N, 1)), Z @ pm.Normal("beta", 0, 3, shape=(2, 2))], axis=1)
    pm.Categorical("y", logit_p=logits, observed=y)


def _mixture(rng, s):
    return rng.normal(np.where(rng.random(N) < special.expit(0.3 + 2 * s), 2.5, -2.5))


@family("Normal mixture", _mixture, with_wave)
def _(y):
    weights = pm.Dirichlet("w", np.ones(2))
    means = pm.Normal("means", [-1, 1], 5)
    pm.NormalMixture("y", weights, means, pm.HalfNormal("sigma", 2), observed=y)


def _gumbel_logp(value, mu, scale):
    u = (value - mu) / scale
    return -u - pt.exp(-u) - pt.log(scale)


def _gumbel_random(mu, scale, rng=None, size=None):
    return rng.gumbel(mu, scale, size)


@family("CustomDist with draws", lambda rng, s: rng.gumbel(eta + s), with_wave)
def _(y):
    scale = pm.HalfNormal("scale", 3)
    pm.CustomDist("y", linear(), scale, logp=_gumbel_logp, random=_gumbel_random, observed=y)


@family("CustomDist, logp alone", lambda rng, s: rng.gumbel(eta + s), with_wave)
def _(y):
    pm.CustomDist("y", linear(), pm.HalfNormal("scale", 3), logp=_gumbel_logp, observed=y)


def _vectors(rng, s, nu=None):
    spread = 1 if nu is None else np.sqrt(nu / rng.chisquare(nu, (N, 1)))
    return rng.multivariate_normal([0, 0], SCALE, N) * spread + np.reshape(s, (-1, 1))


def _lkj_factor():
    return pm.LKJCholeskyCov("packed", n=2, eta=1, sd_dist=pm.Exponential.dist(1))[0]


@family("MvNormal rows", _vectors, with_wave)
def _(y):
    pm.MvNormal("y", pm.Normal("mu", 0, 5, shape=2), chol=_lkj_factor(), observed=y)


@family("Multivariate t, LKJ", lambda rng, s: _vectors(rng, s, 2), with_wave)
def _(y):
    pm.MvStudentT("y", nu=2, mu=np.zeros(2), chol=_lkj_factor(), observed=y)


@family("Multivariate t, own factor", lambda rng, s: _vectors(rng, s, 2), with_wave)
def _(y):
    diagonal = pm.HalfNormal("diagonal", 2, shape=2)
    factor = pt.stack([pt.stack([diagonal[0], 0]), pt.stack([pm.Normal("below"), diagonal[1]])])
    pm.MvStudentT("y", nu=2, mu=np.zeros(2), chol=factor, observed=y)


def _shares(s):
    return special.softmax(np.column_stack([s + 0 * z, 0.5 + 0 * z, 0 * z]), axis=1)


@family("Multinomial", lambda rng, s: rng.multinomial(20, _shares(s)), with_wave)
def _(y):
    # PyMC 5 stores a plain 20 as int8, and its own logp then takes log(20!) in float32.
    pm.Multinomial("y", np.int64(20), pm.Dirichlet("p", np.ones(3)), observed=y)


def _simplex(rng, s):
    parts = rng.gamma(6 * _shares(s))
    return parts / parts.sum(axis=1, keepdims=True)


@family("Dirichlet", _simplex, with_wave)
def _(y):
    pm.Dirichlet("y", pm.HalfNormal("a", 5, shape=3), observed=y)


def _feeding(rng, s):
    treated = rng.binomial(1, special.expit(eta))
    return {"treated": treated, "y": rng.normal(z + treated + s)}


@family("Two variables, one feeding the other", _feeding, lambda data: with_wave(data["y"]))
def _(data):
    treated = pm.Bernoulli("treated", logit_p=linear("gamma"), observed=data["treated"])
    mean = linear() + pm.Normal("effect", 0, 5) * treated
    pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=data["y"])


@family(
    "Hierarchical, centred", lambda rng, s: rng.normal(rng.normal(1, 1, 10)[group] + s), with_wave
)
def _(y):
    effects = pm.Normal("effects", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=10)
    pm.Normal("y", effects[group], pm.HalfNormal("sigma", 2), observed=y)


def _grouped_counts(rng, s):
    return rng.poisson(np.exp(rng.normal(1, 0.5, 10)[group] + s))


@family("Hierarchical, non-centred", _grouped_counts, with_wave)
def _(y):
    effects = pm.HalfNormal("tau") * pm.Normal("offsets", shape=10)
    pm.Poisson("y", pm.math.exp(pm.Normal("mu", 0, 5) + effects[group]), observed=y)


def _with_gaps(rng, s):
    return np.where(unseen, np.nan, rng.normal(eta + s))


@family("Missing responses", _with_gaps, with_wave)
def _(y):
    pm.Normal("y", linear(), pm.HalfNormal("sigma", 5), observed=y)


def _field(rng, s):
    return gaussian(rng, np.exp(-0.2 * distance))


def _roughest_site(y):
    return np.abs(np.diff(y.reshape(10, 10), axis=1)).max()


@family("Spatial process", _field, _roughest_site, with_spike(_field, 6))
def _(y):
    pm.MvNormal("y", np.zeros(N), pt.exp(-pm.Exponential("rate", 2) * distance), observed=y)


def _shifted_field(rng, s):
    return 3 + 2 * gaussian(rng, np.exp(-0.5 * distance))


@family("Spatial, mean and scale", _shifted_field, _roughest_site, with_spike(_shifted_field, 18))
def _(y):
    covariance = pm.HalfNormal("scale", 3) ** 2 * pt.exp(-pm.Exponential("rate", 2) * distance)
    pm.MvNormal("y", pm.Normal("mu", 0, 10) * np.ones(N), covariance, observed=y)


def _curve(rng, s):
    return gaussian(rng, np.exp(-0.5 * (times[:, None] - times) ** 2) + 0.09 * np.eye(len(times)))


@family("gp.Marginal", _curve, largest_jump, with_spike(_curve, 5))
def _(y):
    covariance = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 2))
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood(
        "y", times[:, None], y, pm.HalfNormal("sigma")
    )


def _autoregression(rng, s):
    y = rng.normal(size=N)
    for t in range(1, N):
        y[t] += 0.3 + 0.6 * y[t - 1]
    return y


@family("AR(1)", _autoregression, largest_jump, with_spike(_autoregression, 12))
def _(y):
    rho = pm.Normal("rho", shape=2)
    sigma = pm.HalfNormal("sigma", 2)
    pm.AR("y", rho, sigma, constant=True, init_dist=pm.Normal.dist(), observed=y)


def _walk(rng, s):
    return np.cumsum(np.append(rng.normal(), rng.normal(0.1, 0.5, N - 1)))


@family("Gaussian random walk", _walk, largest_jump, with_spike(_walk, 6))
def _(y):
    mu = pm.Normal("mu")
    sigma = pm.HalfNormal("sigma")
    pm.GaussianRandomWalk("y", mu, sigma, init_dist=pm.Normal.dist(), observed=y)
