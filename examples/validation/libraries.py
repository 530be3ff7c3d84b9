"""`check` on models from other libraries, on true data and on data with a fault.

Each trial is kept in a file, so a study that was stopped goes on. Libraries that cannot share an
environment can share a folder: run this in each, and the last run prints every row.
"""

import json
import logging
import time
import warnings
from importlib import import_module
from importlib.util import find_spec

import pandas as pd

import pymc_acss as pm_acss
from examples.reporting import Table, arguments, folder
from examples.validation.library_forms import Trial, every_form

LEVEL = 0.05
DATA_SETS = 3


def measured(form, bad, seed, draws):
    """Times are the processor's, so that other work on the machine does not count."""
    for module in form.needs:
        import_module(module)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    trial = Trial(form.name, bad, seed, draws)
    with warnings.catch_warnings(action="ignore"):
        given = form.fit(trial)
        start = time.process_time()
        result = pm_acss.check(**given, cores=1, progressbar=False, random_seed=seed)
        seconds = time.process_time() - start
    return {
        "bad": bad,
        "p": result.pvalue,
        "cause": result.findings["cause"].get(0),
        "fit": trial.fit_seconds,
        "check": seconds,
        "text": str(result),
    }


def missing_modules(form):
    return [module for module in form.needs if find_spec(module) is None]


def trials(form, given):
    """A row for each trial, or None if some are left that need a missing library."""
    draws = 100 if given.quick else 1000
    rows = []
    for seed in range(1 if given.quick else DATA_SETS):
        for bad in (False, True):
            path = folder(given.out, f"libraries {form.key} {seed} {bad}.json")
            if not path.exists():
                if missing_modules(form):
                    return None
                path.write_text(json.dumps(measured(form, bad, seed, draws)))
            rows.append(json.loads(path.read_text()))
    return pd.DataFrame(rows)


def main():
    forms = {form.key: form for form in every_form()}
    given = arguments(__doc__, *forms)
    table = Table("Model", "Fault", "True, rejected", "Found", "First finding", "Time, of the fit")
    skipped = []
    for form in map(forms.get, given.only):
        own = trials(form, given)
        if own is None:
            skipped.append(form)
            continue
        rejected = (own["p"] <= LEVEL).groupby(own["bad"])
        counts = [f"{group.sum()} of {len(group)}" for _, group in rejected]
        causes = own.loc[own["bad"], "cause"].dropna().unique()
        ratio = (own["check"] / own["fit"]).median()
        table.add(form.name, form.fault, *counts, ", ".join(causes), f"{ratio:.2f}")
    for form in skipped:
        print(f"Skipped: {form.name} needs {', '.join(missing_modules(form))}.")


if __name__ == "__main__":
    main()
