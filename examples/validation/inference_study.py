"""The level and power of check(), intervals and comparisons, and the error of closed testing."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special, stats

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from pymc_acss._copies.options import read_options

# Internals, so that the peers get the same battery and the same rule to combine it.
from pymc_acss._inference.baselines import bootstrap_copies
from pymc_acss._inference.ranking import rank
from pymc_acss._model.reading import read_for_estimate
from pymc_acss.stats._battery import Choice

N = 100
Z = np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=(N, 2))])
ETA = Z @ [0.8, 0.4, -0.3]
QUIET = {"progressbar": False, "cores": 1}
CHECK_COPIES = 499
QUICK_RUNS = 2
NAMELESS = ["interaction", "column_spread"]  # the peers cannot be given these by name
STATSMODELS = {"poisson": sm.Poisson, "logistic": sm.Logit, "normal": sm.OLS}


def regression(law, Z):
    with pm.Model() as model:
        eta = Z @ pm.Normal("beta", 0, 10, shape=Z.shape[1])
        y = np.zeros(len(Z))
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


def fit(law, y, Z):
    return STATSMODELS[law](y, Z).fit(disp=0)


def repeat(trial, runs, *args):
    """`trial(*args)` returns a function of a generator; each half of the runs builds it once."""

    def half(seeds):
        with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
            once = trial(*args)
            return [once(np.random.default_rng(seed)) for seed in seeds]

    processes = 1 if runs == QUICK_RUNS else 2  # they take longer to start than a quick run does
    halves = Parallel(processes)(delayed(half)(range(k, runs, 2)) for k in range(2))
    return [halves[seed % 2][seed // 2] for seed in range(runs)]


def overdispersed(variance, rng):
    return rng.poisson(np.exp(ETA) * rng.gamma(1 / variance, variance, N))


def zero_inflated(share, rng):
    return rng.poisson(np.exp(0.7 + ETA)) * (rng.random(N) > share)


def quadratic(coefficient, rng):
    return rng.normal(ETA + coefficient * Z[:, 1] ** 2)


def heavy_tailed(degrees, rng):
    return ETA + rng.standard_t(degrees, N)


def moving_average(coefficient, rng):
    noise = rng.normal(size=N + 1)
    return ETA + noise[1:] + coefficient * noise[:-1]


# The model's law, the data, and a mild and a strong setting.
MISFITS = {
    "overdispersion, gamma variance": ("poisson", overdispersed, (0.25, 0.5)),
    "zero inflation, share": ("poisson", zero_inflated, (0.08, 0.16)),
    "quadratic term": ("normal", quadratic, (0.3, 0.6)),
    "heavy tails, t with ν": ("normal", heavy_tailed, (3, 2)),
    "autocorrelation, MA(1)": ("normal", moving_average, (0.4, 0.8)),
}


def posterior_predictive(law, y, count, rng):
    """Under flat priors: exact for the normal model, and by importance resampling for the rest."""
    fitted = fit(law, y, Z)
    if law == "normal":
        scale = np.sqrt(fitted.ssr / rng.chisquare(fitted.df_resid, (count, 1)))
        errors = rng.multivariate_normal(np.zeros(3), fitted.normalized_cov_params, count)
        return rng.normal((fitted.params + scale * errors) @ Z.T, scale)
    proposal = stats.multivariate_t(fitted.params, fitted.cov_params(), df=10)
    beta = proposal.rvs(4000, random_state=rng)
    eta = beta @ Z.T
    cumulant = np.exp(eta) if law == "poisson" else np.logaddexp(0, eta)
    weights = special.softmax(eta @ y - cumulant.sum(axis=1) - proposal.logpdf(beta))
    return draw(law, eta[rng.choice(4000, count, p=weights)], rng)


def peers(model, law, y, names, rng):
    copies = bootstrap_copies(read_for_estimate(model, y), read_options(rng, copies=CHECK_COPIES))
    predictive = replace(copies, x=posterior_predictive(law, y, CHECK_COPIES, rng).astype(float))
    battery = Choice.read(names, (), False).given
    return [rank(one, battery, "greater").pvalue for one in (copies, predictive)]


def check_trial(law, generate):
    model = regression(law, Z)

    def once(rng):
        y = generate(rng)
        options = {"copies": CHECK_COPIES, "exclude": NAMELESS, "random_seed": rng, **QUIET}
        result = pm_acss.check(model, y, **options)
        names = list(result.table.index[~result.table["fixed"]].drop("rounding", errors="ignore"))
        return np.array([result.pvalue, *peers(model, law, y, names, rng)]) <= 0.05

    return once


def level(runs):
    table = Table("True model", "check", "Bootstrap", "Posterior predictive")
    for law in STATSMODELS:
        results = repeat(check_trial, runs or 500, law, partial(draw, law, ETA))
        table.add(law, *np.mean(results, axis=0))


def power(runs):
    table = Table("Misfit", "check", "Bootstrap", "Posterior predictive")
    for name, (law, generate, settings) in MISFITS.items():
        for setting in settings[: 1 if runs else None]:
            results = repeat(check_trial, runs or 200, law, partial(generate, setting))
            table.add(f"{name} {setting}", *np.mean(results, axis=0))


def coverage_trial(name):
    if name == "logistic":
        model = regression("logistic", Z[:50])
        parameter = "beta[1]"
        truth = 0.4
        generate = partial(draw, "logistic", ETA[:50])
    else:
        group = np.repeat([0, 1], 10)
        parameter = "difference"
        truth = 1.0
        with pm.Model() as model:
            mean = pm.Normal("mu") + pm.Normal("difference") * group
            pm.Normal("y", mean, pm.HalfNormal("sd", 2, shape=2)[group], observed=np.zeros(20))

        def generate(rng):
            return rng.normal(truth * group, 1 + group)

    def once(rng):
        found = pm_acss.confidence_interval(
            model, generate(rng), parameter, copies=119, random_seed=rng, **QUIET
        )
        return found.low <= truth <= found.high, found.high - found.low

    return once


def coverage(runs):
    table = Table("95% interval", "Coverage", "Median width")
    for name in ("Behrens-Fisher", "logistic"):
        covered, widths = np.transpose(repeat(coverage_trial, runs or 1200, name))
        table.add(name, covered.mean(), np.median(widths))


def ideal_pvalues(x):
    """aCSS for equal means, with no noise and no chains. x has the shape (runs, 2 groups, n).

    Given the estimate (m, v), the group means lie on a line: m + t v₁ and m - t v₂. The density of
    t is that of the two sample variances, v - (t v)², times det H.
    """
    means = x.mean(axis=2)
    within = x.var(axis=2)
    v = within
    for _ in range(300):
        m = np.average(means, axis=1, weights=1 / v, keepdims=True)
        v = within + (means - m) ** 2
    precision = (1 / v).sum(axis=1)
    t = np.linspace(0, np.sqrt(np.minimum(1 / v.max(axis=1), precision / 4)), 1001)[1::2]
    variances = (1 - t**2 * v[:, 0]) * (1 - t**2 * v[:, 1])
    density = variances ** ((x.shape[2] - 3) / 2) * (precision - 4 * t**2)
    return np.average(t >= np.abs(means - m)[:, 0] / v[:, 0], axis=0, weights=density)


def ideal(runs):
    table = Table("Behrens-Fisher by quadrature", "Coverage")
    rng = np.random.default_rng(0)
    for n in (10, 20, 50):
        batches = (rng.normal(0, [[1], [2]], (1000, 2, n)) for _ in range(runs or 100))
        table.add(f"{n} + {n} points", np.mean([ideal_pvalues(x) > 0.05 for x in batches]))


def agreement_trial(law):
    design = np.column_stack([np.ones(400), np.random.default_rng(2).normal(size=(400, 2))])
    small = regression(law, design[:, :2])
    large = regression(law, design)

    def once(rng):
        y = draw(law, design @ [0.3, 0.5, 0.05], rng)
        theirs = fit(law, y, design)
        nested = fit(law, y, design[:, :2])
        ours = pm_acss.confidence_interval(large, y, "beta[1]", random_seed=rng, **QUIET)
        gaps = np.abs([ours.low, ours.high] - theirs.conf_int()[1]) / theirs.bse[1]
        ratio = 2 * (theirs.llf - nested.llf)
        compared = pm_acss.compare(small, large, y, random_seed=rng, **QUIET)
        return (
            *gaps,
            abs(compared.statistic - ratio),
            abs(compared.pvalue - stats.chi2.sf(ratio, 1)),
        )

    return once


def agreement(runs):
    table = Table("Mean / largest gap", "Ends, in standard errors", "Likelihood ratio", "p-value")
    for law in list(STATSMODELS)[: 1 if runs else None]:
        gaps = np.array(repeat(agreement_trial, runs or 10, law))
        columns = (gaps[:, :2], gaps[:, 2], gaps[:, 3])
        table.add(law, *(f"{gap.mean():.3f} / {gap.max():.3f}" for gap in columns))


def closed_trial():
    design = np.column_stack([Z, np.random.default_rng(1).normal(size=(N, 2)) + Z[:, 1:] / 2])
    model = regression("poisson", design)
    hypotheses = {f"beta[{i}]": 0.0 for i in range(1, 5)}

    def once(rng):
        y = draw("poisson", ETA, rng)
        result = pm_acss.closed_test(model, y, hypotheses, copies=79, random_seed=rng, **QUIET)
        rejected = result.table["rejected"].to_numpy()
        return rejected[2:].any(), rejected[:2].mean()

    return once


def closed(runs):
    table = Table("Closed testing", "Family-wise error", "False nulls rejected")
    table.add("two true nulls, two false", *np.mean(repeat(closed_trial, runs or 500), axis=0))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power, coverage, ideal, agreement, closed)}
    given = arguments(__doc__, *parts)
    for name in given.only:
        parts[name](QUICK_RUNS if given.quick else None)
