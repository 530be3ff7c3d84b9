"""`check` on models with latent variables: exactness, level, power and its cost for the rows."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation.mixed_models import HAS_LOO_PIT, Mixed, Walk, peers

QUIET = {"progressbar": False, "cores": 1}
FAULTS = {
    "skewed effects": "z: skewness",
    "an outlying group": "z: outliers",
    "an omitted covariate": "omitted(w)",
}


def quietly(function):
    def call(*args):
        with warnings.catch_warnings(action="ignore"):
            return function(*args)

    return delayed(call)


def layered():
    from tests import layered

    return layered


def exactness(given):
    names = list(layered().MODELS)[: 1 if given.quick else None]
    runs = given.runs or 100
    job = quietly(lambda name: layered().from_the_prior(name, 3 if given.quick else runs, 5))
    table = Table("Structure", "At 0.05", "At 0.20", "Mean p", "Uniformity")
    for name, p in zip(names, given.run(map(job, names)), strict=True):
        uniformity = stats.chisquare(np.histogram(p - 1e-9, np.linspace(0, 1, 11))[0]).pvalue
        table.add(name, np.mean(p <= 0.05), np.mean(p <= 0.2), p.mean(), f"{uniformity:.2g}")


def level_of(case, runs):
    model = case.model()
    rng = np.random.default_rng(1)
    rows = []
    for _ in range(runs):
        y = case.data(rng)
        options = {"idata": case.draw(y, rng), "copies": 99, "random_seed": rng, **QUIET}
        result = pm_acss.check(model, y, **options)
        rows.append([result.pvalue <= 0.05, result.prior_conflict is not None])
    return np.mean(rows, axis=0)


def level(given):
    settings = {
        "40 groups of 4": (40, 0.7),
        "8 groups": (8, 0.7),
        "τ = 0": (40, 0),
        "τ = 10": (40, 10),
    }
    if given.quick:  # the others run the same code
        settings = {"8 groups": settings["8 groups"]}
    cases = {
        f"{law}, {name}": Mixed(law, groups, tau)
        for law in ("normal", "Poisson")
        for name, (groups, tau) in settings.items()
    }
    cases |= {f"{law} walk": Walk(law) for law in ("binomial", "Poisson")}
    runs = 2 if given.quick else given.runs or 500
    table = Table("True model", "Rejects at 0.05", "Conflict reported")
    jobs = (quietly(level_of)(case, runs) for case in cases.values())
    for name, rates in zip(cases, given.run(jobs), strict=True):
        table.add(name, *rates)


def power_of(law, fault, runs):
    case = Mixed(law)
    rng = np.random.default_rng(2)
    rows = []
    model = case.model()
    w = case.covariate

    def of_modes(sample):
        return case.statistic(fault, sample.modes["z"])

    T = pm_acss.stats.statistic(of_modes)
    for _ in range(runs):
        y = case.data(rng, fault)
        options = {"idata": case.draw(y, rng), "copies": 199, "random_seed": rng, **QUIET}
        one = pm_acss.test(model, y, T, redraw=["z"], **options).pvalue
        whole = pm_acss.check(model, y, covariates={"w": w[case.group]}, **options)
        own = whole.table["pvalue"][FAULTS[fault]]
        oracle, *others = peers(case, fault, y, rng)
        rows.append([one, oracle, own, whole.pvalue, *others])
    return np.mean(np.array(rows) <= 0.05, axis=0)


def power(given):
    cases = [(law, fault) for law in ("normal", "Poisson") for fault in FAULTS]
    runs = given.runs or 200
    if given.quick:
        cases = cases[-1:]
        runs = 2
    methods = ["`test`", "Oracle", "Its row in `check`", "`check`"]
    methods += ["Posterior predictive", "Mixed predictive"]
    if HAS_LOO_PIT:
        methods.append("LOO-PIT")
    table = Table("Model", "Fault", *methods)
    jobs = (quietly(power_of)(*case, runs) for case in cases)
    for case, rates in zip(cases, given.run(jobs), strict=True):
        table.add(*case, *rates)


def cost_of(law, fault, runs):
    case = Mixed(law)
    rng = np.random.default_rng(3)
    rows = []
    model = case.model()
    for _ in range(runs):
        y = case.data(rng, fault)
        options = {"idata": case.draw(y, rng), "copies": 199, "random_seed": rng, **QUIET}
        rows.append([pm_acss.check(model, y, redraw=r, **options).pvalue for r in ([], None)])
    return np.mean(np.array(rows) <= 0.05, axis=0)


def cost(given):
    cases = [
        ("Poisson", "overdispersion"),
        ("Poisson", "excess zeros"),
        ("normal", "heavy tails"),
        ("normal", "a curve"),
    ]
    runs = given.runs or 150
    if given.quick:
        cases = cases[:1]
        runs = 2
    table = Table("Model", "Fault in the rows", "`redraw=[]`", "Both levels")
    jobs = (quietly(cost_of)(*case, runs) for case in cases)
    for case, rates in zip(cases, given.run(jobs), strict=True):
        table.add(*case, *rates)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exactness, level, power, cost)}
    given = arguments(__doc__, *parts)
    given.run = Parallel(given.cores, return_as="generator")
    for name in given.only:
        parts[name](given)
