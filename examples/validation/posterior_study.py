"""Priors in conflict with the data, and the gain from adjusting."""

import warnings
from itertools import product

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy import special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation.posteriors import from_grid

QUIET = {"progressbar": False, "cores": 1}
CELL = np.arange(200) // 4


def normal_case(mean, sd, prior):
    """Fifty values, with N(0, prior) on the mean and a half-normal of twice the true scale."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, prior)
        sigma = pm.HalfNormal("sigma", 2 * sd)
        pm.Normal("y", mu, sigma, observed=np.zeros(50))

    def posterior(y, rng):
        grid = np.linspace(0.02, 30, 6000) * sd
        n = len(y)
        total = grid**2 / n + prior**2
        logp = -(n - 1) * np.log(grid) - n * y.var() / (2 * grid**2) - grid**2 / (8 * sd**2)
        sigma = from_grid(grid, logp - 0.5 * (np.log(total) + y.mean() ** 2 / total), rng)
        precision = n / sigma**2 + prior**-2
        return {
            "mu": [rng.normal(y.sum() / sigma**2 / precision, precision**-0.5)],
            "sigma": [sigma],
        }

    return model, lambda rng: rng.normal(mean, sd, 50), posterior


def cells_case():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 10, shape=50))[CELL], observed=np.zeros(200))

    def posterior(y, rng):
        grid = np.linspace(-45, 4, 1500)
        shared = -4 * np.exp(grid) - grid**2 / 200
        return {
            "b": [[from_grid(grid, total * grid + shared, rng) for total in np.bincount(CELL, y)]]
        }

    return model, lambda rng: rng.poisson(0.5, 200), posterior


CONFLICTS = {
    "N(10, 5) under N(0, 1)": lambda: normal_case(10, 5, 1),
    "N(170, 10) under N(0, 10)": lambda: normal_case(170, 10, 10),
    "50 Poisson cells of 4": cells_case,
}


def conflict_rates(name, sampler, runs):
    model, generate, posterior = CONFLICTS[name]()
    rng = np.random.default_rng(0)
    rows = []
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for _ in range(runs):
            y = generate(rng)
            options = {"copies": 499, "sampler": sampler, "random_seed": rng, **QUIET}
            result = pm_acss.check(model, y, idata=posterior(y, rng), **options)
            excused = "need not be the likelihood's fault" in str(result).splitlines()[0]
            rejected = result.pvalue <= 0.05
            rows.append([rejected, result.prior_conflict is not None, rejected and not excused])
    return np.mean(rows, axis=0)


def conflicts(given):
    cases = list(product(CONFLICTS, ("auto", "iid")))
    runs = 1 if given.quick else given.runs or 500
    table = Table("True likelihood", "Copies", "p ≤ 0.05", "Conflict reported", "Likelihood blamed")
    jobs = (delayed(conflict_rates)(*case, runs) for case in cases)
    for (name, sampler), rates in zip(cases, given.run(jobs), strict=True):
        table.add(name, "forward" if sampler == "iid" else "pinned", *rates)


def from_the_prior(name):
    """A model whose data are to be drawn from its prior. The true θ is then a posterior draw."""
    rng = np.random.default_rng(0)
    Z = np.column_stack([np.ones(50), rng.normal(size=(50, 2))])
    with pm.Model() as model:
        if name == "Poisson regression":
            pm.Poisson("y", pm.math.exp(Z @ pm.Normal("beta", 0, 0.5, shape=3)), observed=Z[:, 0])
        else:
            mu = pm.Normal("mu", 0, 10 if name == "Normal" else 0.1)
            pm.Normal("y", mu, pm.HalfNormal("sigma", 20), observed=Z[:, 0])

    def draw(rng):
        if name == "Poisson regression":
            beta = rng.normal(0, 0.5, 3)
            return rng.poisson(np.exp(Z @ beta)), {"beta": [beta]}
        mu = rng.normal(0, 10 if name == "Normal" else 0.1)
        sigma = abs(rng.normal(0, 20))
        return rng.normal(mu, sigma, 50), {"mu": [mu], "sigma": [sigma]}

    return model, draw


def report_rate(name, runs):
    """The report does not turn on the copies, so one forward copy is enough."""
    if name in CONFLICTS:
        model, generate, posterior = CONFLICTS[name]()

        def draw(rng):
            y = generate(rng)
            return y, posterior(y, rng)
    else:
        model, draw = from_the_prior(name)
    rng = np.random.default_rng(0)
    options = {"copies": 1, "sampler": "iid", "random_seed": rng, **QUIET}
    reported = []
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for _ in range(runs):
            y, idata = draw(rng)
            result = pm_acss.test(model, y, np.max, idata=idata, **options)
            reported.append(result.prior_conflict is not None)
    return np.mean(reported)


def reports(given):
    names = [*CONFLICTS, "Normal", "Normal, with a prior that outweighs the data"]
    names.append("Poisson regression")
    runs = 1 if given.quick else given.runs or 500
    table = Table("Model", "θ is drawn from the prior", "Conflict reported")
    jobs = (delayed(report_rate)(name, runs) for name in names)
    for name, rate in zip(names, given.run(jobs), strict=True):
        table.add(name, "no" if name in CONFLICTS else "yes", rate)


def regression(law, Z):
    with pm.Model() as model:
        eta = Z @ pm.Normal("beta", 0, 5, shape=Z.shape[1])
        zeros = np.zeros(len(Z))
        if law == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma", 5), observed=zeros)
        elif law == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=zeros)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=zeros)
    return model


def adjusted_rates(law, n, d, signal, runs):
    """T is the association with a covariate that is collinear with the model's own, at 0.97."""
    rng = np.random.default_rng(n + d)
    Z = rng.normal(size=(n, d))
    new = rng.normal(size=n)
    new -= Z @ np.linalg.lstsq(Z, new)[0]
    new /= np.linalg.norm(new)
    other = 0.97 * Z[:, 0] / np.sqrt(n) + 0.243 * new
    eta = Z @ np.full(d, 0.2) + signal * new

    def generate(rng):
        return rng.normal(eta) if law == "normal" else rng.binomial(1, special.expit(eta))

    options = {"copies": 199 if runs > 2 else 19, "vectorized": True, "random_seed": 1, **QUIET}
    methods = {"plain": "acss", "adjusted": {"adjust": True}}
    study = pm_acss.calibrate(
        regression(law, Z),
        lambda y: y @ other,
        generate=generate,
        runs=runs,
        methods=methods,
        **options,
    )
    return study.rejection_rate(0.05)


def adjusting(given):
    designs = [("normal", 20, 1, 2.3), ("normal", 100, 5, 2.3), ("logistic", 100, 5, 5.0)]
    runs = 1 if given.quick else given.runs or 500
    table = Table("Law", "n", "d", "Size", "Size, adjusted", "Power", "Power, adjusted")
    jobs = [
        delayed(adjusted_rates)(*design[:3], s, runs) for design in designs for s in (0, design[3])
    ]
    rates = list(given.run(jobs))
    for design, size, power in zip(designs, rates[::2], rates[1::2], strict=True):
        table.add(*design[:3], *size, *power)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (conflicts, reports, adjusting)}
    given = arguments(__doc__, *parts)
    given.run = Parallel(given.cores, return_as="generator")
    for name in given.only:
        parts[name](given)
