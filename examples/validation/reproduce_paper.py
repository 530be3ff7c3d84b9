"""The four simulations of Barber and Janson (2022), and their Figure 1.

Finished runs are kept, so the script resumes where it was stopped.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_acss as pm_acss
from examples import behrens_fisher, logistic_independence, multivariate_t, spatial_process
from examples.reporting import Table, arguments, folder

# The example, its title, its signals, σ² and M.
SIMULATIONS = {
    "logistic": (logistic_independence, "Logistic", np.arange(11) / 10, 10, 500),
    "spatial": (spatial_process, "Spatial process", np.arange(6) / 5, 1, 100),
    "t": (multivariate_t, "Multivariate t", np.arange(5) * 2.0, 1, 100),
    "behrens-fisher": (behrens_fisher, "Behrens-Fisher", np.arange(11) / 10, 1, 500),
}
BRIEF_SIGNALS = {"logistic": 4, "spatial": 3, "t": 1, "behrens-fisher": 6}  # by their places
DEFAULT = "aCSS, default"
PAPER = "aCSS, paper's σ"


def simulate(name, given, table):
    example, title, signals, variance, copies = SIMULATIONS[name]
    methods = {DEFAULT: "acss", PAPER: {"sigma": np.sqrt(variance)}, "oracle": "oracle"}
    if hasattr(example, "score_test"):
        methods["score test"] = example.score_test
    model = example.build(example.generate(np.random.default_rng(0), 0))
    studies = {}
    for index, signal in enumerate(signals[[0, -1]] if given.quick else signals):
        study = pm_acss.calibrate(
            model,
            example.T,
            truth=example.TRUTH,
            generate=partial(example.generate, signal=signal),
            runs=3 if given.quick else 500,
            methods=methods,
            copies=19 if given.quick else copies,
            vectorized=example is not spatial_process,
            progressbar=False,
            random_seed=index,
            store=folder(given.out, "paper", name, signal),
        )
        studies[signal] = study
        rates = list(study.rejection_rate(0.05))
        if "score test" not in methods:
            rates.append("")
        table.add(title, f"{signal:g}", *rates, study.no_ssosp)
    ax = pm_acss.plot_power(studies)
    ax.set_title(title)
    ax.figure.savefig(given.out / f"power-{name}.png", dpi=100)


def brief(given):
    """The null and one signal of each simulation, for the default test and the oracle."""
    table = Table("Example", "Signal", DEFAULT, "Oracle")
    for name, (example, title, signals, _, copies) in SIMULATIONS.items():
        model = example.build(example.generate(np.random.default_rng(0), 0))
        for index in (0, BRIEF_SIGNALS[name]):
            study = pm_acss.calibrate(
                model,
                example.T,
                truth=example.TRUTH,
                generate=partial(example.generate, signal=signals[index]),
                runs=2 if given.quick else given.runs or 200,
                methods={DEFAULT: "acss", "oracle": "oracle"},
                copies=19 if given.quick else copies,
                vectorized=example is not spatial_process,
                progressbar=False,
                random_seed=index,
                store=folder(given.out, "paper", "brief", name, signals[index]),
            )
            table.add(title, f"{signals[index]:g}", *study.rejection_rate(0.05))


def correlated_covariates(rng):
    z = rng.normal(size=100)
    y = 0.97 * z + np.sqrt(1 - 0.97**2) * rng.normal(size=100)
    return {"x": rng.normal(size=100), "y": y, "z": z}


def association_ratio(data):
    return ((data["x"] * data["y"]).sum(axis=1) / (data["x"] * data["z"]).sum(axis=1)) ** 2


def figure_1(given):
    data = correlated_covariates(np.random.default_rng(0))
    with pm.Model() as model:
        pm.Data("y", data["y"])
        pm.Normal("x", pm.Normal("theta") * pm.Data("z", data["z"]), 1, observed=data["x"])
    study = pm_acss.calibrate(
        model,
        association_ratio,
        generate=correlated_covariates,
        runs=10 if given.quick else 2000,
        methods=("bootstrap", "css", "acss"),
        copies=500,
        vectorized=True,
        progressbar=False,
        random_seed=0,
        store=folder(given.out, "paper", "figure-1"),
    )
    table = Table("Figure 1", "Rejects at 0.05", "Rejects at 0.20")
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
    for ax, (method, pvalues) in zip(axes, study.pvalues.items(), strict=True):
        table.add(method, *(study.rejection_rate(alpha)[method] for alpha in (0.05, 0.20)))
        ax.hist(pvalues, np.linspace(0, 1, 21), density=True, color="#9db8d2")
        ax.axhline(1, color="0.3", linestyle=":")
        ax.set(title=method, xlabel="p-value")
    figure.savefig(given.out / "figure-1.png", dpi=100)


def main():
    given = arguments(__doc__, *SIMULATIONS, "figure-1", "brief")
    names = [name for name in given.only if name in SIMULATIONS]
    if names:
        table = Table("Example", "Signal", DEFAULT, PAPER, "Oracle", "Score test", "No SSOSP")
        for name in names:
            simulate(name, given, table)
    if "figure-1" in given.only:
        figure_1(given)
    if "brief" in given.only:
        brief(given)


if __name__ == "__main__":
    main()
