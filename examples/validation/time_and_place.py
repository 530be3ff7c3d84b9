"""Whether `check` names dependence in time and space, and keeps its level on ordinary files.

Rows are shuffled in every run that is not sorted. A hierarchy gets an exact posterior draw,
by a grid over its two scales; the others are checked without a posterior, or with a conjugate one.
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from scipy import signal, spatial, special

import pymc_acss as pm_acss
from examples.reporting import Table, arguments

QUIET = {"progressbar": False, "cores": 1}
SITES = 20
DAYS = 20
WIDE = 100.0  # the sd of a prior that is all but flat
SCALES = np.geomspace(0.05, 6, 120)
CHUNK = 50  # runs on one frame


def panel_frame(rng, rows=SITES * DAYS):
    """Sites on a map, each seen weekly."""
    site = np.arange(rows) % SITES
    places = rng.uniform([5, 45], [15, 55], (SITES, 2))
    frame = pd.DataFrame(
        {
            "site": site,
            "day": pd.Timestamp("2021") + pd.to_timedelta(7 * (np.arange(rows) // SITES), "D"),
            "lon": places[site, 0],
            "lat": places[site, 1],
            "dose": rng.normal(size=rows),
        }
    )
    return frame.sample(frac=1, random_state=rng)


def regression(frame, law="normal"):
    with pm.Model() as model:
        eta = pm.Normal("a", 0, WIDE) + pm.Normal("b", 0, WIDE) * frame["dose"].to_numpy()
        if law == "normal":
            pm.Normal("y", eta, pm.HalfNormal("s", WIDE), observed=frame["dose"])
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=np.ones(len(frame)))
    return model


def regression_draw(frame, y, rng):
    """From the posterior under flat priors."""
    columns = np.column_stack([np.ones(len(y)), frame["dose"]])
    beta, squares, *_ = np.linalg.lstsq(columns, y)
    s = np.sqrt(squares[0] / rng.chisquare(len(y) - 3))
    a, b = rng.multivariate_normal(beta, s**2 * np.linalg.inv(columns.T @ columns))
    return {"a": [a], "b": [b], "s": [s]}


def hierarchy(frame):
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau", 2), shape=SITES)
        pm.Normal(
            "y", level[frame["site"].to_numpy()], pm.HalfNormal("s", 2), observed=frame["dose"]
        )
    return model


def hierarchy_draw(frame, y, rng):
    site = frame["site"].to_numpy()
    each = len(y) // SITES
    means = np.bincount(site, y) / each
    within = np.square(y - means[site]).sum()
    tau = SCALES[:, None]
    s = np.sqrt(within / len(y)) * np.geomspace(0.75, 1.4, 120)
    between = tau**2 + s**2 / each
    logp = -(len(y) - SITES) * np.log(s) - within / (2 * s**2)
    logp = logp - 0.5 * (SITES * np.log(between) + np.square(means).sum() / between)
    logp += np.log(tau * s) - (tau**2 + s**2) / 8  # the priors, on grids in the logs
    row, column = np.unravel_index(
        rng.choice(logp.size, p=special.softmax(logp).ravel()), logp.shape
    )
    share = SCALES[row] ** 2 / between[row, column]
    level = rng.normal(share * means, s[column] * np.sqrt(share / each))
    return {"level": [level], "tau": [SCALES[row]], "s": [s[column]]}


# Each setting takes a generator, and gives a function that makes the arguments of one check.


def in_time(rng, is_fitted=True, rho=0.5):
    frame = panel_frame(rng)
    model = hierarchy(frame) if is_fitted else regression(frame)

    def one():
        noise = rng.normal(size=(DAYS + 30, SITES))
        errors = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)[30:]
        y = errors.ravel()[frame.index]
        if not is_fitted:
            return {"model": model, "data": y + frame["dose"].to_numpy(), "covariates": frame}
        y += rng.normal(size=SITES)[frame["site"]]
        return {
            "model": model,
            "data": y,
            "idata": hierarchy_draw(frame, y, rng),
            "covariates": frame,
        }

    return one


def in_space(rng, reach):
    points = rng.random((300, 2))
    frame = pd.DataFrame({"lon": points[:, 0], "lat": points[:, 1], "dose": rng.normal(size=300)})
    root = np.linalg.cholesky(np.exp(-spatial.distance_matrix(points, points) / reach))
    model = regression(frame)

    def one():
        y = rng.normal(frame["dose"] + root @ rng.normal(size=300))
        return {"model": model, "data": y, "covariates": frame}

    return one


def with_dates_and_places(rng):
    frame = panel_frame(rng, 200)
    model = regression(frame, "Poisson")
    mean = np.exp(1 + 0.4 * frame["dose"])
    return lambda: {"model": model, "data": rng.poisson(mean), "covariates": frame}


def sorted_by_response(rng):
    def one():
        frame = pd.DataFrame({"dose": rng.normal(size=100)})
        frame = (
            frame.assign(y=rng.normal(frame["dose"])).sort_values("y").assign(subject=range(100))
        )
        y = frame["y"].to_numpy()
        draw = regression_draw(frame, y, rng)
        return {"model": regression(frame), "data": y, "idata": draw, "covariates": frame}

    return one


def recorded_to(rng, step, has_posterior):
    frame = pd.DataFrame({"dose": rng.normal(size=300)})
    model = regression(frame)

    def one():
        y = np.round(rng.normal(0.2 * frame["dose"]) / step) * step
        draw = regression_draw(frame, y, rng) if has_posterior else None
        return {"model": model, "data": y, "idata": draw}

    return one


FAULTS = {
    "0.5 within 20 groups of 20, with group effects": ("autocorrelation", in_time, True),
    "The same in a plain regression": ("autocorrelation", in_time, False),
    "Half the variance at 300 places, reach 0.1": ("spatial dependence", in_space, 0.1),
    "The same, reach 0.3": ("spatial dependence", in_space, 0.3),
}
TRUE = {
    "Poisson, with dates and places": (with_dates_and_places,),
    "Normal, sorted by the response, with `idata`": (sorted_by_response,),
    "Normal, recorded to 0.01 sd, with `idata`": (recorded_to, 0.01, True),
    "Normal, recorded to 0.1 sd": (recorded_to, 0.1, False),
    "Hierarchical, with dates and places": (in_time, True, 0.0),
}


def first_findings(setting, runs, copies, seed):
    """The first cause in each run, or "" for a pass."""
    rng = np.random.default_rng(seed)
    make = setting[0](rng, *setting[1:])
    with warnings.catch_warnings(action="ignore", category=pm_acss.AcssWarning):
        results = (
            pm_acss.check(**make(), copies=copies, random_seed=rng, **QUIET) for _ in range(runs)
        )
        return [next(iter(result.findings["cause"]), "") for result in results]


def in_chunks(run, setting, runs, copies, seed):
    sizes = np.diff([*range(0, runs, CHUNK), runs])
    jobs = (
        delayed(first_findings)(setting, size, copies, [seed, i]) for i, size in enumerate(sizes)
    )
    return pd.Series([cause for chunk in run(jobs) for cause in chunk])


def named(given, run):
    runs = 1 if given.quick else given.runs or 100
    table = Table("Dependence", "Named first", "Otherwise")
    for seed, (name, (cause, *setting)) in enumerate(FAULTS.items()):
        found = in_chunks(run, setting, runs, 99, seed)
        others = found[found != cause].replace("", "a pass").value_counts()
        table.add(name, (found == cause).mean(), ", ".join(f"{k} {v}" for k, v in others.items()))


def level(given, run):
    runs = 1 if given.quick else given.runs or 400
    table = Table("True model", "Rejected at 0.05")
    for seed, (name, setting) in enumerate(TRUE.items(), len(FAULTS)):
        table.add(name, (in_chunks(run, setting, runs, 59, seed) != "").mean())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (named, level)}
    given = arguments(__doc__, *parts)
    for name in given.only:
        parts[name](given, Parallel(given.cores))
