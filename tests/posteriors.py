"""One small model and its posterior, sampled once for all the tests that use it."""

from functools import cache

import numpy as np
import pymc as pm

from pymc_acss._compat import arviz_container, arviz_groups

RNG = np.random.default_rng(0)
DOSE = RNG.normal(3, 1, 60)
SITE = np.arange(60) % 3
Y = RNG.normal(np.array([1.0, 2, 4])[SITE] + 0.5 * DOSE)
SAMPLING = {
    "draws": 200,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


def trial(y=Y, dose=DOSE, law=pm.Normal, container=True):
    with pm.Model(coords={"site": ["north", "east", "west"]}) as model:
        mean = pm.Normal("level", 0, 5, dims="site")[SITE]
        mean += pm.Normal("slope") * ((pm.Data("dose", dose) if container else dose) - 3)
        law("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


MODEL = trial()


@cache
def sampled():
    return pm.sample(model=MODEL, nuts_sampler="pymc", **SAMPLING)


def only(idata, *groups, **changed):
    return arviz_container({**{k: arviz_groups(idata)[k] for k in groups}, **changed})


def draws_of(idata):
    posterior = arviz_groups(idata)["posterior"]
    return {k: v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.data_vars.items()}


def is_a_draw(result, idata):
    point, draws = result.estimate.point, draws_of(idata)
    (place, *_) = np.flatnonzero(draws["sigma"] == point["sigma"])
    return all(np.array_equal(draws[name][place], value) for name, value in point.items())
