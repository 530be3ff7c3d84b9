"""How often `check` names the planted fault, and what its level and power are."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation.faults import CAUSES, SETTINGS, frame_of, model_of, response

QUIET = {"copies": 99, "progressbar": False, "cores": 1}
PAIRS = [
    ("normal", "nonlinearity", "outliers"),
    ("normal", "omitted covariate", "unequal variance"),
    ("normal", "autocorrelation", "skewness"),
    ("Poisson", "overdispersion", "omitted covariate"),
    ("Poisson", "zero inflation", "nonlinearity"),
    ("negative binomial", "zero inflation", "omitted groups"),
    ("logistic", "interaction", "omitted groups"),
]


def findings(law, setting, causes, runs, strength, seed):
    """The causes found in each run."""
    rng = np.random.default_rng(seed)
    found = []
    frame = frame_of(setting, rng, has_map=True)
    model = model_of(law, setting, frame, causes)
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for _ in range(runs):
            y = response(law, setting, frame, causes, rng, strength)
            result = pm_acss.check(model, y, covariates=frame, random_seed=rng, **QUIET)
            found.append(list(result.findings["cause"]))
    return found


def confusion(given, run):
    cases = [
        (law, setting, cause, strength)
        for setting in SETTINGS
        for law, causes in CAUSES.items()
        for cause in causes
        for strength in (1.15, 2)
    ]
    runs = given.runs or 10
    if given.quick:
        cases = cases[:1]
        runs = 2
    jobs = (delayed(findings)(law, s, [c], runs, k, i) for i, (law, s, c, k) in enumerate(cases))
    rows = [
        (*case, found[0] if found else None)
        for case, results in zip(cases, run(jobs), strict=True)
        for found in results
    ]
    trials = pd.DataFrame(rows, columns=["law", "setting", "cause", "strength", "first"])
    trials.to_csv(given.out / "confusion.csv", index=False)
    trials["rejected"] = trials["first"].notna()
    trials["right"] = trials["first"] == trials["cause"]
    cell = trials.groupby(["law", "setting", "cause", "strength"])["rejected"].transform("mean")
    print(
        f"\n{(cell < 0.8).sum() // runs} of {len(cases)} cases have power below 0.8, and are left "
        "out"
    )
    trials = trials[trials["rejected"] & (cell >= 0.8)]
    table = Table("Planted", "Rejections", "Right, tuned", "Right, other settings", "Taken for")
    for cause, own in [*trials.groupby("cause"), ("All", trials)]:
        tuned = own["setting"] == "tuned"
        wrong = Counter(own["first"][~own["right"]])
        others = ", ".join(f"{k} {v}" for k, v in wrong.most_common()) if cause != "All" else ""
        table.add(cause, len(own), own["right"][tuned].mean(), own["right"][~tuned].mean(), others)
    print(trials.groupby("law")["right"].mean().round(3).to_dict())


def pairs(given, run):
    cases = PAIRS
    runs = given.runs or 20
    if given.quick:
        cases = PAIRS[:1]
        runs = 2
    jobs = (
        delayed(findings)(law, setting, causes, runs, 1.5, 1000 + i)
        for i, (law, *causes) in enumerate(cases)
        for setting in ("few rows", "small counts")
    )
    table = Table("Model", "Two faults", "The first is one", "Both are named")
    results = run(jobs)
    for law, *causes in cases:
        found = [one for one in next(results) + next(results) if one]
        shares = [
            np.mean([f[0] in causes for f in found]),
            np.mean([set(causes) <= set(f) for f in found]),
        ]
        table.add(law, " and ".join(causes), *shares)


def rejections(law, causes, strength, runs, seed):
    """By the default battery, and with 20 more columns."""
    rng = np.random.default_rng(seed)
    rejected = []
    frame = frame_of("tuned", rng, irrelevant=18).iloc[:100]
    model = model_of(law, "tuned", frame)
    variants = {}, {"covariates": frame}
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for run in range(runs):
            y = response(law, "tuned", frame, causes, rng, strength)
            options = {**QUIET, "random_seed": run}
            options["copies"] = 199 if causes else 59
            rejected.append(
                [pm_acss.check(model, y, **options, **v).pvalue <= 0.05 for v in variants]
            )
    return np.mean(rejected, axis=0)


def level(given, run):
    runs = 2 if given.quick else given.runs or 300
    laws = ["normal"] if given.quick else list(CAUSES)
    table = Table("True model", "`check`", "With 20 irrelevant columns")
    jobs = (delayed(rejections)(law, [], 0, runs, 7) for law in laws)
    for law, rates in zip(laws, run(jobs), strict=True):
        table.add(law, *rates)


def hurdle(eta, rng):
    y = rng.lognormal(eta) * (rng.random(len(eta)) < 0.7)
    return y, lambda mu: pm.HurdleLogNormal("y", pm.Beta("psi", 1, 1), mu, 1, observed=y)


def inflated(eta, rng):
    y = rng.poisson(np.exp(1 + eta)) * (rng.random(len(eta)) < 0.7)
    return y, lambda mu: pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), np.exp(mu), observed=y)


def ordinal(eta, rng):
    y = np.digitize(eta + rng.logistic(size=len(eta)), [0, 1.5])

    def write(mu):
        cuts = pm.math.stack([0, pm.HalfNormal("gap", 3)])
        pm.OrderedLogistic("y", mu, cuts, compute_p=False, observed=y)

    return y, write


def special_rejections(law, runs):
    """By `check`, and by each statistic that only such a law has."""
    rng = np.random.default_rng(9)
    columns = np.column_stack([np.ones(150), rng.normal(size=(150, 2))])
    eta = columns @ [0.5, 0.5, -0.3]
    with pm.Model() as model:
        law(eta, rng)[1](columns @ pm.Normal("beta", 0, 5, shape=3))
    rows = []
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for run in range(runs):
            options = {**QUIET, "copies": 59, "random_seed": run}
            result = pm_acss.check(model, law(eta, rng)[0], **options)
            own = result.table["pvalue"].filter(regex="_part|proportional_odds")
            rows.append({"check": result.pvalue, **own})
    return (pd.DataFrame(rows) <= 0.05).mean()


def special(given, run):
    laws = {"hurdle lognormal": hurdle, "zero-inflated Poisson": inflated, "ordinal": ordinal}
    runs = 1 if given.quick else given.runs or 200
    table = Table("True model", "`check`", "Its own statistics")
    jobs = (delayed(special_rejections)(law, runs) for law in laws.values())
    for name, rates in zip(laws, run(jobs), strict=True):
        own = ", ".join(f"`{label}` {rate:.3f}" for label, rate in rates.iloc[1:].items())
        table.add(name, rates["check"], own)


def power(given, run):
    cases = [
        ("Poisson", "overdispersion"),
        ("normal", "skewness"),
        ("normal", "nonlinearity"),
        ("logistic", "autocorrelation"),
    ]
    runs = given.runs or 150
    if given.quick:
        cases = cases[:1]
        runs = 2
    table = Table("Model", "Fault", "`check`", "With 20 irrelevant columns")
    jobs = (delayed(rejections)(law, [cause], 0.65, runs, 8) for law, cause in cases)
    for case, rates in zip(cases, run(jobs), strict=True):
        table.add(*case, *rates)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (confusion, pairs, level, special, power)}
    given = arguments(__doc__, *parts)
    for name in given.only:
        parts[name](given, Parallel(given.cores, return_as="generator"))
