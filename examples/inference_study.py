"""The level and power of check(), the coverage of intervals, and the error of closed testing."""

import warnings

import numpy as np
import pymc as pm
import statsmodels.api as sm
from joblib import Parallel, delayed
from reporting import Table, arguments
from scipy import special, stats

import pymc_acss as pm_acss

N = 100
Z = np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=(N, 2))])
ETA = Z @ [0.8, 0.4, -0.3]
QUIET = {"progressbar": False, "cores": 1}


def regression(law, Z):
    with pm.Model() as model:
        eta, y = Z @ pm.Normal("beta", 0, 10, shape=Z.shape[1]), np.zeros(len(Z))
        if law == "normal":
            pm.Normal("y", eta, pm.HalfNormal("sigma", 2), observed=y)
        elif law == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=y)
    return model


def draw(law, eta, rng):
    if law == "normal":
        return rng.normal(eta)
    return rng.binomial(1, special.expit(eta)) if law == "logistic" else rng.poisson(np.exp(eta))


def repeat(trial, runs, *args):
    """`trial(*args)` returns a function of a generator; each of two processes builds it once."""

    def half(seeds):
        with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
            once = trial(*args)
            return [once(np.random.default_rng(seed)) for seed in seeds]

    first, second = Parallel(2)(delayed(half)(range(k, runs, 2)) for k in range(2))
    return first + second


def moving_average(rng):
    noise = rng.normal(size=N + 1)
    return ETA + noise[1:] + 0.4 * noise[:-1]


# The model's law, the data, and the statistics that name the cause.
MISFITS = {
    "overdispersion": (
        "poisson",
        lambda rng: rng.poisson(np.exp(ETA) * rng.gamma(4, 1 / 4, N)),
        ["overdispersion"],
    ),
    "zero inflation": (
        "poisson",
        lambda rng: rng.poisson(np.exp(0.7 + ETA)) * (rng.random(N) > 0.08),
        ["excess_zeros"],
    ),
    "quadratic term": (
        "normal",
        lambda rng: rng.normal(ETA + 0.3 * Z[:, 1] ** 2),
        ["curvature", "trend"],
    ),
    "heavy tails": ("normal", lambda rng: ETA + rng.standard_t(3, N), ["heavy_tails", "outliers"]),
    "autocorrelation": ("normal", moving_average, ["autocorrelation"]),
}


def posterior_predictive(law, y, count, rng):
    """Under flat priors: exact for the normal model, and by importance resampling for Poisson's."""
    if law == "normal":
        fit = sm.OLS(y, Z).fit()
        scale = np.sqrt(fit.ssr / rng.chisquare(fit.df_resid, (count, 1)))
        errors = rng.multivariate_normal(np.zeros(3), fit.normalized_cov_params, count)
        return rng.normal((fit.params + scale * errors) @ Z.T, scale)
    fit = sm.Poisson(y, Z).fit(disp=0)
    proposal = stats.multivariate_t(fit.params, fit.cov_params(), df=10)
    beta = proposal.rvs(4000, random_state=rng)
    eta = beta @ Z.T
    weights = special.softmax(eta @ y - np.exp(eta).sum(axis=1) - proposal.logpdf(beta))
    return rng.poisson(np.exp(eta[rng.choice(4000, count, p=weights)]))


def peers(model, law, y, names, rng):
    """The same battery on other copies, and the same rule to combine it. This uses internals."""
    from dataclasses import replace

    from pymc_acss._inference.baselines import bootstrap_copies
    from pymc_acss._inference.check import check_copies, named_statistics
    from pymc_acss._inference.options import read_options
    from pymc_acss._model.null import read_problem

    copies = bootstrap_copies(read_problem(model, y), read_options(rng, copies=199))
    predictive = replace(copies, x=posterior_predictive(law, y, 199, rng).astype(float))
    battery = named_statistics(names, False)
    return [check_copies(one, battery, "greater").pvalue for one in (copies, predictive)]


def check_trial(law, generate, with_peers):
    model = regression(law, Z)

    def once(rng):
        y = generate(rng)
        result = pm_acss.check(model, y, copies=199, random_seed=rng, **QUIET)
        tested = result.table[~result.table["fixed"]]
        others = peers(model, law, y, list(tested.index), rng) if with_peers else []
        return [result.pvalue, *others], set(tested.index[tested["adjusted_pvalue"] <= 0.05])

    return once


def level(runs):
    table = Table("Model", "check rejects at 0.05")
    for law in ("poisson", "logistic", "normal"):
        results = repeat(
            check_trial, runs or 500, law, lambda rng, law=law: draw(law, ETA, rng), False
        )
        table.add(law, np.mean([p[0] <= 0.05 for p, _ in results]))


def power(runs):
    table = Table(
        "Misfit", "check", "Bootstrap", "Posterior predictive", "Cause flagged, if rejected"
    )
    for name, (law, generate, causes) in MISFITS.items():
        results = repeat(check_trial, runs or 100, law, generate, True)
        named = [bool(flagged.intersection(causes)) for p, flagged in results if p[0] <= 0.05]
        table.add(
            name, *(np.array([p for p, _ in results]) <= 0.05).mean(axis=0), np.mean(named or [0.0])
        )


def coverage_trial(name):
    if name == "logistic":
        model, parameter, truth = regression("logistic", Z[:50]), "beta[1]", 0.4
        generate = lambda rng: draw("logistic", ETA[:50], rng)  # noqa: E731
    else:
        group, parameter, truth = np.repeat([0, 1], 10), "difference", 1.0
        with pm.Model() as model:
            mean = pm.Normal("mu") + pm.Normal("difference") * group
            pm.Normal("y", mean, pm.HalfNormal("sd", 2, shape=2)[group], observed=np.zeros(20))
        generate = lambda rng: rng.normal(truth * group, 1 + group)  # noqa: E731

    def once(rng):
        found = pm_acss.confidence_interval(
            model, generate(rng), parameter, copies=119, random_seed=rng, **QUIET
        )
        return found.low <= truth <= found.high, found.high - found.low

    return once


def coverage(runs):
    table = Table("95% interval", "Coverage", "Median width")
    for name in ("Behrens-Fisher", "logistic"):
        covered, widths = np.transpose(repeat(coverage_trial, runs or 300, name))
        table.add(name, covered.mean(), np.median(widths))


def closed_trial():
    design = np.column_stack([Z, np.random.default_rng(1).normal(size=(N, 2)) + Z[:, 1:] / 2])
    model, hypotheses = regression("poisson", design), {f"beta[{i}]": 0.0 for i in range(1, 5)}

    def once(rng):
        y = draw("poisson", ETA, rng)
        result = pm_acss.closed_test(model, y, hypotheses, copies=79, random_seed=rng, **QUIET)
        rejected = result.table["rejected"].to_numpy()
        return rejected[2:].any(), rejected[:2].mean()

    return once


def closed(runs):
    table = Table("Closed testing", "Family-wise error", "False nulls rejected")
    table.add("two true nulls, two false", *np.mean(repeat(closed_trial, runs or 200), axis=0))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power, coverage, closed)}
    given = arguments(__doc__, *parts)
    for name in given.only:
        parts[name](2 if given.quick else None)
