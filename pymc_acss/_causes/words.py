"""A finding in plain words: its size in the user's units, and a next step in PyMC's terms."""

from dataclasses import dataclass

import numpy as np
import scipy
from pytensor.tensor.random import basic as laws

from pymc_acss._base import Array
from pymc_acss._causes.extensions import FITTED, Rows, group_effects
from pymc_acss._causes.search import Found
from pymc_acss._linalg import new_directions
from pymc_acss._variables.observed import Observed

CAUTION = "A column that the response causes would look the same."
_SLIGHT, _LARGE = 0.004, 1000  # a gain in log-likelihood for each row; a number of rows
_LAWS = {
    laws.PoissonRV: "Poisson",
    laws.NegBinomialRV: "negative binomial",
    laws.BinomialRV: "binomial",
    laws.BernoulliRV: "Bernoulli",
    laws.NormalRV: "normal",
    laws.ExponentialRV: "exponential",
}
# By cause, then by law. None stands for any other law.
_TRY: dict[str, dict[str | None, str]] = {
    "overdispersion": {
        "Poisson": "Try pm.NegativeBinomial.",
        "binomial": "Try pm.BetaBinomial.",
        "exponential": "Try pm.Gamma or pm.Weibull.",
        None: "Give the spread a free parameter, or add an effect for each row.",
    },
    "underdispersion": {
        "Poisson": "Try pm.Binomial if the counts have a ceiling, or else pm.DiscreteWeibull.",
        "negative binomial": (
            "Try pm.Binomial if the counts have a ceiling, or else pm.DiscreteWeibull."
        ),
        "exponential": "Try pm.Gamma or pm.Weibull.",
        None: "Give the spread a free parameter, or a prior that lets it be smaller.",
    },
    "zero inflation": {
        "Poisson": "Try pm.ZeroInflatedPoisson or pm.HurdlePoisson.",
        "negative binomial": "Try pm.ZeroInflatedNegativeBinomial or pm.HurdleNegativeBinomial.",
        "binomial": "Try pm.ZeroInflatedBinomial.",
        None: "Try a pm.Mixture with pm.DiracDelta.dist(0).",
    },
    "heavy tails": {"normal": "Try pm.StudentT.", None: "Try a pm.Mixture with a wider component."},
    "skewness": {
        "normal": "Try pm.SkewNormal, or for positive data pm.LogNormal or pm.Gamma.",
        "counts": "Try a law with a free dispersion, such as a negative or a beta binomial.",
        None: "Try a law with another shape, such as pm.LogNormal, pm.Gamma or pm.Weibull.",
    },
    "outliers": {
        "normal": "Check the data there, and if they are right, try pm.StudentT.",
        None: (
            "Check the data there, and if they are right, try a pm.Mixture with a wider component."
        ),
    },
}


@dataclass(frozen=True)
class Finding:
    cause: str
    variable: str
    where: str
    size: float
    pvalue: float
    advice: str


def number(value: float) -> str:
    return f"{float(f'{value:.2g}' if abs(value) < 100 else round(value)):,.10g}"


def law_of(variable: Observed) -> str | None:
    return next((word for law, word in _LAWS.items() if variable.is_a(law)), None)


def this_model(variable: Observed) -> str:
    return f"this {law} model" if (law := law_of(variable)) else "this model"


def _shift(rows: Rows, found: Found) -> float:
    """How far the extension moves the mean, over all but the outermost rows."""
    extension = found.extension
    columns = extension.mean if extension.afterwards is None else extension.afterwards
    assert columns is not None
    basis = new_directions(found.before.mean_columns, columns)
    shift = rows.sd * (basis @ (basis.T @ ((rows.x - rows.fitted) / rows.sd)))
    return float(np.quantile(np.abs(shift), 0.95))


def _outliers(rows: Rows, found: Found) -> tuple[str, float, str]:
    places = np.flatnonzero(found.before.kept & ~found.after.kept)
    places = places[np.argsort(-np.abs(found.before.residuals[places]))]
    first, *others = (rows.evidence.label(rows.variable, p) for p in rows.places[places])
    value, expected = rows.x[places[0]], rows.fitted[places[0]]
    text = f"Row {first} is an outlier: it is {value:.4g}, where the model expects {expected:.3g}."
    if rows.evidence.sample._steps is None:  # its mean turns on the values before it
        errors = found.before.residuals[places[0]]
        text = (
            f"Row {first} is an outlier: it is {value:.4g}, which is {number(abs(errors))} "
            "standard deviations from what the rows before it predict."
        )
    if others:
        text += f" So {'are rows' if others[1:] else 'is row'} {', '.join(others)}."
    return first, float(value - expected), text


def _tail_ratio(residuals: Array) -> float:
    sizes = np.sort(np.abs(residuals - np.median(residuals)))
    count = max(2, len(sizes) // 100)
    normal = scipy.special.ndtri(1 - (np.arange(count) + 0.6) / (2 * len(sizes) + 0.5))
    return float(sizes[-count:].mean() / max(np.median(sizes), 1e-12) / (normal.mean() / 0.6745))


def _of_the_law(rows: Rows, found: Found) -> tuple[float, str]:
    cause, variable = found.extension.cause, rows.variable
    model, values = this_model(variable), "counts" if variable.discrete else "values"
    if cause == "heavy tails":
        size = _tail_ratio(found.before.residuals)
        return (
            size,
            (
                f"The tails are heavy: the farthest {values} lie {number(size)} times as far "
                f"out as {model} allows, given the spread of the rest."
            ),
        )
    if cause == "skewness":
        size = float(scipy.stats.skew(found.before.residuals))
        return (
            size,
            (
                f"The residuals are skewed to the {'right' if size > 0 else 'left'}, with a "
                f"skewness of {number(size)}."
            ),
        )
    tested = rows.evidence.best(
        "excess_zeros" if "zero" in cause else cause, variable=variable.name
    )
    assert tested is not None
    seen, usual = tested.raw[0], tested.raw[1:].mean()
    if cause == "zero inflation":
        return seen - usual, f"There are {seen:,.0f} zeros, where {model} expects {number(usual)}."
    size = seen / usual if cause == "overdispersion" else usual / seen
    shown = f"{size:.2f}" if 0.8 < size < 1.2 else number(size)
    return (
        size,
        (
            f"The {values} vary {'only ' * int(size < 1)}{shown} times as much as {model} "
            f"{'allows' if size > 1 else 'expects'}."
        ),
    )


def _of_a_pattern(rows: Rows, found: Found) -> tuple[float, str]:
    extension, where = found.extension, found.extension.where
    if extension.cause == "autocorrelation":
        unit = rows.evidence.sample._scores[0][rows.variable.span]
        size = float(np.corrcoef(unit[rows.lag :], unit[: -rows.lag])[0, 1])
        return size, (
            f"Each row's residual is correlated with the one before, at {number(size)}. If the "
            "rows are in time order, try pm.AR or a pm.GaussianRandomWalk. If they are sorted by a "
            "column, pass it in `covariates`."
        )
    if extension.cause == "unequal variance":
        low, high = np.quantile(found.after.log_scale, [0.05, 0.95])
        size, known = float(np.exp(high - low)), any(c.name == where for c in rows.own)
        step = "Try pm.LogNormal or pm.Gamma, or let the scale follow the mean."
        if where != FITTED or rows.variable.discrete:
            step = (
                f"Let the {'dispersion' if rows.variable.discrete else 'scale'} depend on it, "
                "as in pm.math.exp(a + b * x)."
            )
        caution = "" if known or where == FITTED else f" {CAUTION}"
        return (
            size,
            f"The spread changes with {where}, by a factor of {number(size)}. {step}{caution}",
        )
    if extension.cause == "omitted groups":
        assert extension.column is not None
        size = float(group_effects(rows.x - rows.fitted, extension.column.values)[1].std())
        return size, (
            f"The groups of {where} differ, with a standard deviation of {number(size)}. Add an "
            f"effect for each, as in pm.Normal(name, 0, tau, shape=groups)[codes]. {CAUTION}"
        )
    off = f"the model is off by up to {number(size := _shift(rows, found))}"
    if extension.cause == "interaction":
        first, _, second = where.partition(" × ")
        return (
            size,
            (
                f"The effect of {first} depends on {second}: {off}. Add their product to the "
                "predictor."
            ),
        )
    if extension.cause == "omitted covariate":
        return (
            size,
            (
                f"The residuals follow {where}, which the model leaves out: {off}. Add it to "
                f"the predictor. {CAUTION}"
            ),
        )
    step = (
        "Try another link, or transform the covariates."
        if where == FITTED
        else "Add its square, or a spline or pm.gp.HSGP in it."
    )
    return size, f"The mean is curved in {where}: {off}. {step}"


def finding_of(rows: Rows, found: Found) -> Finding:
    extension, where = found.extension, found.extension.where
    if extension.cause == "outliers":
        where, size, text = _outliers(rows, found)
    else:
        size, text = (_of_the_law if extension.cause in _TRY else _of_a_pattern)(rows, found)
    if steps := _TRY.get(extension.cause):
        other = steps.get("counts" if rows.variable.discrete else None, steps[None])
        text += " " + steps.get(law_of(rows.variable) or "", other)
    if rows.size >= _LARGE and found.gain < _SLIGHT * len(rows.x) and extension.cause != "outliers":
        text += f" This is slight, and shows only because there are {rows.size:,} values."
    where = "" if where == FITTED else where
    return Finding(extension.cause, rows.variable.name, where, float(size), extension.pvalue, text)
