"""On data from a model's prior, `check` must give uniform p-values, whichever library built it.

PyMC draws θ and the data from the library's own model. That θ is an exact draw from the posterior
of those data, so nothing is fitted. P-values are kept in a file, so a stopped study goes on.
"""

import json
import warnings
from importlib.util import find_spec

import numpy as np
import pymc as pm
from scipy import stats

import pymc_acss as pm_acss
from examples.reporting import Table, arguments, folder
from examples.validation.library_forms import dims, marketing
from pymc_acss._adapters import adapt

RUNS = 200
COPIES = 39
BINS = 10


def with_dims(rng):
    x = rng.normal(size=(dims.SITES, dims.DAYS))
    return dims.sites_by_days(x, rng.normal(size=x.shape))


def media_mix(rng):
    frame = marketing.weekly_sales(rng)
    mmm = marketing.media_mix()
    mmm.build_model(frame.drop(columns="sales"), frame["sales"])
    return mmm


def purchases(rng):
    from pymc_marketing.clv import BetaGeoModel

    model = BetaGeoModel()
    model.build_model(marketing.purchases(rng, customers=100))
    return model


MODELS = {
    "dims": ("`pymc.dims`, transposed, with group effects", with_dims, "pymc"),
    "media-mix": ("A media mix model", media_mix, marketing.NEEDS),
    "purchases": ("A purchase model, `BetaGeoModel`", purchases, marketing.NEEDS),
}


def from_the_prior(model, runs):
    """For each run, one draw of the free variables and the data that it gave."""
    names = [rv.name for rv in model.basic_RVs]
    draw = pm.compile([], model.basic_RVs, random_seed=1, mode="FAST_COMPILE")
    for _ in range(runs):
        values = dict(zip(names, draw(), strict=True))
        data = {rv.name: values.pop(rv.name) for rv in model.observed_RVs}
        yield {name: [value] for name, value in values.items()}, data


def pvalues(build, runs, path):
    found = json.loads(path.read_text()) if path.exists() else []
    if len(found) >= runs:
        return np.array(found[:runs])
    given = build(np.random.default_rng(0))
    adapter = adapt(given)  # so that the model is lowered and read once
    options = {"copies": COPIES, "cores": 1, "progressbar": False}
    for run, (draw, data) in enumerate(from_the_prior(getattr(given, "model", given), runs)):
        if run >= len(found):
            with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
                result = pm_acss.check(adapter, data, idata=draw, random_seed=run, **options)
            found.append(result.pvalue)
            path.write_text(json.dumps(found))
    return np.array(found)


def main():
    given = arguments(__doc__, *MODELS)
    runs = 3 if given.quick else given.runs or RUNS
    table = Table("Model", "At 0.05", "At 0.20", "Mean p", "Uniformity")
    for key in given.only:
        name, build, needs = MODELS[key]
        if find_spec(needs) is None:
            print(f"Skipped: {name} needs {needs}.")
            continue
        found = pvalues(build, runs, folder(given.out, f"library levels {key}.json"))
        counts = np.histogram(found - 0.5 / (COPIES + 1), BINS, (0, 1))[0]
        uniformity = f"{stats.chisquare(counts).pvalue:.2g}"
        table.add(name, np.mean(found <= 0.05), np.mean(found <= 0.2), found.mean(), uniformity)


if __name__ == "__main__":
    main()
