"""The residuals have two humps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array
from pymc_acss._causes.cause import Cause, Description, Extension, Found
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import APART, UPPER_SHARE, WIDER, Working
from pymc_acss._panels.shares import histogram
from pymc_acss.stats import _shape

_SUGGESTED_BY = (_shape.LightTails, _shape.Skewness, _shape.AndersonDarling)
_CHARGE = 4.5  # in log-likelihood, for three parameters of shape
_LEAST_ROWS = 8  # in a hump; fewer are outliers
_LEAST_SHARE = 0.06
# Two normal laws also fit a flat or a skewed law, so the data must show a valley.
_SURE = 2.0  # in standard errors
_HIGHEST_VALLEY = 0.6  # beside the lower hump
_LEAST_SD = 0.05  # of a hump, beside that of all
_GRID = 200


def _split(values: Array) -> Array:
    """Which values are in the upper of two clusters."""
    ordered = np.sort(values)
    sizes = np.arange(1, len(values))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (sizes * (len(values) - sizes))
    return values > ordered[between.argmax()]


def _humps(model: Working) -> tuple[Array, Array]:
    """Points from the centre of one component to the other's, and each one's density there."""
    share, apart, wider = (model.shapes[shape] for shape in (UPPER_SHARE, APART, WIDER))
    points = np.linspace(0, apart, _GRID)
    lower = (1 - share) * scipy.stats.norm.pdf(points)
    return lower, share * scipy.stats.norm.pdf(points, apart, np.exp(wider))


def _has_valley(model: Working) -> bool:
    """Whether the residuals themselves are few between the humps, and surely so."""
    density = np.add(*_humps(model))
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    if not (density < peaks).any():
        return False
    apart = model.shapes[APART]
    places = apart * np.array([0, (density - peaks).argmin() / _GRID, 1])
    gaps = np.abs(model.residuals[model.kept, None] - places)
    lower, valley, upper = (gaps < np.diff(places).min() / 2).sum(axis=0)
    hump = min(lower, upper)
    return bool(valley < _HIGHEST_VALLEY * hump and hump - valley > _SURE * np.sqrt(hump + valley))


class Mixture(Cause):
    name = "mixture"
    covers = ("skewness", "heavy tails", "outliers", "zero inflation", "underdispersion")
    needs_scale = True
    is_catch_all = True
    is_of_shape = True
    is_of_law = True

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(*_SUGGESTED_BY)
        if tested and not rows.design.is_binary:
            yield Extension(self, _CHARGE, tested.pvalue)

    def fit(self, model: Working, extension: Extension) -> Found | None:
        residuals = model.residuals
        is_upper = _split(residuals[model.kept])
        lower = residuals[model.kept][~is_upper]
        upper = residuals[model.kept][is_upper]
        if min(len(lower), len(upper)) < _LEAST_ROWS or model.shapes:
            return None
        sds = np.maximum([lower.std(), upper.std()], _LEAST_SD * residuals.std())
        shapes = {
            UPPER_SHARE: is_upper.mean(),
            APART: (upper.mean() - lower.mean()) / sds[0],
            WIDER: np.log(sds[1] / sds[0]),
        }
        start = replace(
            model.extended(scale=np.ones((len(residuals), 1))),
            mean=model.mean + np.exp(model.log_scale) * lower.mean(),
            log_scale=model.log_scale + np.log(sds[0]),
            shapes={shape: float(np.clip(v, shape.low, shape.high)) for shape, v in shapes.items()},
        )
        after = start.fitted()
        share = after.shapes[UPPER_SHARE]
        least = max(_LEAST_SHARE, _LEAST_ROWS / len(residuals))
        are_zeros = model.data.is_zero[model.kept][~is_upper].mean() > 0.5
        if min(share, 1 - share) < least or are_zeros or not _has_valley(after):
            return None
        return Found(extension, after.logp - model.logp, model, after)

    def describe(self, rows: Rows, found: Found) -> Description:
        after = found.after
        lower, upper = _humps(after)
        is_upper = after.residuals > after.shapes[APART] * np.mean(lower > upper)
        gaps = rows.unit * (rows.x - rows.fitted)
        size = float(gaps[is_upper].mean() - gaps[~is_upper].mean())
        text = (
            f"The residuals have two humps, {number(size)} apart, with {is_upper.mean():.0%} of "
            "the values in the upper one."
        )
        remedy = Remedy("Try a pm.Mixture, or look for a factor that splits them.", Change.MIXTURE)
        return Description(size, text, remedy, panel=partial(histogram, design=rows.design))
