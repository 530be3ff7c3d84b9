"""The extension that gains most for its size, and then what is left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_acss._base import Array
from pymc_acss._causes.working import Working
from pymc_acss._design.frame import Column
from pymc_acss._linalg import new_directions

_FITTED_OF_A_CAUSE = 2  # the rest are ruled out by their scores
_MOST_OUTLIERS = 5
_LEAST_LATER, _SHARE_LATER = 4.0, 0.08  # what a later finding must gain, and of the first's gain
_LEVEL_LATER = 0.04
# One shape fits what another leaves of a gross fault.
_COVERS = {
    "autocorrelation": ("underdispersion",),
    "omitted groups": ("underdispersion",),
    "skewness": ("heavy tails", "outliers"),
    "heavy tails": ("skewness", "outliers"),
    "overdispersion": ("skewness", "heavy tails"),
    "zero inflation": ("skewness", "heavy tails", "underdispersion"),
}


@dataclass(frozen=True, eq=False)
class Extension:
    cause: str
    charge: float  # in log-likelihood, for its parameters and for its rivals
    pvalue: float  # of the statistics that look for it
    where: str = ""
    mean: Array | None = None
    scale: Array | None = None
    shape: str | None = None
    column: Column | None = None
    afterwards: Array | None = None  # the mean's columns once it is accepted
    surprise: float = 0.0  # a gain that its statistic vouches for


@dataclass(frozen=True, eq=False)
class Found:
    extension: Extension
    gain: float
    before: Working
    after: Working

    @property
    def net(self) -> float:
        return self.gain - self.extension.charge


def _score(model: Working, extension: Extension, residuals: Array) -> float:
    if extension.mean is not None:
        basis, values = new_directions(model.mean_columns, extension.mean), residuals
    elif extension.scale is not None and extension.cause == "unequal variance":
        basis, values = new_directions(model.scale_columns, extension.scale), np.abs(residuals)
        values = values - values.mean()
    else:
        return np.inf
    return 0.5 * np.square(values @ basis).sum() / np.mean(values**2) - extension.charge


def _outliers(model: Working, extension: Extension) -> Found:
    """Each outlier is one value in n, and lies anywhere within about its own distance."""
    sizes, terms, n = np.abs(model.residuals) * model.kept, model.terms(), len(model.kept)
    widths = np.where(model.data.high > model.data.low, model.data.high - model.data.low, 1.0)
    elsewhere = np.log(widths.clip(max=1) / n / (2 * np.abs(model.data.middle) + 1))
    best, now, aside = Found(extension, -np.inf, model, model), model, 0.0
    for place in np.argsort(-sizes)[: min(_MOST_OUTLIERS, max(n // 10, 1))]:
        if best.gain > -np.inf and now.terms()[place] > elsewhere[place] + 1:
            break
        now = replace(now, kept=now.kept & (np.arange(n) != place)).fitted()
        aside += elsewhere[place]
        if (gain := now.logp + aside - terms[model.kept].sum()) > best.gain:
            best = Found(extension, gain, model, now)
    return best


def _tried(model: Working, extensions: list[Extension], first: bool) -> Iterator[Found]:
    residuals, logp, fitted = model.residuals.clip(-5, 5) * model.kept, model.logp, []
    for extension in sorted(extensions, key=lambda e: -_score(model, e, residuals)):
        fitted.append(extension.cause)
        if extension.cause == "outliers":
            yield _outliers(model, extension)
        elif fitted.count(extension.cause) <= _FITTED_OF_A_CAUSE:
            after = model.extended(extension.mean, extension.scale, extension.shape).fitted()
            change = np.mean(after.log_scale - model.log_scale)
            wrong_way = {"overdispersion": change < 0, "underdispersion": change > 0}
            if not wrong_way.get(extension.cause):
                yield Found(
                    extension, max(after.logp - logp, extension.surprise * first), model, after
                )


def _structure_behind(top: Found, tried: list[Found]) -> Found:
    """Overdispersion is what any omitted structure looks like. Prefer one that explains much."""
    for found in tried:
        if found.extension.mean is not None and found.gain > 0.4 * top.gain:
            both = top.after.extended(found.extension.mean).fitted()
            if both.logp - top.after.logp - found.extension.charge > 3.5:
                return replace(found, gain=top.gain)
    return top


def search(model: Working, extensions: list[Extension], most: int = 3) -> list[Found]:
    chosen: list[Found] = []
    model = model.fitted() if extensions else model
    while len(chosen) < most:
        # Without a scale of its own, a model is overdispersed before it is skewed.
        scaled = model.scale_columns.size or not any("dispersion" in e.cause for e in extensions)
        open_now = [
            e
            for e in extensions
            if scaled or e.cause not in ("unequal variance", "skewness", "heavy tails")
        ]
        tried = sorted(_tried(model, open_now, not chosen), key=lambda found: -found.net)
        least = _LEAST_LATER + _SHARE_LATER * chosen[0].gain if chosen else 0.0
        if not tried or not tried[0].net > least:
            break
        top = (
            _structure_behind(tried[0], tried)
            if tried[0].extension.cause == "overdispersion"
            else tried[0]
        )
        chosen.append(top)
        model, taken = top.after, top.extension
        if taken.afterwards is not None:
            model = top.before.extended(taken.afterwards).fitted()
        extensions = [
            e
            for e in extensions
            if e.pvalue <= _LEVEL_LATER
            and e.cause not in _COVERS.get(taken.cause, ())
            and (e.cause != taken.cause or (e.mean is not None and e.where != taken.where))
        ]
    return chosen
