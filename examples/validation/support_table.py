"""The level of the default test in each model family, and its verdict on a gross misfit."""

import sys
import warnings

import numpy as np

import pymc_acss as pm_acss
from examples.reporting import Table, arguments, folder, standard_error

# The suite checks the same families.
from tests.families import FAMILIES

# An exact permutation test rejects 0.145 of this family's first 200 data sets, so they say little.
MORE_RUNS = {"Dirichlet": 800}


def main():
    given = arguments(__doc__, *FAMILIES)
    failed = []
    table = Table("Family", "Kernel", "Rejects at 0.10", "Mean p", "No SSOSP", "Misfit p")
    for name in given.only[:2] if given.quick else given.only:
        family = FAMILIES[name]
        rng = np.random.default_rng(1)
        runs = 5 if given.quick else MORE_RUNS.get(name, 200)
        model = family.model(family.draw(rng))
        options = {"progressbar": False, "random_seed": 1}
        with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
            misfit = pm_acss.test(model, family.misfit(rng), family.T, copies=99, **options)
        study = pm_acss.calibrate(
            model,
            family.T,
            generate=family.draw,
            runs=runs,
            copies=19,
            store=folder(given.out, "families", name),
            **{**options, "random_seed": list(FAMILIES).index(name)},
        )
        rate = study.rejection_rate(0.10)["acss"]
        mean = study.pvalues["acss"].mean()
        table.add(
            name,
            misfit.diagnostics.step,
            rate,
            mean,
            study.no_ssosp,
            f"{misfit.pvalue:.2f}",
        )
        # With 19 copies, a uniform p-value has mean 0.525.
        valid = rate <= 0.11 + 2.5 * standard_error(0.10, runs)
        if not valid or abs(mean - 0.525) > 3 * 0.29 / np.sqrt(runs) or misfit.pvalue > 0.05:
            failed.append(name)
    if failed and not given.quick:
        sys.exit(f"Outside the tolerance: {', '.join(failed)}")


if __name__ == "__main__":
    main()
