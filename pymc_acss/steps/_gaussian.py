"""Kernels for jointly Gaussian data, where W g is a quadratic form in the whitened data z."""

from collections.abc import Iterable

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._guards import limits
from pymc_acss._likelihood.gaussian import Gaussian, gaussian_form
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._loops import compiled, sweep_gaussian
from pymc_acss.steps._tuning import paper_steps, simulated_chains

_DATA_SETS_A_BATCH = 256  # bounds the memory of the graph's intermediate arrays
_CURVATURE_COPIES = 4  # arrays of its size that are alive while it is built

# The tuning of Crank-Nicolson.
_WARM_UP_STEPS = 300  # so that the simulated chains feel the conditioning
_TRIALS = 500  # proposals for each ρ, as in the paper
_LEAST_ACCEPTANCE = 0.05  # the paper's floor for a ρ
_CANDIDATES = 20  # values of 1 - ρ², evenly spaced in the log
_LEAST_RENEWED = 0.01  # the smallest of them renews this much of one coordinate in all
_MOST_RENEWED = 0.99  # and the largest this much of every coordinate
_FORGETTINGS = 20  # the paper's L, in units of the steps that cut the likeness by a factor of e


def score_slopes(target: Target, form: Gaussian, z: Array) -> Array:
    """The gradient in z of each entry of W g, with shape (data sets, d, n)."""
    if not target.size:
        return np.zeros((len(z), 0, z.shape[1]))
    x = form.colour(z)
    slopes = []
    for start in range(0, len(x), _DATA_SETS_A_BATCH):
        batch = x[start : start + _DATA_SETS_A_BATCH]
        slopes.append(
            target.likelihood.data_gradient(target.whole_theta, batch, target.score_map.T)
        )
    return form.pull_back(np.concatenate(slopes))


def dense_form(target: Target) -> Gaussian | None:
    """The law of the data at θ, with a full covariance, if it is Gaussian."""
    return gaussian_form(target.likelihood, target.whole_theta, target.pool, diagonal=False)


class _QuadraticMoves(Moves):
    """Entry j of W g is constant[j] + linear[j] z + ½ zᵀ curvature[:, j] z."""

    def __init__(self, target: Target, form: Gaussian | None = None) -> None:
        name = target.likelihood.variables[0].name
        n = target.likelihood.size
        limits.check_dependent_size(name, n)
        form = form or dense_form(target)
        if form is None:
            raise UnsupportedModelError(
                f"step={self.name} needs jointly Gaussian data, and {name!r} is not. Use step=None."
            )
        floats = _CURVATURE_COPIES * n * n * target.size
        limits.require_memory(floats, f"The curvature of {name!r}")
        self._form = form
        # The slopes are linear in z, so those at 0 and at each unit vector give them all.
        slopes = score_slopes(target, form, np.vstack([np.zeros(n), np.eye(n)]))
        curvature = slopes[1:] - slopes[0]
        self._constant = target.whitened_gradient(form.mean[None])[0]
        self._linear = slopes[0].copy()
        self._curvature = np.ascontiguousarray(curvature + curvature.transpose(2, 1, 0)) / 2

    def _expand(self, z: Array) -> tuple[Array, Array]:
        """W g, with shape (chains, d), and its gradient in z, with shape (chains, d, n)."""
        n, d, _ = self._curvature.shape
        bent = (z @ self._curvature.reshape(n, d * n)).reshape(len(z), d, n)
        gradient = self._constant + np.einsum("bjn,bn->bj", self._linear + 0.5 * bent, z)
        return gradient, self._linear + bent

    def _squared_gradient(self, z: Array) -> Array:
        gradient, _ = self._expand(z)
        return np.square(gradient).sum(axis=1)

    def _coloured(self, z: Array, x: Array, accepted: Array) -> Array:
        """The data sets for z. A chain that accepted nothing keeps its x, free of rounding."""
        return np.where(accepted[:, None] > 0, self._form.colour(z), x)

    def log_density(self, x: Array) -> Array:
        z = self._form.whiten(x)
        return -0.5 * ((z * z).sum(axis=1) + self._squared_gradient(z))


class GaussianSweepMoves(_QuadraticMoves):
    """A step moves each whitened coordinate once, at the cost of one Crank-Nicolson step."""

    name = "GaussianSweep"
    least_steps = 30  # for an outlier to come in, which simulated data cannot show

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        z = np.array(self._form.whiten(x), order="C")
        gradient, slopes = self._expand(z)
        accepted = np.zeros(len(x))
        compiled(sweep_gaussian)(z, gradient, slopes, self._curvature, steps, rng, accepted)
        return self._coloured(z, x, accepted), accepted / (steps * z.shape[1])


class CrankNicolsonMoves(_QuadraticMoves):
    """The paper's kernel: a step proposes ρ z + √(1 - ρ²) times a fresh draw, tuned its way."""

    name = "CrankNicolson"

    def __init__(self, target: Target, rng: Rng, rho: float | None = None) -> None:
        super().__init__(target)
        renewed = np.geomspace(_LEAST_RENEWED / target.likelihood.size, _MOST_RENEWED, _CANDIDATES)
        candidates = [rho] if rho else np.sqrt(1 - renewed).tolist()
        likeness = self._likeness_after_a_step(target, candidates, rng)
        self.rho = min(likeness, key=lambda candidate: likeness[candidate])
        self.steps = paper_steps(_FORGETTINGS, 1 - max(likeness[self.rho], 0))
        self.pace = max(1, self.steps // _FORGETTINGS)

    def _likeness_after_a_step(
        self, target: Target, candidates: Iterable[float], rng: Rng
    ) -> dict[float, float]:
        """The correlation of z with its next value: for the first ρ, and each that is accepted."""
        cautious = float(np.sqrt(1 - 1 / (target.likelihood.size + 1)))
        x, _ = self._mix(simulated_chains(target), cautious, _WARM_UP_STEPS, rng)
        x = np.repeat(x, max(1, _TRIALS // len(x)), axis=0)
        z = self._form.whiten(x)
        likeness: dict[float, float] = {}
        for rho in candidates:
            new, rate = self._mix(x, rho, 1, rng)
            if rate.mean() >= _LEAST_ACCEPTANCE or not likeness:
                distance = np.square(self._form.whiten(new) - z).mean()
                likeness[float(rho)] = 1 - distance / 2
        return likeness

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        return self._mix(x, self.rho, steps, rng)

    def _mix(self, x: Array, rho: float, steps: int, rng: Rng) -> tuple[Array, Array]:
        z = self._form.whiten(x)
        # The proposal keeps the normal law of z, so only ½ |W g|² counts.
        energy = 0.5 * self._squared_gradient(z)
        total = np.zeros(len(x))
        for _ in range(steps):
            new = rho * z + np.sqrt(1 - rho**2) * rng.standard_normal(z.shape)
            new_energy = 0.5 * self._squared_gradient(new)
            accepted = new_energy - energy < rng.standard_exponential(len(x))
            z[accepted] = new[accepted]
            energy[accepted] = new_energy[accepted]
            total += accepted
        return self._coloured(z, x, total), total / steps
