"""Size and power of the test from a posterior, at a fixed truth and with real posteriors."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
from joblib import Parallel, delayed

import pymc_acss as pm_acss
from examples import behrens_fisher, logistic_independence, multivariate_t, spatial_process
from examples.reporting import Table, arguments, folder
from examples.validation.irregular_examples import EXAMPLES
from examples.validation.posteriors import RATES, by_metropolis, from_grid, spatial_whiteners

COPIES = 199
QUIET = {"progressbar": False, "cores": 1}


def one_draw(point):
    return {name: [value] for name, value in point.items()}


def logistic_posterior(data, rng):
    def logp(beta):
        eta = beta @ data["Z"].T
        return eta @ data["x"] - np.logaddexp(0, eta).sum(axis=1) - (beta**2).sum(axis=1) / 200

    return one_draw({"beta": by_metropolis(logp, np.zeros(5), rng)})


def spatial_posterior(x, rng):
    whiteners = spatial_whiteners()
    volume = np.log(np.einsum("rii->ri", whiteners)).sum(axis=1)
    logp = volume - 0.5 * np.square(whiteners @ x).sum(axis=1)
    return one_draw({"rate": from_grid(RATES, logp - 0.5 * (RATES / 0.3) ** 2, rng)})


def t_posterior(x, rng):
    products = np.array([x[:, 0] ** 2, 2 * x[:, 0] * x[:, 1], x[:, 1] ** 2])

    def precision(factor):
        """From the log diagonal and the corner of a triangular factor."""
        a = np.exp(factor[..., 0])
        b = factor[..., 1]
        c = np.exp(factor[..., 2])
        return np.stack([a * a, a * b, b * b + c * c], axis=-1)

    def logp(factor):
        entries = precision(factor)
        logs = factor[:, [0, 2]]
        prior = -np.square(entries - [1, 0, 1]).sum(axis=1) / 200 + logs @ [3, 2]
        return prior + len(x) * logs.sum(axis=1) - 2 * np.log1p(entries @ products / 2).sum(axis=1)

    return one_draw({"precision": precision(by_metropolis(logp, np.zeros(3), rng))})


# The example, a signal with middling power, and its posterior. None runs PyMC's NUTS.
PAPER = {
    "logistic": (logistic_independence, 0.4, logistic_posterior),
    "behrens-fisher": (behrens_fisher, 0.6, None),
    "spatial": (spatial_process, 0.6, spatial_posterior),
    "t": (multivariate_t, 2.0, t_posterior),
}


def paper_rates(name, signal, runs, given):
    example, _, posterior = PAPER[name]
    study = pm_acss.calibrate(
        example.build(example.generate(np.random.default_rng(0), 0)),
        example.T,
        truth=example.TRUTH,
        generate=partial(example.generate, signal=signal),
        methods=("posterior", "oracle"),
        posterior=posterior,
        runs=runs,
        copies=COPIES if name != "spatial" else 99,
        vectorized=name != "spatial",
        random_seed=int(signal > 0),
        store=folder(given.out, "posterior", name, signal),
        **QUIET,
    )
    return study.rejection_rate(0.05).to_numpy()


def irregular_rates(name, signal, runs, given):
    example = EXAMPLES[name]()
    rng = np.random.default_rng(round(100 * signal))
    rejected = []
    model = example.model()
    copies = 299 if name == "mixture" else COPIES
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for _ in range(runs):
            x, oracle = example.data(rng, signal)
            options = {"idata": one_draw(example.posterior(x, rng)), "random_seed": rng, **QUIET}
            ours = pm_acss.test(model, x, example.T, copies=copies, vectorized=True, **options)
            theirs = (1 + np.sum(example.T(oracle(copies)) >= ours.statistic)) / (copies + 1)
            rejected.append([ours.pvalue <= 0.05, theirs <= 0.05])
    return np.mean(rejected, axis=0)


def figure_1(shift, sampler, runs):
    """The paper's Figure 1. The prior moves the posterior by `shift` standard errors."""
    rng = np.random.default_rng(shift)
    pvalues = []
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        for run in range(runs):
            if run % 50 == 0:  # new covariates cost a new reading of the model
                z = rng.normal(size=100)
                other = 0.97 * z + np.sqrt(1 - 0.97**2) * rng.normal(size=100)
                centre = shift * np.sqrt(1 + z @ z)
                with pm.Model() as model:
                    pm.Normal("x", pm.Normal("theta", centre) * z, 1, observed=z)
            x = rng.normal(size=100)
            draw = rng.normal((centre + x @ z) / (1 + z @ z), (1 + z @ z) ** -0.5, 1)
            options = {"idata": {"theta": draw}, "sampler": sampler, "random_seed": rng, **QUIET}
            T = partial(lambda x, y, z: (x @ y / (x @ z)) ** 2, y=other, z=z)
            pvalues.append(pm_acss.test(model, x, T, copies=499, vectorized=True, **options).pvalue)
    return [np.mean(np.array(pvalues) <= alpha) for alpha in (0.05, 0.2)]


def figure_1_at_scale(runs):
    """Figure 1 with enough rows for forward copies with no `idata`, and the default battery."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    other = 0.97 * z + np.sqrt(1 - 0.97**2) * rng.normal(size=2000)
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("theta") * z, 1, observed=z)
    options = {"copies": 59, "covariates": {"y": other}, "random_seed": rng, **QUIET}
    pvalues = []
    for _ in range(runs):
        result = pm_acss.check(model, rng.normal(size=2000), **options)
        pvalues.append(result.pvalue)
    return [np.mean(np.array(pvalues) <= alpha) for alpha in (0.05, 0.2)]


def main():
    given = arguments(__doc__, "figure-1", *PAPER, *EXAMPLES)
    run = Parallel(given.cores, return_as="generator")
    if "figure-1" in given.only:
        table = Table("Figure 1: the prior's pull", "At 0.05", "At 0.20")
        shifts = (0, 2)
        jobs = (delayed(figure_1)(shift, "auto", 3 if given.quick else 2000) for shift in shifts)
        for shift, rates in zip(shifts, run(jobs), strict=True):
            table.add(f"{shift} standard errors", *rates)
        table.add("0, with forward copies", *figure_1(0, "iid", 3 if given.quick else 1000))
        table.add("`check` with no `idata`", *figure_1_at_scale(3 if given.quick else 500))
    cases = [(paper_rates, name, s) for name, (_, signal, _) in PAPER.items() for s in (0, signal)]
    cases += [(irregular_rates, name, s) for name in EXAMPLES for s in (0, *EXAMPLES[name].signals)]
    cases = [case for case in cases if case[1] in given.only]
    size = 2 if given.quick else given.runs or 1000
    jobs = (delayed(f)(name, s, size if s == 0 else size // 2, given) for f, name, s in cases)
    table = Table("Example", "Signal", "With `idata`", "Oracle")
    for (_, name, signal), rates in zip(cases, run(jobs), strict=True):
        table.add(name, f"{signal:g}", *rates)


if __name__ == "__main__":
    main()
