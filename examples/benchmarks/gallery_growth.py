"""The time and memory of `check` on each model of the gallery, at its size and at ten times that.

Only the small model is fitted. The larger one takes the top-level values of one of its draws, and
the rest of its variables and its data are drawn from the model, so that it passes.
"""

import logging
import time
import tracemalloc
import warnings

import numpy as np
import pymc as pm

import pymc_acss as pm_acss
from examples.reporting import Table, arguments
from examples.validation.gallery_models import GALLERY

QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
COPIES = 199


def built(name, size):
    return GALLERY[name][0](np.random.default_rng([0, *name.encode()]), False, size)


def last_draw(name):
    posterior = pm.sample(50, tune=300, chains=1, model=built(name, 1), **QUIET).posterior
    return {variable: posterior[variable].values[0, -1] for variable in posterior.data_vars}


def true_case(name, size, fitted):
    """The model, data and a draw. Gaps in the data stay as the gallery has them."""
    model = built(name, size)
    shapes = model.eval_rv_shapes()
    held = {
        rv.name: fitted[rv.name]
        for rv in model.free_RVs
        if shapes[rv.name] == fitted[rv.name].shape
    }
    fixed = pm.do(model, held)
    values = pm.draw(fixed.basic_RVs, random_seed=0, mode="FAST_COMPILE")
    drawn = held | {rv.name: value for rv, value in zip(fixed.basic_RVs, values, strict=True)}
    draw = {rv.name: [drawn[rv.name]] for rv in model.free_RVs}
    has_gaps = name in ("Weibull survival", "Missing covariate")
    data = None if has_gaps else {rv.name: drawn[rv.name] for rv in model.observed_RVs}
    return model, data, draw


def cost(model, data, draw):
    """Processor seconds, and the peak in MiB that `tracemalloc` sees in another call."""

    def check():
        pm_acss.check(model, data, idata=draw, copies=COPIES, **QUIET)

    tracemalloc.start()
    check()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    start = time.process_time()
    check()
    return time.process_time() - start, peak


def main():
    given = arguments(__doc__)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    table = Table("Model", "Seconds", "At ten times", "Ratio", "MiB", "At ten times")
    for name in list(GALLERY)[: 1 if given.quick else None]:
        fitted = last_draw(name)
        small, large = (cost(*true_case(name, size, fitted)) for size in (1, 10))
        seconds = (f"{figure:.2f}" for figure in (small[0], large[0]))
        table.add(name, *seconds, f"{large[0] / small[0]:.1f}", round(small[1]), round(large[1]))


if __name__ == "__main__":
    main()
