"""A working model of the residuals, in which extensions of any likelihood can be compared.

Under the fitted model each value's normal score is standard normal. A count gives only an interval
for its score. An extension moves the scores' mean, scale or shape, and gains likelihood.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._linalg import new_directions

# A shape's starting value, and its range.
SHAPES = {"skew": (0.0, -2.0, 2.0), "tails": (0.5, 0.01, 10.0), "zeros": (0.05, 0.0, 0.99)}
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each value's normal score lies from `low` to `high`. These are equal for a point."""

    low: Array
    high: Array
    is_zero: Array

    @property
    def middle(self) -> Array:
        points = self.low == self.high
        share = (scipy.special.ndtr(self.low) + scipy.special.ndtr(self.high)) / 2
        return np.where(points, self.low, scipy.special.ndtri(share.clip(1e-12, 1 - 1e-12)))

    def logp(self, mean: Array, log_scale: Array, shapes: dict[str, Array]) -> Array:
        """The arguments may have a leading axis."""
        points, scale = self.low == self.high, np.exp(log_scale)
        low, slope = _normalised((self.low - mean) / scale, shapes)
        logp = slope - 0.5 * low**2 - 0.5 * np.log(2 * np.pi) - log_scale
        if not points.all():
            high = _normalised((self.high - mean) / scale, shapes)[0]
            flip = np.where(low + high > 0, -1.0, 1.0)
            near, far = (f(flip * low, flip * high) for f in (np.maximum, np.minimum))
            near, far = scipy.special.log_ndtr(near), scipy.special.log_ndtr(far)
            logp = np.where(points, logp, near + np.log(1e-300 - np.expm1(far - near)))
        if "zeros" in shapes:
            logp = logp + np.log1p(-shapes["zeros"])
            logp = np.where(self.is_zero, np.logaddexp(logp, np.log(shapes["zeros"])), logp)
        return logp


def _normalised(u: Array, shapes: dict[str, Array]) -> tuple[Array, Array | float]:
    """Johnson's map for tails, then the sinh-arcsinh map for skew; and the log of their slope."""
    slope: Array | float = 0.0
    if "tails" in shapes:
        slope = -0.5 * np.log1p((shapes["tails"] * u) ** 2)
        u = np.arcsinh(shapes["tails"] * u) / shapes["tails"]
    if "skew" in shapes:
        skewed = np.sinh(np.arcsinh(u) - shapes["skew"])
        slope, u = slope + 0.5 * (np.log1p(skewed**2) - np.log1p(u**2)), skewed
    return u, slope


@dataclass(frozen=True, eq=False)
class Working:
    """`mean` and `log_scale` are free to move along the columns that go with them."""

    data: Intervals
    mean_columns: Array
    scale_columns: Array
    mean: Array
    log_scale: Array
    kept: Array  # the values that are not set aside as outliers
    shapes: dict[str, float] = field(default_factory=dict)

    def terms(self) -> Array:
        shapes = {name: np.array(value) for name, value in self.shapes.items()}
        return self.data.logp(self.mean, self.log_scale, shapes)

    @property
    def logp(self) -> float:
        return float(self.terms()[self.kept].sum())

    @property
    def residuals(self) -> Array:
        return (self.data.middle - self.mean) / np.exp(self.log_scale)

    def extended(
        self, mean: Array | None = None, scale: Array | None = None, shape: str | None = None
    ) -> "Working":
        return replace(
            self,
            mean_columns=_joined(self.mean_columns, mean),
            scale_columns=_joined(self.scale_columns, scale),
            shapes=self.shapes if shape is None else {shape: SHAPES[shape][0], **self.shapes},
        )

    def fitted(self) -> "Working":
        count, names = self.kept.sum(), list(self.shapes)
        cuts = np.cumsum([self.mean_columns.shape[1], self.scale_columns.shape[1]])
        # So that a unit step in any parameter matters about equally.
        unit = np.sqrt(count) * np.exp(np.median(self.log_scale)), np.sqrt(count / 2)
        steps = _STEP * np.eye(3 + len(names))[:, 1:, None]

        def at(vector: Array) -> "Working":
            a, b, shapes = np.split(vector, cuts)
            return replace(
                self,
                mean=self.mean + self.mean_columns @ (unit[0] * a),
                log_scale=self.log_scale + self.scale_columns @ (unit[1] * b),
                shapes=dict(zip(names, shapes.tolist(), strict=True)),
            )

        def loss(vector: Array) -> tuple[float, Array]:
            now = at(vector)
            shapes = {name: now.shapes[name] + steps[:, 2 + i] for i, name in enumerate(names)}
            terms = self.data.logp(now.mean + steps[:, 0], now.log_scale + steps[:, 1], shapes)
            terms = np.nan_to_num(terms, nan=-1e6, neginf=-1e6) * self.kept
            slopes = (terms[1:] - terms[0]) / _STEP
            moves = (
                unit[0] * slopes[0] @ self.mean_columns,
                unit[1] * slopes[1] @ self.scale_columns,
            )
            return -terms[0].sum() / count, -np.hstack([*moves, slopes[2:].sum(axis=1)]) / count

        start = np.append(np.zeros(cuts[1]), list(self.shapes.values()))
        bounds = [(-30.0, 30.0)] * cuts[0] + [(-6.0, 6.0)] * (cuts[1] - cuts[0])
        options = {"maxiter": 40, "ftol": 1e-3 / count, "gtol": 0.02 / np.sqrt(count)}
        bounds += [SHAPES[name][1:] for name in names]
        return at(scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x)


def _joined(known: Array, columns: Array | None) -> Array:
    return known if columns is None else np.hstack([known, new_directions(known, columns)])
