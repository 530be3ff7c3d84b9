"""Regressions with a planted fault, for the study of `check`'s findings."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, spatial, special, stats

# The number of rows, the intercept for counts, the slopes, and what else differs.
SETTINGS = {
    "tuned": {"n": 200, "level": 1.5, "slopes": (0.4, 0.3, 0.3), "groups": 20, "unit": 1, "df": 3},
    "few rows": {
        "n": 80,
        "level": 2.4,
        "slopes": (0.3, -0.2, 0.4),
        "groups": 8,
        "unit": 40,
        "df": 2,
    },
    "small counts": {
        "n": 600,
        "level": 0.5,
        "slopes": (-0.5, 0.2, 0),
        "groups": 100,
        "unit": 0.01,
        "df": 4,
    },
}
OF_THE_MEAN = ("nonlinearity", "interaction", "omitted covariate", "omitted groups")
OF_ANY = (*OF_THE_MEAN, "autocorrelation", "spatial dependence")
CAUSES = {
    "normal": (
        *OF_ANY,
        "heavy tails",
        "skewness",
        "mixture",
        "outliers",
        "unequal variance",
        "rounding",
        "overdispersion",
        "underdispersion",
    ),
    "Poisson": (*OF_ANY, "overdispersion", "underdispersion", "zero inflation", "outliers"),
    "negative binomial": (*OF_ANY, "zero inflation", "outliers", "unequal variance"),
    "logistic": OF_ANY,
}
ALPHA = 4


def frame_of(setting, rng, irrelevant=2, has_map=False):
    n = SETTINGS[setting]["n"]
    groups = SETTINGS[setting]["groups"]
    dose = rng.normal(size=n) if setting == "tuned" else rng.uniform(-1.7, 1.7, n)
    age = rng.normal(size=n)
    if setting != "tuned":
        age += 0.4 * dose
    columns = {
        "dose": dose,
        "age": age,
        "treated": rng.integers(2, size=n),
        "weight": rng.normal(size=n),
    }
    columns["clinic"] = [f"c{code}" for code in rng.permutation(n) % groups]
    for i in range(irrelevant):
        columns[f"noise{i}"] = (
            rng.choice(list("abcd"), n) if i % 4 == 1 else rng.gamma(1 + i, size=n)
        )
    if has_map:
        columns["easting"], columns["northing"] = rng.random((2, n))
    return pd.DataFrame(columns)


def design_of(frame, causes):
    """The model's covariates. They are zero if the fault is rounding, which then shows as ties."""
    Z = frame[["dose", "age", "treated"]].to_numpy(float)
    return np.zeros_like(Z) if "rounding" in causes else Z


def model_of(law, setting, frame, causes=()):
    """A normal model has a known scale where the fault is in it, and no slope if it is rounding."""
    Z = design_of(frame, causes)
    unit = SETTINGS[setting]["unit"]
    ones = np.ones(len(frame))
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 10)
        slopes = Z @ pm.Normal("beta", 0, 10, shape=3) if Z.any() else 0
        eta = intercept + slopes
        if law == "normal":
            known = "overdispersion" in causes or "underdispersion" in causes
            sigma = unit if known else pm.HalfNormal("sigma", unit)
            pm.Normal("y", unit * eta, sigma, observed=ones)
        elif law == "Poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=ones)
        elif law == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=ones)
        else:
            alpha = pm.HalfNormal("alpha", 5)
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=alpha, observed=ones)
    return model


def response(law, setting, frame, causes, rng, strength=1.0):
    """A strength of 1 puts most faults about 4.5 standard errors from the model."""
    given = SETTINGS[setting]
    n = len(frame)
    size = 4.7 * strength / np.sqrt(n)
    age = frame["age"].to_numpy()

    eta = design_of(frame, causes) @ given["slopes"]
    if law != "logistic":
        eta = eta + given["level"]
    error = _information(law, np.exp(eta)) ** -0.5
    eta = eta + error * _shift(given, frame, causes, size, rng)

    noise = rng.normal(size=n)
    if "autocorrelation" in causes:
        rho = min(size * (1.6 if law == "logistic" else 1.1), 0.9)
        noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)
    if "spatial dependence" in causes:
        share = min(size * (1.8 if law == "logistic" else 1.2), 0.9)
        noise = np.sqrt(1 - share) * noise + np.sqrt(share) * _field(frame, rng)
    if "mixture" in causes:
        noise = noise + (3 + strength) * (rng.random(n) < 0.35)

    if law == "normal":
        y = eta + _errors(given, causes, noise, age, size, strength)
        if "rounding" in causes:
            step = 0.33 * size**0.5 * 2.2
            y = np.round(y / step) * step
        y = given["unit"] * y
    elif law == "logistic":
        y = (special.ndtr(noise) > special.expit(-eta)).astype(float)
    else:
        y = _counts(law, causes, special.ndtr(noise), np.exp(eta), age, size)

    if "zero inflation" in causes:
        zeros = np.mean(y == 0)
        share = size * (0.15 + np.sqrt(zeros) * (1 if law == "Poisson" else 2.6) / (1 - zeros))
        y = y * (rng.random(n) > min(share, 0.7))
    if "outliers" in causes:
        row = rng.integers(n)
        y[row] = _outlier(law, given, eta[row], strength)
    return y


def _field(frame, rng):
    """Of variance 1, with a range of about five times the distance between nearest places."""
    distances = spatial.distance_matrix(*[frame[["easting", "northing"]]] * 2)
    covariance = np.exp(-distances * np.sqrt(len(frame)) / 2.5)
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(frame))


def _information(law, mean):
    """What one row says of its linear predictor, on average."""
    if law == "normal":
        return 1
    if law == "logistic":
        return 0.21
    if law == "Poisson":
        return mean.mean()
    return np.mean(mean / (1 + mean / ALPHA))


def _shift(given, frame, causes, size, rng):
    """What the faults of the mean add to the linear predictor, in one row's standard errors."""
    dose = frame["dose"].to_numpy()
    codes = pd.factorize(frame["clinic"])[0]
    clinics = stats.zscore(rng.normal(size=codes.max() + 1))
    clinic_sd = np.sqrt(1.8 * size / np.sqrt(len(frame) / given["groups"] - 1))
    shifts = {
        "nonlinearity": size * stats.zscore(dose**2),
        "interaction": size * stats.zscore(dose * frame["age"].to_numpy()),
        "omitted covariate": size * frame["weight"].to_numpy(),
        "omitted groups": clinic_sd * clinics[codes],
    }
    return sum(shifts[cause] for cause in causes if cause in shifts)


def _errors(given, causes, noise, age, size, strength):
    if "heavy tails" in causes:
        noise = stats.t.ppf(special.ndtr(noise), given["df"] / strength**0.5)
    if "skewness" in causes:
        shape = 0.5 / size**2
        noise = (stats.gamma.ppf(special.ndtr(noise), shape) - shape) / np.sqrt(shape)
    if "unequal variance" in causes:
        noise = noise * np.exp(0.8 * size * stats.zscore(age))
    if "overdispersion" in causes:
        noise = noise * np.exp(0.72 * size)
    if "underdispersion" in causes:
        noise = noise * np.exp(-0.72 * size)
    return noise


def _counts(law, causes, quantiles, mean, age, size):
    if "underdispersion" in causes:
        trials = np.ceil(mean / min(1.3 * size, 0.9))
        return stats.binom.ppf(quantiles, trials, mean / trials)
    if law == "Poisson" and "overdispersion" not in causes:
        return stats.poisson.ppf(quantiles, mean)
    alpha = mean.mean() / (1.9 * size) if law == "Poisson" else ALPHA
    if "unequal variance" in causes:
        alpha = alpha * np.exp(-3.3 * size * stats.zscore(age) * (1 + 3 / mean.mean()))
    return stats.nbinom.ppf(quantiles, alpha, alpha / (alpha + mean))


def _outlier(law, given, eta, strength):
    if law == "normal":
        return given["unit"] * (eta + 4.6 + 1.9 * strength)
    tail = special.ndtr(-(4.6 + 1.4 * strength))
    mean = np.exp(eta)
    if law == "Poisson":
        return stats.poisson.isf(tail, mean)
    return stats.nbinom.isf(tail, ALPHA, ALPHA / (ALPHA + mean))
