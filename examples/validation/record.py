"""Seeded results for many models, to show that a change to the code moves none of them.

The first run writes them to the folder. Later runs compare with what it wrote.
"""

import argparse
import logging
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_acss as pm_acss
from examples.validation import faults
from examples.validation.gallery_models import GALLERY
from tests import irregular, layered
from tests.families import FAMILIES

OPTIONS = {"copies": 99, "cores": 1, "progressbar": False, "random_seed": 1}
ROUNDING = 1e-6


def of_check(result):
    numbers = {"p": result.pvalue, "table": result.table, "findings": result.findings}
    curves = [np.nan_to_num(view.curves).sum() for view in result._views]
    return numbers | {"text": str(result), "panels": np.array(curves)}


def of_test(result):
    return {"p": result.pvalue, "null": result.null_distribution, "text": str(result)}


def family(name, misfit, folder):
    chosen, rng = FAMILIES[name], np.random.default_rng(1)
    model = chosen.model(chosen.misfit(rng) if misfit else chosen.draw(rng))
    if misfit:
        return of_check(pm_acss.check(model, **OPTIONS))
    return of_test(pm_acss.test(model, None, chosen.T, **OPTIONS))


def gallery(name, bad, folder):
    model = GALLERY[name][0](np.random.default_rng([0, *name.encode()]), bad)
    path = folder / f"posterior {name} {bad}.nc"
    if not path.exists():
        sampling = {"tune": 300, "chains": 1, "progressbar": False, "random_seed": 0}
        pm.sample(200, model=model, **sampling).to_netcdf(path)
    return of_check(pm_acss.check(model, idata=path, **OPTIONS))


def planted(law, cause, folder):
    rng = np.random.default_rng(2)
    frame = faults.frame_of("tuned", rng)
    y = faults.response(law, "tuned", frame, [cause], rng, 2)
    model = faults.model_of(law, "tuned", frame, [cause])
    return of_check(pm_acss.check(model, y, covariates=frame, **OPTIONS))


def at_a_prior_draw(models, name, folder):
    model = models[name][0]()
    variables = [*model.free_RVs, *model.observed_RVs]
    drawn = pm.draw(variables, random_seed=3, mode="FAST_COMPILE")
    values = {rv.name: value for rv, value in zip(variables, drawn, strict=True)}
    draw = {rv.name: values[rv.name][None] for rv in model.free_RVs}
    if models is layered.MODELS:
        frame = {"site": layered.REGION[layered.GROUP], "time": layered.TIME[:, 0]}
        y = values["y"] + 4 * (layered.GROUP == 3)
        return of_check(pm_acss.check(model, y, idata=draw, covariates=frame, **OPTIONS))
    return of_test(pm_acss.test(model, None, models[name][1], idata=draw, **OPTIONS))


def cases():
    found = {}
    for name in FAMILIES:
        found[f"family {name}, test"] = partial(family, name, False)
        found[f"family {name}, check"] = partial(family, name, True)
    for law, causes in faults.CAUSES.items():
        found |= {f"planted {law}, {cause}": partial(planted, law, cause) for cause in causes}
    for kind, models in (("layered", layered.MODELS), ("irregular", irregular.MODELS)):
        found |= {f"{kind} {name}": partial(at_a_prior_draw, models, name) for name in models}
    for name in GALLERY:
        found[f"gallery {name}, true"] = partial(gallery, name, False)
        found[f"gallery {name}, faulty"] = partial(gallery, name, True)
    return found


def outcome(case, folder):
    """A refusal is a result too."""
    try:
        return case(folder)
    except ValueError as error:
        return {"text": f"{type(error).__name__}: {error}"}


def differs(old, new):
    try:
        if isinstance(old, pd.DataFrame):
            pd.testing.assert_frame_equal(old, new, rtol=ROUNDING, atol=ROUNDING)
        elif isinstance(old, str):
            return old != new
        else:
            np.testing.assert_allclose(old, new, ROUNDING, ROUNDING)
    except (AssertionError, TypeError):
        return True
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("only", nargs="*", help="parts of the names of the cases to run")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    counts = {"recorded": 0, "the same": 0, "changed": 0}
    for name, case in cases().items():
        if given.only and not any(part in name for part in given.only):
            continue
        path, new = given.folder / f"{name}.pickle", outcome(case, given.folder)
        if not path.exists():
            path.write_bytes(pickle.dumps(new))
            counts["recorded"] += 1
            continue
        old = pickle.loads(path.read_bytes())
        changed = [part for part in old if differs(old[part], new.get(part))]
        counts["changed" if changed else "the same"] += 1
        if changed:
            print(f"{name}: {', '.join(changed)} changed\n{old['text']}\n{new['text']}\n")
    print(", ".join(f"{count} {what}" for what, count in counts.items()))
    sys.exit(counts["changed"] > 0)


if __name__ == "__main__":
    main()
