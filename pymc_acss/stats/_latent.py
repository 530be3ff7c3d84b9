"""Data sets seen at the modes of their own latent variables."""

from functools import cached_property

import numpy as np

from pymc_acss._anchors.redraw import RedrawTarget
from pymc_acss._base import Array, Rng
from pymc_acss._graph.draws import Draws
from pymc_acss._model.with_data import ModelWithData
from pymc_acss.stats._fit import Fit, Sample, read_only

_MOST_DENSE = 5_000_000
_DRAWS = 40  # at each data set's modes, for what PyMC has no formula for


class LatentFit(Fit):
    """Depends on the held part of the draw and on simulated data alone."""

    def __init__(
        self, model_data: ModelWithData, target: RedrawTarget, seed: int, point: dict[str, Array]
    ) -> None:
        held = {latent.name: point[latent.name] for latent in target.hierarchy.held}
        super().__init__(model_data, target.pilot, target.whole_theta, seed, held)
        self.target, self.hierarchy = target, target.hierarchy

    def sample(self, x: Array, numbers: Array, rng: Rng) -> "LatentSample":
        return LatentSample(self, x, numbers, rng)

    @cached_property
    def simulated(self) -> "LatentSample":
        few = self.target.pool[: int(np.clip(500_000 // self.hierarchy.size, 20, 60))]
        return self.sample(few, np.arange(1, len(few) + 1), np.random.default_rng(0))

    @cached_property
    def design(self) -> tuple[Array, Array]:
        """Reading it takes a dense column for each redrawn value."""
        if self.likelihood.size * len(self.target.pool[0, self.hierarchy.size :]) > _MOST_DENSE:
            return np.zeros((self.likelihood.size, 0)), np.zeros(0, dtype=int)
        return super().design

    @cached_property
    def means_differ(self) -> bool:
        return True


class LatentSample(Sample):
    _fit: LatentFit

    def __init__(self, fit: LatentFit, whole: Array, numbers: Array, rng: Rng) -> None:
        super().__init__(fit, whole[:, : fit.hierarchy.size], numbers, rng)
        self._whole = whole

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            u = self._fit.target.modes(self._whole)
        return {"held": self._fit.target.held[None, None], "u": u[:, None], "x": self._x[:, None]}

    @property
    def modes(self) -> dict[str, Array]:
        hierarchy = self._fit.hierarchy
        pairs = zip(hierarchy.populations, hierarchy.natural(**self._inputs), strict=True)
        return {p.name: values[:, 0].astype(p.latent.rv.dtype) for p, values in pairs}

    def _rows(self, index: int, kind: str) -> Array | None:
        tape = self._fit.hierarchy.row_tape(index, kind)
        return None if tape is None else tape(**self._inputs)[0][:, 0]

    @cached_property
    def _simulated(self) -> Array:
        """For each value: the mean and the variance of draws, and the number below and equal."""
        inputs = {name: self._inputs[name] for name in ("held", "u")}
        tape, sums = self._fit.hierarchy.row_draws.bind(**inputs), np.zeros((4, *self._x.shape))
        for _ in range(_DRAWS):
            gap = tape(draws=Draws(self._rng, len(self._x)))[0][:, 0] - self._x
            for total, term in zip(sums, (gap, gap**2, gap < 0, gap == 0), strict=True):
                total += term
        mean = sums[0] / _DRAWS
        return np.array(
            [self._x + mean, np.maximum(sums[1] / _DRAWS - mean**2, 0), sums[2], sums[3]]
        )

    @cached_property
    def fitted(self) -> Array:
        fitted = np.empty(self._x.shape)
        for index, variable in enumerate(self._fit.hierarchy.variables):
            exact = self._rows(index, "mean")
            usable = exact is not None and np.isfinite(exact).all()
            fitted[:, variable.span] = exact if usable else self._simulated[0][:, variable.span]
        return read_only(fitted)

    @cached_property
    def pearson(self) -> Array:
        variance = self._simulated[1] + self._fit.discrete / _DRAWS
        return read_only((self._x - self.fitted) / np.sqrt(np.maximum(variance, 1e-300)))

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The distribution function at each value, and its step there."""
        steps, fit = np.zeros((2, *self._x.shape)), self._fit
        for index, variable in enumerate(fit.hierarchy.variables):
            span, known = variable.span, fit._distribution_functions[index] is not None
            if known and (logcdf := self._rows(index, "logcdf")) is not None:
                mass = self._rows(index, "logp") if variable.discrete else None
                steps[0][:, span], steps[1][:, span] = (
                    np.exp(logcdf),
                    0 if mass is None else np.exp(mass),
                )
            else:
                below, equal = self._simulated[2:, :, span]
                steps[0][:, span], steps[1][:, span] = (
                    (below + equal + 1) / (_DRAWS + 1),
                    (equal + 1) / (_DRAWS + 1),
                )
        return np.nan_to_num(steps[0], nan=0.5), np.nan_to_num(steps[1])

    def _logp_at(self, x: Array) -> Array | None:
        hierarchy, inputs = self._fit.hierarchy, {**self._inputs, "x": x[:, None]}
        tapes = [hierarchy.row_tape(index, "logp") for index in range(len(hierarchy.variables))]
        return np.hstack([t(**inputs)[0][:, 0] for t in tapes if t]) if all(tapes) else None

    @cached_property
    def _scores(self) -> Array:
        return self._normal_scores(0.5) if self._fit.discrete.any() else self.residuals
