"""How far the p-value of `check` moves with the seed, on one fit.

Data sets come from each true model. One is kept if a first seed gives it a p-value between 0.01
and 0.5, and other seeds then give the sd of Φ⁻¹(p). The table has the median over those kept.
The part "level" checks one fit of each of many true data sets.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy import special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation import gibbs
from examples.validation.mixed_models import Mixed
from examples.validation.posteriors import by_metropolis

ROWS = 150
FITS = 20
SEEDS = 6
DOUBTFUL = (0.01, 0.5)


class Fitted(NamedTuple):
    model: pm.Model
    draw: Callable  # from a generator to one draw from the posterior


def predictor(rng):
    columns = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    return columns, columns @ [0.7, 0.5, -0.3]


def last_of(draws):
    return {name: values[-1:] for name, values in draws.items()}


def normal(rng):
    columns, eta = predictor(rng)
    y = rng.normal(eta)
    with pm.Model() as model:
        mean = columns @ pm.Normal("beta", 0, gibbs.PRIOR_SD, shape=3)
        pm.Normal("y", mean, pm.InverseGamma("sigma2", 1, 1) ** 0.5, observed=y)
    return Fitted(model, lambda rng: last_of(gibbs.normal(columns, y, rng, 1)))


def poisson(rng):
    columns, eta = predictor(rng)
    y = rng.poisson(np.exp(eta))
    with pm.Model() as model:
        rate = pm.math.exp(columns @ pm.Normal("beta", 0, gibbs.PRIOR_SD, shape=3))
        pm.Poisson("y", rate, observed=y)
    return Fitted(model, lambda rng: last_of(gibbs.canonical("poisson", columns, y, rng, 50)))


def logistic(rng):
    columns, eta = predictor(rng)
    y = rng.binomial(1, special.expit(eta))
    with pm.Model() as model:
        logit = columns @ pm.Normal("beta", 0, gibbs.PRIOR_SD, shape=3)
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return Fitted(model, lambda rng: last_of(gibbs.canonical("logistic", columns, y, rng, 50)))


def mixed(rng):
    case = Mixed("Poisson", groups=38)
    y = case.data(rng)
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=case.groups)
        pm.Poisson("y", pm.math.exp(pm.Normal("mu", 0, 5) + effects[case.group]), observed=y)
    return Fitted(model, lambda rng: case.draw(y, rng))


def survival(rng, has_one_end):
    """Three rows in ten are censored: at the end of the study, or each at a time of its own."""
    columns, eta = predictor(rng)
    lifetime = np.exp(eta) * rng.weibull(1.5, ROWS)
    end = 2.3 if has_one_end else rng.exponential(5.5, ROWS)
    time = np.minimum(lifetime, end)
    event = lifetime < end
    with pm.Model() as model:
        scale = pm.math.exp(columns @ pm.Normal("beta", 0, 5, shape=3))
        law = pm.Weibull.dist(pm.LogNormal("shape"), scale)
        upper = end if has_one_end else np.where(event, np.inf, time)
        pm.Censored("y", law, lower=None, upper=upper, observed=time)

    def logp(points):
        log_shape = points[:, 3]
        log_hazard = np.exp(log_shape)[:, None] * (np.log(time) - points[:, :3] @ columns.T)
        rows = event * (log_shape[:, None] + log_hazard) - np.exp(log_hazard)
        return rows.sum(axis=1) - np.square(points / [5, 5, 5, 1]).sum(axis=1) / 2

    def draw(rng):
        point = by_metropolis(logp, np.zeros(4), rng, 50)
        return {"beta": [point[:3]], "shape": [np.exp(point[3])]}

    return Fitted(model, draw)


CASES = {
    "normal": normal,
    "Poisson": poisson,
    "logistic": logistic,
    "mixed": mixed,
    "one-end": lambda rng: survival(rng, has_one_end=True),
    "own-ends": lambda rng: survival(rng, has_one_end=False),
}


def pvalue(fitted, seed, has_idata, copies=999):
    idata = fitted.draw(np.random.default_rng(seed)) if has_idata else None
    with warnings.catch_warnings(action="ignore"):
        options = {"random_seed": seed, "progressbar": False, "cores": 1, "copies": copies}
        return pm_acss.check(fitted.model, idata=idata, **options).pvalue


def noise(name, has_idata, fits, seeds):
    """The median sd, or a word if the model is refused on this route."""
    rng = np.random.default_rng([*name.encode()])
    spreads = []
    while len(spreads) < fits:
        fitted = CASES[name](rng)
        first, *others = rng.integers(2**31, size=1 + seeds).tolist()
        try:
            is_doubtful = DOUBTFUL[0] <= pvalue(fitted, first, has_idata) <= DOUBTFUL[1]
        except pm_acss.UnsupportedModelError:
            return "refused"
        if is_doubtful:
            pvalues = np.array([pvalue(fitted, seed, has_idata) for seed in others])
            spreads.append(special.ndtri(pvalues.clip(max=0.999)).std(ddof=1))
    return f"{np.median(spreads):.2f}"


def level(name, runs):
    rng = np.random.default_rng([1, *name.encode()])
    pvalues = np.array([pvalue(CASES[name](rng), seed, True, 59) for seed in range(runs)])
    return np.mean(pvalues <= 0.05), np.mean(pvalues <= 0.2), pvalues.mean()


def main():
    given = arguments(__doc__, *CASES, "level")
    run = Parallel(given.cores, return_as="generator")
    names = [name for name in given.only if name in CASES][: 1 if given.quick else None]
    if names:
        size = (1, 2) if given.quick else (given.runs or FITS, SEEDS)
        found = run(delayed(noise)(name, route, *size) for name in names for route in (True, False))
        table = Table("Model", "With `idata`", "Without")
        for name, with_idata in zip(names, found, strict=True):
            table.add(name, with_idata, next(found))
    if "level" in given.only and not given.quick:
        table = Table("Model", "At 0.05", "At 0.20", "Mean p")
        jobs = (delayed(level)(name, given.runs or 200) for name in CASES)
        for name, rates in zip(CASES, run(jobs), strict=True):
            table.add(name, *rates)


if __name__ == "__main__":
    main()
