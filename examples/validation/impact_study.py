"""Whether widened intervals cover, whether shifts are those of a refit, and what both cost.

Posteriors come from Gibbs samplers for normal models, and from independence chains for the others.
Only the findings matter here, so each check has few copies, drawn forward.
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy import signal, special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation import gibbs
from pymc_acss._causes.explain import explain
from pymc_acss._impact.assess import assess

CHECK = sys.modules[pm_acss.check.__module__]
QUIET = {"progressbar": False, "cores": 1}
DRAWS = 600
ROWS = 480
SLOPE = 0.3


def model_of(law, columns, y, groups=None):
    """With the priors that `gibbs` assumes."""
    with pm.Model() as model:
        eta = columns @ pm.Normal("beta", 0, gibbs.PRIOR_SD, shape=columns.shape[1])
        if groups is not None:
            tau = pm.math.sqrt(pm.InverseGamma("tau2", 1, 1))
            eta = eta + pm.Normal("u", 0, tau, shape=int(groups.max()) + 1)[groups]
        if law == "normal":
            pm.Normal("y", eta, pm.math.sqrt(pm.InverseGamma("sigma2", 1, 1)), observed=y)
        elif law == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def posterior_of(law, columns, y, rng, groups=None, draws=DRAWS):
    if groups is not None:
        return gibbs.random_intercepts(columns, groups, y, rng, draws)
    if law == "normal":
        return gibbs.normal(columns, y, rng, draws)
    return gibbs.canonical(law, columns, y, rng, draws)


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def series(rng, rho=0.7):
    return signal.lfilter([1], [1, -rho], rng.normal(size=ROWS + 50))[50:]


def always_explained(model, y, idata, rng, **options):
    """A check that looks for findings, and so has an impact, whether or not it rejects."""

    def regardless(evidence, conflict, pvalue):
        return explain(evidence, conflict, 0.0)

    with (
        mock.patch.object(CHECK, "explain", regardless),
        # Panels, and the guards against another model's posterior, would take most of the time.
        mock.patch.object(CHECK, "views_of", return_value=()),
        mock.patch("pymc_acss._guards.posterior.density_concerns", return_value=[]),
        mock.patch("pymc_acss._guards.posterior.refuse_draws_out_of_range"),
        warnings.catch_warnings(action="ignore"),
    ):
        return pm_acss.check(model, y, idata=idata, copies=39, random_seed=rng, **QUIET, **options)


class Case:
    """A regression on one covariate, with a fixed design. `noise(rng)` is added to its line."""

    def __init__(self, x, noise, law="normal", fitted=None, passed=None, target=("beta[1]", SLOPE)):
        self.columns = with_ones(x)
        self.noise = noise
        self.law = law
        self.fitted = fitted  # the groups that the model has effects for
        self.passed = passed  # the groups that are passed as a covariate
        self.label, self.truth = target

    def response(self, rng):
        eta = 1.5 + SLOPE * self.columns[:, 1] + self.noise(rng)
        return rng.poisson(np.exp(eta)) if self.law == "poisson" else eta

    def runs(self, count, seed):
        """A row for each: the mean, sd and robust sd, and whether the check rejected."""
        rng = np.random.default_rng(seed)
        model = model_of(self.law, self.columns, self.response(rng), self.fitted)
        options = {"var_names": self.label.partition("[")[0], "sampler": "iid"}
        if self.passed is not None:
            options["covariates"] = {"group": self.passed.astype(str)}
        rows = []
        for _ in range(count):
            y = self.response(rng)
            idata = posterior_of(self.law, self.columns, y, rng, self.fitted)
            result = always_explained(model, y, idata, rng, **options)
            figures = result.impact.loc[self.label, ["mean", "sd", "robust_sd"]]
            rows.append([*figures, result.pvalue <= 0.05])
        return np.array(rows, dtype=float)


def cases():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    forty = np.arange(ROWS) // 12
    twenty = np.arange(ROWS) // 24

    def shared(rng, groups, sd):
        return rng.normal(0, sd, groups.max() + 1)[groups]

    def in_groups(groups, sd):
        return lambda rng: shared(rng, groups, sd) + rng.normal(size=ROWS)

    def slopes(rng):
        return in_groups(forty, 0.7)(rng) + x * shared(rng, forty, 0.65)

    def schools_in_districts(rng):
        return in_groups(np.arange(ROWS) // 6, 0.5)(rng) + shared(rng, twenty, 0.8)

    def heavy(rng):
        return rng.standard_t(5, ROWS)

    return {
        "Overdispersed counts": Case(x, lambda r: np.log(r.gamma(2, 0.5, ROWS)), "poisson"),
        "Unequal variance": Case(x, lambda r: r.normal(0, np.exp(0.75 * x))),
        "Omitted groups": Case(shared(rng, forty, 1), in_groups(forty, 0.7), passed=forty),
        "Autocorrelation": Case(series(rng), series),
        "A missing random slope": Case(x, slopes, fitted=forty),
        "Heavy tails": Case(x, heavy),
        "True random intercepts": Case(x, in_groups(forty, 0.7), fitted=forty),
        "Heavy tails; the variance": Case(x, heavy, target=("sigma2", 5 / 3)),
        "One treated group of 20": Case(1.0 * (twenty == 0), in_groups(twenty, 0.7), passed=twenty),
        "Omitted groups of groups": Case(
            1.0 * (twenty % 2), schools_in_districts, fitted=np.arange(ROWS) // 6, passed=twenty
        ),
    }


def coverage(given, run, places=slice(None)):
    numbered = [(name, (case, seed)) for seed, (name, case) in enumerate(cases().items())]
    chosen = dict(numbered[:1] if given.quick else numbered[places])
    count = 2 if given.quick else given.runs or 200
    table = Table("Fault", "Rejects", "True ratio", "Estimated", "Covers", "Widened", "NaN")
    results = run(delayed(case.runs)(count, seed) for case, seed in chosen.values())
    for (name, (case, _)), rows in zip(chosen.items(), results, strict=True):
        mean, sd, robust, rejects = rows.T
        error = np.abs(mean - case.truth) / special.ndtri(0.975)
        ratios = (mean.std(ddof=1) / sd.mean(), np.nanmean(robust / sd))
        shares = (np.mean(error < sd), np.mean(error < robust))  # NaN does not cover
        figures = (f"{figure:.2f}" for figure in (rejects.mean(), *ratios, *shares))
        table.add(name, *figures, int(np.isnan(robust).sum()))


def response(law, eta, rng):
    if law == "normal":
        return rng.normal(eta)
    return rng.poisson(np.exp(eta)) if law == "poisson" else rng.binomial(1, special.expit(eta))


def lacking(rng):
    """Skewed covariates, so that each missing term moves the slope of the first."""
    x = rng.gamma(4, 0.5, ROWS) - 2
    z = 0.5 * x + rng.normal(size=ROWS)
    w = 0.6 * x + rng.normal(size=ROWS)
    terms = {
        "omitted covariate": w,
        "nonlinearity": -np.square(x - x.mean()),
        "interaction": -(x - x.mean()) * (z - z.mean()),
    }
    frame = {"x": x, "z": z, "w": w}
    return with_ones(x, z), frame, {name: term - term.mean() for name, term in terms.items()}


def shifted(law, cause, count, seed):
    """A row for each run in which only that cause moves the mean: the shift, and a refit's."""
    rng = np.random.default_rng(seed)
    columns, frame, terms = lacking(rng)
    wider = np.column_stack([columns, terms[cause]])
    eta = wider @ [0.5, SLOPE, 0.2, {"normal": 0.5, "poisson": 0.3, "logistic": 1.0}[law]]
    model = model_of(law, columns, response(law, eta, rng))
    rows = []
    for _ in range(count):
        y = response(law, eta, rng)
        idata = posterior_of(law, columns, y, rng, draws=2 * DRAWS)
        result = always_explained(model, y, idata, rng, covariates=frame, sampler="iid")
        if [name for name in result.findings["cause"] if name in terms] == [cause]:
            row = result.impact.loc["beta[1]"]
            refit = posterior_of(law, wider, y, rng, draws=2 * DRAWS)["beta"][:, 1].mean()
            rows.append([row["shift"] / row["sd"], (refit - row["mean"]) / row["sd"]])
    return np.reshape(rows, (-1, 2))


def shifts(given, run):
    causes = ("omitted covariate", "nonlinearity", "interaction")
    chosen = [(law, cause) for law in ("normal", "poisson", "logistic") for cause in causes]
    chosen = chosen[:1] if given.quick else chosen
    count = 1 if given.quick else given.runs or 20
    table = Table("Model", "Missing term", "Runs", "Shift", "Refit's", "Largest gap", "Near enough")
    results = run(delayed(shifted)(*case, count, seed) for seed, case in enumerate(chosen))
    for case, rows in zip(chosen, results, strict=True):
        ours, theirs = rows.T
        gaps = np.abs(ours - theirs)
        near = int(np.sum(gaps <= np.maximum(np.abs(theirs) / 4, 0.2)))
        figures = (f"{figure:.2f}" for figure in (ours.mean(), theirs.mean(), gaps.max(initial=0)))
        table.add(*case, len(rows), *figures, near)


def seconds(law, rows, size, has_posterior):
    """CPU time for a new model's check without its impact, and for that."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, rows))
    groups = np.arange(rows) // size if size else None
    effects = rng.normal(0, 0.7, rows)[groups] if size else 0
    y = response(law, 0.5 + SLOPE * x + 0.5 * w + effects, rng)
    idata = posterior_of(law, with_ones(x), y, rng, groups, 4000) if has_posterior else None
    marks = []

    def timed(*given):
        marks.append(time.process_time())
        impact = assess(*given)
        marks.append(time.process_time())
        assert impact.table.notna().all(axis=None)
        return impact

    model = model_of(law, with_ones(x), y, groups)
    start = time.process_time()
    with mock.patch.object(CHECK, "assess", timed), warnings.catch_warnings(action="ignore"):
        pm_acss.check(model, idata=idata, covariates={"w": w}, random_seed=1, **QUIET)
    own = marks[1] - marks[0]
    return time.process_time() - start - own, own


def cost(given, run):
    chosen = [
        ("normal", ROWS, 0, True),
        ("normal", ROWS, 0, False),
        ("logistic", ROWS, 0, True),
        ("poisson", ROWS, 0, False),
        ("normal", ROWS, 12, True),
        ("normal", ROWS, 12, False),
        ("normal", 10_000, 5, True),
        ("poisson", 20_000, 0, True),
    ]
    table = Table("Model", "Rows", "Groups", "`idata`", "Check (s)", "Impact (s)", "Added")
    for law, rows, size, has_posterior in chosen[:1] if given.quick else chosen:
        if not given.quick:
            seconds(law, ROWS, size, has_posterior)  # pays for imports and compilation
        rest, own = seconds(law, rows, size, has_posterior)
        groups = rows // size if size else ""
        figures = (f"{rest:.2f}", f"{own:.2f}", f"{own / rest:.0%}")
        table.add(law, f"{rows:,}", groups, "yes" if has_posterior else "no", *figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, shifts, cost)}
    given = arguments(__doc__, *parts)
    for name in given.only:
        parts[name](given, Parallel(given.cores, return_as="generator"))
