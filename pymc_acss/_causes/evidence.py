"""What a check has seen, in the forms that the search for its causes needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.working import Intervals
from pymc_acss._variables.observed import Observed
from pymc_acss.stats._covariates import Covariates
from pymc_acss.stats._fit import EDGE, Fit, Sample
from pymc_acss.stats._statistic import Statistic

SUSPECT = 0.1  # a cause is tried if a statistic that looks for it has a p-value this small


@dataclass(frozen=True, eq=False)
class Tested:
    """A statistic that conditioning did not fix. Its arrays have the data first."""

    statistic: Statistic
    raw: Array
    values: Array
    pvalue: float
    adjusted_pvalue: float

    @property
    def surprise(self) -> float:
        """Minus the log of the p-value. Past the copies, their tail is taken to be exponential."""
        null = np.sort(self.values[1:])
        count = min(max(5, len(null) // 20), len(null) - 1)
        if self.values[0] <= null[-1 - count] or not count:
            return float(-np.log(self.pvalue))
        excess = max(null[-count:].mean() - null[-1 - count], 0.3 * null.std(), 1e-12)
        return float(
            np.log(len(null) / count) + min((self.values[0] - null[-1 - count]) / excess, 1e6)
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    fit: Fit
    x: Array  # the data, then any drawn latent values
    tested: list[Tested]
    covariates: Covariates
    mean_squares: Array  # of each variable's residuals: a row of copies for each, as ranked

    def sample_of(self, x: Array) -> Sample:
        return self.fit.sample(x[None], np.zeros(1, dtype=int), np.random.default_rng(0))

    @cached_property
    def sample(self) -> Sample:
        return self.sample_of(self.x)

    @cached_property
    def fitted(self) -> Array:
        return np.broadcast_to(self.sample.fitted, self.sample._x.shape)[0]

    def best(self, *kinds: str, variable: str = "") -> Tested | None:
        """The most extreme of these statistics of the rows, if it is suspect."""
        own = [t for t in self.tested if t.statistic._kind in kinds and t.statistic._column is None]
        named = [t for t in own if t.statistic._variable == variable]
        if not named and any(v.name == variable for v in self.fit.likelihood.variables):
            named = [t for t in own if not t.statistic._variable]
        return max(
            (t for t in named if t.pvalue <= SUSPECT), key=lambda t: t.surprise, default=None
        )

    def label(self, variable: Observed, place: int) -> str:
        """The user's own name for a value, or else its position."""
        index = np.unravel_index(place, variable.shape or (1,))
        original = index if variable.origin is None else variable.origin[place]
        labels: list[Any] = list(original)
        if variable.name in self.covariates.labels:
            labels[0] = self.covariates.labels[variable.name][index[0]]
        for axis, dim in enumerate(variable.dims[: len(labels)]):
            coords = self.fit.null_model.coords.get(dim, ())
            counted = (
                len(coords)
                and all(c == i for i, c in enumerate(coords[:3]) if isinstance(c, int | np.integer))
                and isinstance(coords[0], int | np.integer)
            )
            if len(coords) > original[axis] and not (
                counted and axis == 0 and variable.name in self.covariates.labels
            ):
                labels[axis] = coords[original[axis]]
        return ", ".join(map(in_words, labels))


def in_words(label: Any) -> str:
    text = str(label.astype("datetime64[s]")) if isinstance(label, np.datetime64) else str(label)
    return text.removesuffix(" 00:00:00").removesuffix("T00:00:00")


def intervals_of(sample: Sample) -> Intervals:
    x, low = sample._x[0], np.array(sample.residuals[0])
    high = low.copy()
    if sample._steps is not None:
        upper, mass = (step[0] for step in sample._steps)
        far = (upper < EDGE) | (upper - mass > 1 - EDGE)
        wide = (mass > 0) & ~far
        low[wide], high[wide] = (
            scipy.special.ndtri(q[wide].clip(1e-14, 1 - 1e-14)) for q in (upper - mass, upper)
        )
        if far.any() and (logp := sample._logp_at(sample._x)) is not None:
            # Far out, the deviance residual is near the normal score.
            fall = np.nanmax(sample._logp_at(sample._fit.pool[:1])) - logp[0][far]  # type: ignore[arg-type]
            low[far] = high[far] = np.copysign(
                np.sqrt(2 * np.nan_to_num(fall).clip(18, 1e6)), low[far]
            )
    return Intervals(low, high, x == 0)
