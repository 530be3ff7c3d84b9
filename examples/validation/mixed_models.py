"""Mixed models and walks, with posteriors, an oracle and predictive checks written in NumPy."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats

from examples.validation.posteriors import chain_end

ROWS = 4  # in each group
MU = 1.0
# The test of uniformity behind LOO-PIT came with ArviZ 1, which PyMC 5 does not use.
HAS_LOO_PIT = int(az.__version__.split(".")[0]) >= 1


@dataclass(frozen=True)
class Mixed:
    """Four rows a group, under N(0, 5) for the mean and HalfNormal(1) for each scale."""

    law: str
    groups: int = 40
    tau: float = 0.7

    @property
    def group(self):
        return np.arange(ROWS * self.groups) // ROWS

    @property
    def covariate(self):
        return stats.zscore(np.random.default_rng(0).normal(size=self.groups))

    @property
    def x(self):
        """It sums to zero in each group, so its slope owes nothing to the effects."""
        x = np.random.default_rng(1).normal(size=(self.groups, ROWS))
        return (x - x.mean(axis=1, keepdims=True)).ravel()

    def model(self):
        with pm.Model() as model:
            effects = pm.HalfNormal("tau") * pm.Normal("z", shape=self.groups)
            eta = pm.Normal("mu", 0, 5) + effects[self.group]
            ones = np.ones(len(self.group))
            if self.law == "normal":
                eta += pm.Normal("slope", 0, 5) * self.x
                pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=ones)
            else:
                pm.Poisson("y", pm.math.exp(eta), observed=ones)
        return model

    def rows(self, levels, rng, sigma=1.0):
        eta = levels[..., self.group]
        return rng.normal(eta, sigma) if self.law == "normal" else rng.poisson(np.exp(eta))

    def data(self, rng, fault=None):
        z = rng.normal(size=self.groups)
        n = len(self.group)
        if fault == "skewed effects":
            z = rng.exponential(size=self.groups) - 1
        elif fault == "an outlying group":
            z[0] = 5
        elif fault == "an omitted covariate":
            z = 0.5 * self.covariate + np.sqrt(0.75) * z
        # No effect may give a count past 2**53, which a float cannot hold.
        levels = np.minimum(MU + self.tau * z, 36)
        y = self.rows(levels, rng)
        eta = levels[self.group]
        if fault == "overdispersion":
            return rng.poisson(np.exp(eta) * rng.gamma(8, 1 / 8, n))
        if fault == "excess zeros":
            return y * (rng.random(n) > 0.1)
        if fault == "heavy tails":
            return eta + rng.standard_t(3.5, n) / 1.4
        return y + 0.3 * self.x**2 if fault == "a curve" else y

    def modes(self, y, mu=MU, tau=0.7):
        totals = y.reshape(*y.shape[:-1], -1, ROWS).sum(axis=-1)
        if self.law == "normal":
            return (totals + mu / tau**2) / (ROWS + tau**-2)
        levels = np.log((totals + 0.5) / ROWS)
        for _ in range(8):
            mean = ROWS * np.exp(levels)
            step = (totals - mean - (levels - mu) / tau**2) / (mean + tau**-2)
            levels = levels + step.clip(-9, 2)
        return levels

    def statistic(self, fault, effects):
        z = stats.zscore(effects, axis=-1)
        if fault == "skewed effects":
            return np.abs((z**3).mean(axis=-1))
        return np.abs(z).max(axis=-1) if fault == "an outlying group" else (z @ self.covariate) ** 2

    def chain(self, y, rng, draws, burn=120):
        """Gibbs, with τ moved in centred and in non-centred form by turns."""
        totals = y.reshape(-1, ROWS).sum(axis=1)
        count = self.groups
        x = self.x
        normal = self.law == "normal"
        sigma = 1.0
        slope = 0.0
        kept = []

        def change(new, a):
            """In each group's log-likelihood, in a form that keeps its digits for huge counts."""
            if normal:
                return (new - a) * (totals - ROWS * (new + a) / 2) / sigma**2
            return totals * (new - a) - ROWS * np.exp(a) * np.expm1(new - a)

        def log_density(scale, squares, terms):
            return -(terms - 1) * np.log(scale) - (squares / scale**2 + scale**2) / 2

        def moved(scale, squares, terms):
            new = scale * np.exp(1.5 * rng.normal() / np.sqrt(terms))
            gain = log_density(new, squares, terms) - log_density(scale, squares, terms)
            return new if gain > -rng.exponential() else scale

        rough = totals / ROWS if normal else np.log((totals + 0.5) / ROWS)
        a = rough
        mu = rough.mean()
        tau = rough.std()
        for _ in range(burn + draws):
            if normal:
                precision = ROWS / sigma**2 + tau**-2
                a = rng.normal((totals / sigma**2 + mu / tau**2) / precision, precision**-0.5)
                precision = x @ x / sigma**2 + 1 / 25
                slope = rng.normal(x @ y / sigma**2 / precision, precision**-0.5)
                sigma = moved(sigma, np.square(y - a[self.group] - slope * x).sum(), len(y))
            else:
                new = a + 2 * rng.normal(size=count) / np.sqrt(totals + tau**-2)
                gain = change(new, a) - ((new - mu) ** 2 - (a - mu) ** 2) / (2 * tau**2)
                a = np.where(gain > -rng.exponential(size=count), new, a)
            precision = count / tau**2 + 1 / 25
            mu = rng.normal(a.sum() / tau**2 / precision, precision**-0.5)
            tau = moved(tau, np.square(a - mu).sum(), count)
            new_mu, new_tau = np.array([mu, tau]) + rng.normal(size=2) * 0.7 / np.sqrt(len(y))
            new = new_mu + new_tau * (a - mu) / tau
            gain = change(new, a).sum() - (new_tau**2 - tau**2 + (new_mu**2 - mu**2) / 25) / 2
            if new_tau > 0 and gain > -rng.exponential():
                a = new
                mu = new_mu
                tau = new_tau
            kept.append({"mu": mu, "tau": tau, "z": (a - mu) / tau, "sigma": sigma, "slope": slope})
        names = ["mu", "tau", "z", "sigma", "slope"] if normal else ["mu", "tau", "z"]
        return {name: np.array([draw[name] for draw in kept[burn:]]) for name in names}

    def draw(self, y, rng):
        return self.chain(y, rng, 1, 200)


def peers(case, fault, y, rng, draws=400):
    """P-values: the oracle's, the posterior and the mixed predictive one, and LOO-PIT's.

    The last is left out unless `HAS_LOO_PIT`.
    """
    chain = case.chain(y, rng, draws)
    mu = chain["mu"][:, None]
    tau = chain["tau"][:, None]
    sigma = chain.get("sigma", np.zeros(draws))[:, None]
    slope = chain.get("slope", np.zeros(draws))[:, None]
    fitted = mu + tau * chain["z"]
    new = rng.normal(size=chain["z"].shape)

    oracle = case.rows(MU + case.tau * new, rng)
    posterior = case.rows(fitted, rng, sigma) + slope * case.x
    mixed = case.rows(mu + tau * new, rng, sigma) + slope * case.x
    seen = case.statistic(fault, case.modes(y))
    pvalues = [
        (1 + np.sum(case.statistic(fault, case.modes(replicas)) >= seen)) / (draws + 1)
        for replicas in (oracle, posterior, mixed)
    ]
    if not HAS_LOO_PIT:
        return pvalues

    eta = fitted[:, case.group] + slope * case.x
    if case.law == "normal":
        logp = stats.norm.logpdf(y, eta, sigma)
    else:
        logp = stats.poisson.logpmf(y, np.exp(eta))
    return [*pvalues, loo_pit_pvalue(y, chain["mu"], posterior, logp)]


def loo_pit_pvalue(y, mu, replicas, logp):
    """`mu` has a value for each draw, and `replicas` and `logp` have the shape (draws, rows)."""
    from arviz_stats.base import array_stats

    groups = {
        "posterior": {"mu": mu[None]},
        "posterior_predictive": {"y": replicas[None]},
        "log_likelihood": {"y": logp[None]},
        "observed_data": {"y": y.astype(float)},
    }
    pit = az.loo_pit(az.from_dict(groups))["y"].values
    return float(array_stats.uniformity_test(pit)[0])


@dataclass(frozen=True)
class Walk:
    """Sixty steps of 0.15, with PyMC's default N(0, 100) for the start."""

    law: str
    n: int = 60
    trials: int = 20

    def model(self):
        with pm.Model() as model:
            walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("step", 0.5), shape=self.n)
            if self.law == "binomial":
                pm.Binomial("y", self.trials, logit_p=walk, observed=np.ones(self.n))
            else:
                pm.Poisson("y", pm.math.exp(walk), observed=np.ones(self.n))
        return model

    def data(self, rng):
        walk = np.cumsum(rng.normal(0, 0.15, self.n))
        if self.law == "binomial":
            return rng.binomial(self.trials, special.expit(walk))
        return rng.poisson(np.exp(2 + walk))

    def _cumulant(self, walk):
        """With its two derivatives."""
        if self.law == "Poisson":
            return (np.exp(walk),) * 3
        p = special.expit(walk)
        return self.trials * np.array([np.logaddexp(0, walk), p, p * (1 - p)])

    def draw(self, y, rng, proposals=300):
        """An independence chain. Its proposal is Laplace's approximation on a grid of steps."""
        logs = np.linspace(-5, 0, 26)
        differences = np.diff(np.eye(self.n), axis=0)
        priors = differences.T @ differences * np.exp(-2 * logs)[:, None, None]
        priors[:, 0, 0] += 1e-4
        start = np.log(y + 0.5)
        if self.law == "binomial":
            start -= np.log(self.trials - y + 0.5)
        modes = np.tile(start, (len(logs), 1))
        for _ in range(6):
            _, mean, variance = self._cumulant(modes)
            hessians = priors + variance[:, None] * np.eye(self.n)
            modes = np.linalg.solve(hessians, (y - mean + variance * modes)[..., None])[..., 0]

        def logp(walk, log_step):
            prior = (
                np.square(np.diff(walk)).sum(axis=1) * np.exp(-2 * log_step) + walk[:, 0] ** 2 / 1e4
            )
            prior += 2 * (self.n - 2) * log_step + 4 * np.exp(2 * log_step)
            return walk @ y - self._cumulant(walk)[0].sum(axis=1) - prior / 2

        roots = np.linalg.cholesky(hessians)
        volume = np.log(np.einsum("gii->gi", roots)).sum(axis=1)
        chances = special.softmax(logp(modes, logs) - volume)
        cells = rng.choice(len(logs), proposals, p=chances)
        noise = rng.normal(size=(proposals, self.n))
        walks = modes[cells] + np.einsum("pi,pij->pj", noise, np.linalg.inv(roots)[cells])
        steps = logs[cells] + rng.uniform(-0.1, 0.1, proposals)
        weights = logp(walks, steps) - np.log(chances[cells]) - volume[cells]
        at = chain_end(weights + np.square(noise).sum(axis=1) / 2, rng)
        return {"walk": walks[at : at + 1], "step": np.exp(steps[at : at + 1])}
