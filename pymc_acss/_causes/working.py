"""A working model of the residuals, in which extensions of any likelihood can be compared.

Under the fitted model each value's normal score is standard normal. A count gives only an interval
for its score. An extension moves the scores' mean, scale or shape, and gains likelihood.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._linalg import TINY, new_directions

_STEP = 1e-6  # of the differences that give the gradient
_LEAST_TAIL = 1e-12
_IMPOSSIBLE = -1e6  # a finite log density for the optimiser to back away from
_MOST_SHIFT = 30.0  # in sds
_MOST_LOG_SCALE = 6.0
_ITERATIONS = 40
# Causes are told apart by whole units of log-likelihood, so a rough optimum will do.
_LEAST_GAIN = 1e-3
_LEAST_SLOPE = 0.02


class Shape(NamedTuple):
    """A parameter of the scores' law, with its starting value and its range."""

    name: str
    start: float
    low: float
    high: float


SKEW = Shape("skew", 0.0, -2.0, 2.0)
TAILS = Shape("tails", 0.5, 0.01, 10.0)
ZEROS = Shape("zeros", 0.05, 0.0, 0.99)
# Of a second normal component: its weight, its distance from the first, and the log of its sd.
UPPER_SHARE = Shape("upper share", 0.5, 0.01, 0.99)
APART = Shape("apart", 3.0, 0.0, 100.0)
WIDER = Shape("wider", 0.0, -3.0, 3.0)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each value's normal score lies from `low` to `high`. These are equal for a point."""

    low: Array
    high: Array
    is_zero: Array

    def take(self, places: Array | slice) -> "Intervals":
        return Intervals(self.low[places], self.high[places], self.is_zero[places])

    @property
    def middle(self) -> Array:
        share = (scipy.special.ndtr(self.low) + scipy.special.ndtr(self.high)) / 2
        middle = scipy.special.ndtri(share.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
        return np.where(self.low == self.high, self.low, middle)

    def logp(self, mean: Array, log_scale: Array, shapes: dict[Shape, Array]) -> Array:
        """Each value's log density or log mass. The arguments may have a leading axis."""
        if APART not in shapes:
            return self._of_one_hump(mean, log_scale, shapes)
        lower = self._of_one_hump(mean, log_scale, shapes)
        centre = mean + shapes[APART] * np.exp(log_scale)
        upper = self._of_one_hump(centre, log_scale + shapes[WIDER], shapes)
        share = shapes[UPPER_SHARE]
        return np.logaddexp(lower + np.log1p(-share), upper + np.log(share))

    def _of_one_hump(self, mean: Array, log_scale: Array, shapes: dict[Shape, Array]) -> Array:
        is_point = self.low == self.high
        scale = np.exp(log_scale)
        low, log_slope = _normalised((self.low - mean) / scale, shapes)
        logp = log_slope - 0.5 * low**2 - 0.5 * np.log(2 * np.pi) - log_scale
        if not is_point.all():
            high = _normalised((self.high - mean) / scale, shapes)[0]
            logp = np.where(is_point, logp, _log_mass(low, high))
        if ZEROS in shapes:
            logp = logp + np.log1p(-shapes[ZEROS])
            logp = np.where(self.is_zero, np.logaddexp(logp, np.log(shapes[ZEROS])), logp)
        return logp


def _log_mass(low: Array, high: Array) -> Array:
    """Of an interval under the normal law. It is taken in the lower tail, which is accurate."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    near = scipy.special.log_ndtr(np.maximum(sign * low, sign * high))
    far = scipy.special.log_ndtr(np.minimum(sign * low, sign * high))
    return near + np.log(TINY - np.expm1(far - near))


def _normalised(u: Array, shapes: dict[Shape, Array]) -> tuple[Array, Array | float]:
    """Johnson's map for tails, then the sinh-arcsinh map for skew; and the log of their slope."""
    log_slope: Array | float = 0.0
    if TAILS in shapes:
        log_slope = -0.5 * np.log1p((shapes[TAILS] * u) ** 2)
        u = np.arcsinh(shapes[TAILS] * u) / shapes[TAILS]
    if SKEW in shapes:
        skewed = np.sinh(np.arcsinh(u) - shapes[SKEW])
        log_slope = log_slope + 0.5 * (np.log1p(skewed**2) - np.log1p(u**2))
        u = skewed
    return u, log_slope


@dataclass(frozen=True, eq=False)
class Working:
    """`mean` and `log_scale` are free to move along the orthonormal columns that go with them."""

    data: Intervals
    mean_columns: Array
    scale_columns: Array
    mean: Array
    log_scale: Array
    kept: Array  # the values that are not set aside as outliers
    shapes: dict[Shape, float] = field(default_factory=dict)

    @classmethod
    def plain(cls, data: Intervals, scale: float = 1.0) -> "Working":
        """With a free intercept and nothing else."""
        count = len(data.low)
        none = np.zeros((count, 0))
        log_scale = np.full(count, np.log(scale))
        start = cls(data, none, none, np.zeros(count), log_scale, np.ones(count, bool))
        return start.extended(np.ones((count, 1)))

    def terms(self) -> Array:
        shapes = {shape: np.array(value) for shape, value in self.shapes.items()}
        return self.data.logp(self.mean, self.log_scale, shapes)

    @property
    def logp(self) -> float:
        return float(self.terms()[self.kept].sum())

    @property
    def residuals(self) -> Array:
        return (self.data.middle - self.mean) / np.exp(self.log_scale)

    def extended(
        self, mean: Array | None = None, scale: Array | None = None, shape: Shape | None = None
    ) -> "Working":
        return replace(
            self,
            mean_columns=_joined(self.mean_columns, mean),
            scale_columns=_joined(self.scale_columns, scale),
            shapes=self.shapes if shape is None else {shape: shape.start, **self.shapes},
        )

    def fitted(self) -> "Working":
        """At the maximum of the likelihood."""
        count = self.kept.sum()
        means = self.mean_columns.shape[1]
        scales = self.scale_columns.shape[1]
        # So that a unit step in any parameter matters about equally.
        mean_unit = np.sqrt(count) * np.exp(np.median(self.log_scale))
        scale_unit = np.sqrt(count / 2)

        def at(vector: Array) -> "Working":
            shifts, stretches, shapes = np.split(vector, [means, means + scales])
            return replace(
                self,
                mean=self.mean + self.mean_columns @ (mean_unit * shifts),
                log_scale=self.log_scale + self.scale_columns @ (scale_unit * stretches),
                shapes=dict(zip(self.shapes, shapes.tolist(), strict=True)),
            )

        def loss(vector: Array) -> tuple[float, Array]:
            terms, slopes = at(vector)._terms_and_slopes()
            gradient = [
                mean_unit * slopes[0] @ self.mean_columns,
                scale_unit * slopes[1] @ self.scale_columns,
                slopes[2:].sum(axis=1),
            ]
            return -terms.sum() / count, -np.hstack(gradient) / count

        start = np.append(np.zeros(means + scales), list(self.shapes.values()))
        bounds = [(-_MOST_SHIFT, _MOST_SHIFT)] * means
        bounds += [(-_MOST_LOG_SCALE, _MOST_LOG_SCALE)] * scales
        bounds += [(shape.low, shape.high) for shape in self.shapes]
        options = {
            "maxiter": _ITERATIONS,
            "ftol": _LEAST_GAIN / count,
            "gtol": _LEAST_SLOPE / np.sqrt(count),
        }
        return at(scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x)

    def _terms_and_slopes(self) -> tuple[Array, Array]:
        """Each value's logp, and a row of its slopes in the mean, the log scale and each shape."""
        parameters = 2 + len(self.shapes)
        # Row 0 moves nothing, and each later row moves one parameter.
        steps = _STEP * np.eye(1 + parameters)[:, 1:, None]
        shapes = {
            shape: value + steps[:, place]
            for place, (shape, value) in enumerate(self.shapes.items(), 2)
        }
        terms = self.data.logp(self.mean + steps[:, 0], self.log_scale + steps[:, 1], shapes)
        terms = np.nan_to_num(terms, nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE) * self.kept
        return terms[0], (terms[1:] - terms[0]) / _STEP


def _joined(known: Array, columns: Array | None) -> Array:
    return known if columns is None else np.hstack([known, new_directions(known, columns)])
