"""The level of the test in hierarchical models, and of the fallback on a weak penalty."""

import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy import special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments

GROUPS = 20
TRIALS = 12
LIMIT = 0.14
# The prior's scale for tau, which is also its starting value. On a log scale, 30 times 1 would
# give counts past what a float holds.
START = {"normal": 1.0, "Poisson": 0.1, "binomial": 0.2}
QUIET = {"copies": 19, "progressbar": False, "cores": 1}


def grouped_data(law, rows, multiple, rng):
    eta = np.repeat(rng.normal(1, multiple * START[law], GROUPS), rows)
    if law == "normal":
        return rng.normal(eta, max(1, multiple / 3))
    if law == "Poisson":
        return rng.poisson(np.exp(eta))
    return rng.binomial(TRIALS, special.expit(eta))


def grouped_model(law, centred, rows, y):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        tau = pm.HalfNormal("tau", START[law])
        if centred:
            effects = pm.Normal("effects", mu, tau, shape=GROUPS)
        else:
            effects = mu + tau * pm.Normal("offsets", shape=GROUPS)
        eta = effects[np.repeat(np.arange(GROUPS), rows)]
        if law == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma", 1), observed=y)
        elif law == "Poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Binomial("y", TRIALS, logit_p=eta, observed=y)
    return model


def hierarchical(law, centred, rows, multiple):
    generate = partial(grouped_data, law, rows, multiple)
    return partial(grouped_model, law, centred, rows), generate


CELL = np.arange(100) % 4
DOSE = np.linspace(-2, 2, 30)


def cells(prior, y):
    with pm.Model() as model:
        if prior == "normal":
            rate = pm.math.exp(pm.Normal("b", 0, 10, shape=4))
        else:
            rate = pm.Gamma("rate", 0.01, 0.01, shape=4)
        pm.Poisson("y", rate[CELL], observed=y)
    return model


def steep(y):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * DOSE, observed=y)
    return model


def negative_binomial(y):
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=pm.HalfNormal("mu", 9), alpha=pm.HalfNormal("a", 9), observed=y)
    return model


def rare_cell(rng):
    return rng.poisson(np.array([4, 2, 7, 0.01])[CELL])


FALLBACKS = {
    "A cell of zeros": (partial(cells, "normal"), rare_cell),
    "A cell of zeros, gamma prior": (partial(cells, "gamma"), rare_cell),
    "Separation": (steep, lambda rng: rng.binomial(1, special.expit(6 * DOSE))),
    "Negative binomial near Poisson": (
        negative_binomial,
        lambda rng: rng.negative_binomial(100, 100 / 104, 60),
    ),
}


def rates(build, generate, runs, seed):
    """Rejections at 0.10 by `check` and by a test; runs not tested, and runs with a warning."""
    rng = np.random.default_rng(seed)
    model = build(generate(rng))
    rows = []
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for _ in range(runs):
            result = pm_acss.check(model, generate(rng), random_seed=rng, **QUIET)
            spread = result.table["pvalue"].get("overdispersion", np.nan)
            warned = bool(result.warnings)
            rows.append([result.pvalue <= 0.1, spread <= 0.1, not result.tested, warned])
    return np.mean(rows, axis=0)


def main():
    given = arguments(__doc__, *START, "fallback")
    settings = product(START, (True, False), (2, 10), (0.1, 1, 30))
    cases = {
        (law, "centred" if centred else "non-centred", rows, f"{multiple:g}"): hierarchical(
            law, centred, rows, multiple
        )
        for law, centred, rows, multiple in settings
    }
    cases |= {("fallback", name, "", ""): case for name, case in FALLBACKS.items()}
    chosen = [(seed, key) for seed, key in enumerate(cases) if key[0] in given.only]
    runs = given.runs or 400
    if given.quick:
        runs = 3
        chosen = chosen[::20]
    jobs = (delayed(rates)(*cases[key], runs, seed) for seed, key in chosen)
    table = Table(
        "Law", "Form", "Rows", "Effects", "check", "overdispersion", "Not tested", "Warned"
    )
    worst = 0.0
    results = Parallel(given.cores, return_as="generator")(jobs)
    for (_, key), found in zip(chosen, results, strict=True):
        table.add(*key, *found)
        worst = max(worst, found[0])
    if worst > LIMIT and not given.quick:
        sys.exit(f"A rate of {worst:.3f} is above {LIMIT}")


if __name__ == "__main__":
    main()
