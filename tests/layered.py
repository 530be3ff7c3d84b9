"""Models with latent variables, with priors that can be drawn exactly.

Each comes with the names that `check` redraws by default.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_acss as pm_acss

N = 48
G = 12
_fixed = np.random.default_rng(11)
GROUP = np.sort(np.append(np.arange(G), _fixed.integers(G, size=N - G)))
RATER = np.arange(N) % 6
REGION = np.arange(G) // 3
X = _fixed.normal(size=N)
WIDE = _fixed.normal(size=(N, 20))
TIME = np.linspace(0, 6, N)[:, None]
RING = np.roll(np.eye(N), 1, axis=0) + np.roll(np.eye(N), -1, axis=0)
ONES = np.ones(N)
MODELS = {}


def model(name, *redrawn):
    def register(write):
        def build():
            with pm.Model(coords={"school": [f"s{i}" for i in range(G)]}) as made:
                write()
            return made

        MODELS[name] = (build, redrawn)

    return register


def scale(name, mean=0.7):
    return pm.Gamma(name, 6, 6 / mean)


def normal_rows(mean):
    pm.Normal("y", mean, scale("sigma"), observed=ONES)


def counts(log_rate):
    pm.Poisson("y", pm.math.exp(log_rate), observed=ONES)


@model("Centred", "level")
def _():
    level = pm.Normal("level", pm.Normal("mu"), scale("tau"), dims="school")
    normal_rows(level[GROUP] + pm.Normal("b") * X)


@model("Non-centred", "z")
def _():
    counts(pm.Normal("mu", 1, 0.5) + (scale("tau") * pm.Normal("z", dims="school"))[GROUP])


@model("Correlated", "z")
def _():
    root = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Gamma.dist(6, 8))[0]
    effects = pm.Normal("z", shape=(G, 2)) @ root.T
    normal_rows(pm.Normal("mu") + effects[GROUP, 0] + effects[GROUP, 1] * X)


@model("Nested", "region", "level")
def _():
    region = pm.Normal("region", pm.Normal("mu"), scale("spread"), shape=4)
    normal_rows(pm.Normal("level", region[REGION], scale("tau"), dims="school")[GROUP])


@model("Crossed", "school_effect", "rater")
def _():
    eta = pm.Normal("school_effect", 0, scale("tau"), dims="school")[GROUP]
    eta += pm.Normal("rater", 0, scale("spread"), shape=6)[RATER]
    pm.Binomial("y", 8, logit_p=pm.Normal("mu") + eta, observed=ONES)


@model("Zero sum", "level")
def _():
    normal_rows(pm.Normal("mu") + pm.ZeroSumNormal("level", scale("tau"), dims="school")[GROUP])


@model("Random walk", "walk")
def _():
    start = pm.Normal.dist(1, 0.5)
    counts(pm.GaussianRandomWalk("walk", sigma=scale("step", 0.15), init_dist=start, shape=N))


@model("Walk by sums", "z")
def _():
    normal_rows(pm.Normal("start") + scale("step", 0.4) * pm.Normal("z", shape=N).cumsum())


@model("AR states", "state")
def _():
    rho = pm.Uniform("rho", 0.3, 0.9)
    start = pm.Normal.dist()
    normal_rows(pm.AR("state", rho, scale("step"), init_dist=start, shape=N))


def kernel():
    return scale("height") ** 2 * pm.gp.cov.Matern52(1, scale("length", 1.5))


@model("gp.Latent", "f_rotated_")
def _():
    counts(1 + pm.gp.Latent(cov_func=kernel()).prior("f", TIME))


@model("HSGP", "f_hsgp_coeffs")
def _():
    normal_rows(pm.gp.HSGP(m=[15], c=1.5, cov_func=kernel()).prior("f", TIME))


@model("CAR", "area")
def _():
    ring = pt.as_tensor(RING)
    counts(1 + pm.CAR("area", np.zeros(N), ring, pm.Uniform("alpha", 0.3, 0.9), scale("tau", 4)))


@model("Factor scores", "scores")
def _():
    mean = pm.Normal("scores", shape=(16, 1)) @ pm.Normal("loadings", 1, 0.5, shape=(1, 3))
    pm.Normal("y", mean, scale("sigma"), observed=ONES.reshape(16, 3))


@model("A rate for each row", "rate")
def _():
    pm.Binomial("y", 20, pm.Beta("rate", scale("a", 3), scale("b", 4), shape=N), observed=ONES)


@model("Mixture labels", "label")
def _():
    label = pm.Categorical("label", pm.Dirichlet("w", [4, 4]), shape=N)
    normal_rows(pm.Normal("means", [-2, 2])[label])


def _bambi():
    import bambi
    import pandas as pd

    frame = pd.DataFrame({"y": WIDE[:, 0], "x": X, "school": GROUP})
    made = bambi.Model(
        "y ~ x + (x | school)", frame, priors={"sigma": bambi.Prior("Gamma", alpha=6, beta=6)}
    )
    made.build()
    return made.backend.model


MODELS["Bambi"] = (_bambi, ("1|school_offset", "x|school_offset"))


def from_the_prior(name, runs, seed, copies=19):
    """The p-values of `check`. A draw from the prior is an exact posterior draw for its data."""
    made = MODELS[name][0]()
    rng = np.random.default_rng(seed)
    rvs = [*made.free_RVs, *made.observed_RVs]
    *free, data = pm.draw(rvs, runs, random_seed=rng, mode="FAST_COMPILE")
    if name == "CAR":  # PyMC's own draws of a CAR do not follow its logp
        alpha = free[0][:, None, None]
        tau = free[1][:, None, None]
        roots = np.linalg.cholesky(np.linalg.inv(tau * (2 * np.eye(N) - alpha * RING)))
        free[2] = (roots @ rng.normal(size=(runs, N, 1)))[..., 0]
        data = rng.poisson(np.exp(1 + free[2]))
    options = {"copies": copies, "progressbar": False, "cores": 1, "random_seed": rng}
    pvalues = []
    for run, y in enumerate(data):
        draw = {rv.name: values[run : run + 1] for rv, values in zip(rvs, free, strict=False)}
        pvalues.append(pm_acss.check(made, y, idata=draw, **options).pvalue)
    return np.array(pvalues)
