"""`check` after `pm.sample`, on true data and on data with a fault, for models of many kinds."""

import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed

import pymc_acss as pm_acss
from examples.reporting import Table, arguments, folder
from examples.validation.gallery_models import GALLERY

QUIET = {"cores": 1, "progressbar": False}


def trial(name, bad, seed, draws):
    """Times are the processor's, so that other work on the machine does not count."""
    model = GALLERY[name][0](np.random.default_rng([seed, *name.encode()]), bad)
    start = time.process_time()
    idata = pm.sample(draws, tune=draws, chains=2, model=model, random_seed=seed, **QUIET)
    fitted = time.process_time()
    result = pm_acss.check(model, idata=idata, random_seed=seed, **QUIET)
    seconds = {"fit": fitted - start, "check": time.process_time() - fitted}
    return {"bad": bad, "p": result.pvalue, "cause": result.findings["cause"].get(0), **seconds}


def trials(name, given):
    """Kept in a file, so that a study that was stopped goes on."""
    path = folder(given.out, f"gallery {name}.csv")
    seeds = range(1 if given.quick else 3)
    if not path.exists():
        logging.getLogger("pymc").setLevel(logging.CRITICAL)
        with warnings.catch_warnings(action="ignore"):
            draws = 200 if given.quick else 1000
            rows = [trial(name, bad, seed, draws) for seed in seeds for bad in (False, True)]
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.read_csv(path).eval("rejected = p <= 0.05").eval("ratio = check / fit")


def main():
    given = arguments(__doc__)
    names = list(GALLERY)[: 1 if given.quick else None]
    everything = []
    jobs = Parallel(given.cores, return_as="generator")(delayed(trials)(n, given) for n in names)
    table = Table("Model", "Fault", "True, rejected", "Found", "First finding", "Time, of the fit")
    for name, own in zip(names, jobs, strict=True):
        counts = own.groupby("bad")["rejected"].sum()
        causes = own[own["bad"]]["cause"].dropna()
        ratio = f"{own['ratio'].median():.2f}"
        table.add(name, GALLERY[name][1], *counts, ", ".join(causes.unique()), ratio)
        everything.append(own)
    whole = pd.concat(everything)
    false, found = whole.groupby("bad")["rejected"].mean()
    print(f"\nTrue fits rejected: {false:.3f}. Faults found: {found:.3f}.")
    print(
        f"Time, of the fit: median {whole['ratio'].median():.2f}, most {whole['ratio'].max():.2f}"
    )
    if not given.quick and (false > 0.1 or found < 0.9):
        sys.exit("At most 0.1 of true fits should be rejected, and 0.9 of faults found")


if __name__ == "__main__":
    main()
