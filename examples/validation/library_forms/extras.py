"""Sparse designs, pymc-extras and pymc-bart."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor import sparse

from examples.validation.library_forms import form


@form("A sparse design", "overdispersion")
def _(trial):
    rng = trial.rng
    design = scipy.sparse.csr_matrix(rng.normal(size=(1000, 10)) * (rng.random((1000, 10)) < 0.1))
    rate = np.exp(1 + design @ rng.normal(0, 0.3, 10) + trial.bad * rng.normal(0, 0.5, 1000))
    with pm.Model() as model:
        effects = sparse.structured_dot(design, pm.Normal("b", shape=(10, 1)))[:, 0]
        pm.Poisson("y", pt.exp(pm.Normal("a") + effects), observed=rng.poisson(rate))
    return {"model": model, "idata": trial.sample(model)}


@form("Bambi with SPARSE_DOT", "a missing slope", needs="bambi")
def _(trial):
    import bambi

    rng = trial.rng
    group = np.arange(300) % 30
    x = rng.normal(size=300)
    level, slope = rng.normal(size=(2, 30))
    y = rng.normal(level[group] + (1 + 0.6 * trial.bad * slope[group]) * x)
    before = bambi.config.SPARSE_DOT
    bambi.config.SPARSE_DOT = True
    try:
        model = bambi.Model("y ~ x + (1 | group)", pd.DataFrame({"y": y, "x": x, "group": group}))
        with trial.fitting():
            return {"model": model, "idata": model.fit(**trial.sampling)}
    finally:
        bambi.config.SPARSE_DOT = before


@form("A marginalised mixture", "a curve", needs="pymc_extras")
def _(trial):
    from pymc_extras import marginalize

    rng = trial.rng
    x = rng.normal(size=300)
    y = rng.normal(4 * (rng.random(300) < 0.3) + x + 0.5 * trial.bad * x**2)
    with pm.Model() as model:
        label = pm.Bernoulli("label", pm.Beta("share", 2, 2), shape=300)
        mean = pm.Normal("a") + pm.Gamma("gap", mu=4, sigma=2) * label + pm.Normal("b") * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    model = marginalize(model, ["label"])
    return {"model": model, "idata": trial.sample(model)}


@form("A state-space local level", "a season", needs="pymc_extras")
def _(trial):
    from pymc_extras.statespace import structural

    rng = trial.rng
    season = 1.5 * trial.bad * np.sin(2 * np.pi * np.arange(150) / 7)
    y = rng.normal(rng.normal(0, 0.5, 150).cumsum() + season)
    level = structural.LevelTrend(order=1, innovations_order=1, name="level")
    template = (level + structural.MeasurementError(name="noise")).build(verbose=False)
    dims = template.param_dims
    with pm.Model(coords=template.coords) as model:
        pm.Deterministic("P0", pt.eye(1), dims=dims["P0"])
        pm.Normal("initial_level", dims=dims["initial_level"])
        pm.Gamma("sigma_level", 2, 2, dims=dims["sigma_level"])
        pm.Gamma("sigma_noise", 2, 2)
        days = pd.date_range("2024", periods=150)
        template.build_statespace_graph(pd.DataFrame({"y": y}, index=days))
    return {"model": model, "idata": trial.sample(model)}


@form("BART", "heavy tails", needs="pymc_bart")
def _(trial):
    from pymc_bart import BART

    rng = trial.rng
    X = rng.uniform(-2, 2, (300, 3))
    noise = rng.standard_t(2.5, 300) if trial.bad else rng.normal(size=300)
    y = np.sin(2 * X[:, 0]) + (X[:, 1] > 0) + 0.5 * noise
    with pm.Model() as model:
        pm.Normal("y", BART("mu", X, y), pm.HalfNormal("sigma"), observed=y)
    return {"model": model, "idata": trial.sample(model)}
