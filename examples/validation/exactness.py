"""Under the prior, the test from a posterior draw is exact: its p-values must be uniform."""

import sys
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from pymc_acss._copies import copies

COPIES = 39
FOUR_ERRORS = 2 * stats.norm.sf(4)


def models():
    from tests.irregular import MODELS

    return MODELS


def pvalues(name, runs, **options):
    build, T = models()[name]
    options |= {"copies": COPIES, "cores": 1, "progressbar": False, "random_seed": 2}
    study = pm_acss.calibrate(
        build(), T, truth="prior", methods=["posterior"], runs=runs, **options
    )
    return study.pvalues["posterior"].to_numpy()


def posterior_mean(y, rng):
    """For the moving support, under its Gamma(3, 1) prior."""
    top = y.max() * np.geomspace(1, 5, 2000)
    return {"top": [np.average(top, weights=top ** (3 - len(y)) * np.exp(-top))]}


class OnTheCopiesAlone:
    def __init__(self, scores):
        self.design = np.column_stack([np.ones(len(scores)), scores, scores**2])

    def __call__(self, values):
        return values - self.design @ np.linalg.lstsq(self.design[1:], values[1:])[0], False


def fitted_on_the_copies(runs):
    with mock.patch.object(copies, "Regression", OnTheCopiesAlone):
        return pvalues("Quantile regression", runs)


def main():
    given = arguments(__doc__)
    runs = 3 if given.quick else given.runs or 1000
    names = list(models())[:1] if given.quick else list(models())
    jobs = {name: delayed(pvalues)(name, runs) for name in names}
    broken = {
        "Broken: the posterior mean": delayed(pvalues)(
            "Moving support", runs, posterior=posterior_mean
        ),
        "Broken: a regression on the copies alone": delayed(fitted_on_the_copies)(runs),
    }
    table = Table("Model", "At 0.05", "At 0.20", "Mean p", "Uniformity")
    failed = []
    results = Parallel(given.cores, return_as="generator")((jobs | broken).values())
    for name, found in zip(jobs | broken, results, strict=True):
        uniformity = stats.chisquare(np.histogram(found - 1e-9, np.linspace(0, 1, 21))[0]).pvalue
        table.add(
            name, np.mean(found <= 0.05), np.mean(found <= 0.2), found.mean(), f"{uniformity:.2g}"
        )
        # Under separation many copies are the data, and ties make p too large.
        valid = np.mean(found <= 0.2) < 0.2 + 3 * np.sqrt(0.16 / runs)
        passes = valid if name == "Separation" else uniformity > FOUR_ERRORS
        should_pass = name not in broken
        if passes != should_pass:
            failed.append(name)
    if failed and not given.quick:
        sys.exit(f"Not as expected: {', '.join(failed)}")


if __name__ == "__main__":
    main()
