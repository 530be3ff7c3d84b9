"""Models written with `pymc.dims`, each beside the plain one that it should become.

Each function fills the model in context, and `named` says in which way.
"""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import xarray as xr

COORDS = {"row": range(48), "site": list("abcdef"), "day": range(6), "term": ["u", "v", "w"]}

_rng = np.random.default_rng(0)
X = _rng.normal(size=(48, 3))
SITE = np.arange(48) % 6
Y = _rng.normal(X @ [1, 0, -1] + _rng.normal(size=6)[SITE])
WAITS = _rng.gamma(3, np.exp(-0.3 * X[:, 0]))
GROWTH = 1 + np.arange(6) / 5
# It is square, so that a transposition cannot be caught by its shape.
GRID = _rng.normal(np.arange(6.0)[:, None], GROWTH)


def along(values, *dims):
    return pmd.as_xtensor(xr.DataArray(values, dims=dims))


def regression(named):
    if named:
        design = pmd.Data("X", X.T, dims=("term", "row"))
        mean = pmd.Normal("a", 0, 5) + design.dot(pmd.Normal("b", 0, 5, dims="term"))
        mean = pmd.Deterministic("mean", mean)
        pmd.Normal("y", mean, pmd.HalfNormal("s", 2), observed=pmd.Data("seen", Y, dims="row"))
    else:
        design = pm.Data("X", X.T, dims=("term", "row"))
        mean = pm.Normal("a", 0, 5) + design.T @ pm.Normal("b", 0, 5, dims="term")
        mean = pm.Deterministic("mean", mean, dims="row")
        seen = pm.Data("seen", Y, dims="row")
        pm.Normal("y", mean, pm.HalfNormal("s", 2), observed=seen, dims="row")


def hierarchy(named):
    if named:
        effects = pmd.Normal("z", dims="site") * pmd.HalfCauchy("tau", 1)
        slopes = (along(X, "row", "term") * pmd.Normal("b", 0, 5, dims="term")).sum("term")
        mean = effects[along(SITE, "row")] + slopes
        pmd.Normal("y", mean, pmd.Exponential("s", 1), observed=along(Y, "row"))
    else:
        effects = pm.Normal("z", dims="site") * pm.HalfCauchy("tau", 1)
        mean = effects[SITE] + X @ pm.Normal("b", 0, 5, dims="term")
        pm.Normal("y", mean, pm.Exponential("s", 1), observed=Y, dims="row")


def transposed(named):
    """The parameters of the response put the days first, and its dims the sites."""
    if named:
        level = pmd.Normal("level", 0, 5, dims="site")
        spread = pmd.Gamma("spread", 4, 3) * along(GROWTH, "day")
        mean = along(np.zeros(6), "day") + level
        pmd.Normal("y", mean, spread, observed=along(GRID.T, "day", "site"), dims=("site", "day"))
    else:
        level = pm.Normal("level", 0, 5, dims="site")
        spread = pm.Gamma("spread", 4, 3) * GROWTH
        pm.Normal("y", level[:, None], spread, observed=GRID, dims=("site", "day"))


def transposed_effects(named):
    if named:
        centre = pmd.Normal("centre", dims="site")
        b = pmd.Normal("b", centre, pmd.HalfNormal("tau"), dims=("site", "term"))
        mean = pmd.dot(b.isel(site=along(SITE, "row")), along(X, "row", "term"), dim="term")
        pmd.StudentT("y", 8, mean, 1.5, observed=along(Y, "row"))
    else:
        centre = pm.Normal("centre", dims="site")
        b = pm.Normal("b", centre[:, None], pm.HalfNormal("tau"), dims=("site", "term"))
        pm.StudentT("y", 8, mu=(b[SITE] * X).sum(1), sigma=1.5, observed=Y, dims="row")


def transforms(named):
    if named:
        effects = pmd.ZeroSumNormal("effects", 2, core_dims="site")
        shares = pmd.Dirichlet("shares", along(np.ones(3), "term"), core_dims="term")
        mean = effects[along(SITE, "row")] + shares.dot(along(X, "row", "term"))
        spread = pmd.Uniform("low", 0.1, 4) + pmd.Beta("more", 2, 2) * along(X[:, 0] ** 2, "row")
        pmd.Normal("y", mean, spread, observed=along(Y, "row"))
    else:
        effects = pm.ZeroSumNormal("effects", 2, dims="site")
        mean = effects[SITE] + X @ pm.Dirichlet("shares", np.ones(3), dims="term")
        spread = pm.Uniform("low", 0.1, 4) + pm.Beta("more", 2, 2) * X[:, 0] ** 2
        pm.Normal("y", mean, spread, observed=Y, dims="row")


def two_responses(named):
    """It also mixes the two kinds of variable, in both directions."""
    b = pm.Normal("b", 0, 2)
    if named:
        a = pmd.Normal("a", 0, 2)
        rate = pmd.math.exp(a + pmd.as_xtensor(b, dims=()) * along(X[:, 0], "row"))
        pmd.Gamma("waits", 3, rate, observed=along(WAITS, "row"))
        a = a.values
    else:
        a = pm.Normal("a", 0, 2)
        pm.Gamma("waits", 3, pm.math.exp(a + b * X[:, 0]), observed=WAITS, dims="row")
    pm.Normal("y", a * X[:, 0], pm.HalfNormal("s", 3), observed=Y, dims="row")


def censored(named):
    seen = np.minimum(Y, 1)
    if named:
        law = pmd.Normal.dist(pmd.Normal("b") * along(X[:, 0], "row"), pmd.HalfNormal("s", 3))
        pmd.Censored("y", law, upper=1.0, observed=along(seen, "row"))
    else:
        law = pm.Normal.dist(pm.Normal("b") * X[:, 0], pm.HalfNormal("s", 3))
        pm.Censored("y", law, lower=None, upper=1.0, observed=seen, dims="row")


def categories(named):
    seen = np.digitize(Y, [-1, 1])
    if named:
        logits = pmd.Normal("b", dims="term") * along(X[:, 0], "row")
        pmd.Categorical("y", logit_p=logits, core_dims="term", observed=along(seen, "row"))
    else:
        pm.Categorical(
            "y", logit_p=pm.Normal("b", dims="term") * X[:, :1], observed=seen, dims="row"
        )


PAIRS = [
    regression,
    hierarchy,
    transposed,
    transposed_effects,
    transforms,
    two_responses,
    censored,
    categories,
]


def built(fill, named=True):
    with pm.Model(coords=COORDS) as model:
        fill(named)
    return model
