"""Models written with `pymc.dims`, and a frozen model."""

import numpy as np
import pymc as pm
from pymc.model.transform import optimization

from examples.validation.library_forms import form

SITES = 20
DAYS = 15


def sites_by_days(x, y):
    """Random intercepts. The mean has its days first, and the response its sites."""
    import pymc.dims as pmd

    with pm.Model(coords={"site": range(SITES), "day": range(DAYS)}) as model:
        dose = pmd.Data("dose", x.T, dims=("day", "site"))
        effects = pmd.HalfNormal("tau") * pmd.Normal("z", dims="site")
        mean = pmd.Normal("b", 0, 2) * dose + pmd.Normal("a", 0, 2) + effects
        seen = pmd.as_xtensor(y, dims=("site", "day"))
        pmd.Normal("y", mean, pmd.HalfNormal("sigma", 2), observed=seen, dims=("site", "day"))
    return model


@form("`pymc.dims`, transposed, with group effects", "a curve")
def _(trial):
    x = trial.rng.normal(size=(SITES, DAYS))
    y = trial.rng.normal(1 + x + 0.3 * trial.bad * x**2 + trial.rng.normal(size=(SITES, 1)))
    model = sites_by_days(x, y)
    return {"model": model, "idata": trial.sample(model)}


@form("`pymc.dims`, two responses and a zero sum", "heavy tails")
def _(trial):
    import pymc.dims as pmd

    rng = trial.rng
    shop = np.arange(300) % 4
    level = np.array([0.5, -0.5, 0.2, -0.2])[shop]
    noise = rng.standard_t(3, 300) if trial.bad else rng.normal(size=300)
    with pm.Model(coords={"visit": range(300), "shop": list("abcd")}) as model:
        effects = pmd.ZeroSumNormal("effects", core_dims="shop")
        own = effects[pmd.as_xtensor(shop, dims=("visit",))]
        scores = pmd.Data("scores", level + noise, dims="visit")
        pmd.Normal("score", own, pmd.Uniform("sigma", 0, 10), observed=scores)
        waits = pmd.Data("waits", rng.gamma(3, np.exp(-level)), dims="visit")
        pmd.Gamma("wait", pmd.HalfNormal("shape", 5), pmd.math.exp(own), observed=waits)
    return {"model": model, "idata": trial.sample(model)}


@form("A frozen model", "overdispersion")
def _(trial):
    x = trial.rng.normal(size=300)
    y = trial.rng.poisson(np.exp(1 + 0.5 * x + 0.5 * trial.bad * trial.rng.normal(size=300)))
    with pm.Model(coords={"row": range(300)}) as model:
        eta = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * pm.Data("x", x, dims="row")
        pm.Poisson("y", pm.math.exp(eta), observed=pm.Data("seen", y, dims="row"), dims="row")
    frozen = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)(model)
    return {"model": frozen, "idata": trial.sample(frozen)}
