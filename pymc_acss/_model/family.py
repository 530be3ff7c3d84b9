"""A likelihood with all that can be learnt about it from simulated data."""

from functools import cached_property

import numpy as np

from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss._model import limits
from pymc_acss._model.data import position
from pymc_acss._model.likelihood import Likelihood
from pymc_acss._model.observed import Observed, is_custom
from pymc_acss._model.proposals import LocalProposals, has_fixed_sum
from pymc_acss._model.rows import confirmed, rows_in_graph
from pymc_acss._model.simulate import simulate
from pymc_acss._model.smoothness import SmoothnessCheck

FLAT = 1e-12  # an eigenvalue of a matrix with unit diagonal below this counts as zero


class NoSimulationError(Exception):
    """The model gives no usable data at any starting value."""


class WrongKindError(Exception):
    """The draws show that a variable taken for continuous is discrete, or the reverse."""

    def __init__(self, variable: Observed) -> None:
        self.variable = variable


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scale = np.where(scale > 1e-150, scale, 1.0)
    return matrices / scale[..., None] / scale[..., None, :], scale


def rank(information: Array) -> int:
    return int((np.linalg.eigvalsh(unit_diagonal(information)[0]) > FLAT).sum())


class Family:
    """Nothing here depends on the observed values."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.rows = rows_in_graph(likelihood)
        rng = np.random.default_rng(0)
        centre, self.reach = self._centre(rng)
        # A generic point: at the centre itself, zeros and symmetries hide structure.
        jitter = self.reach * rng.uniform(0.2, 0.5, len(centre)) * rng.choice([-1, 1], len(centre))
        for _ in range(8):
            self.probe = centre + jitter
            if (pool := self._usable_draws(self.probe, self.pool_size, rng)) is not None:
                break
            jitter = jitter / -4
        else:
            raise NoSimulationError
        self._check_kinds(pool)
        rows = confirmed(likelihood, self.rows, self.probe, pool, rng)
        if rows is not self.rows:
            self.rows = rows
            pool = self.simulate(self.probe, self.pool_size, rng)
        self.pool = pool
        shifts = [0, 6, -6, 14, -14] if self.parameters.transformed.any() else [0]
        self.starts = [centre + jitter / 4 + s * self.parameters.transformed for s in shifts]
        self.starts.append(jitter / 4)
        self._refuse_unusable_rows()
        self.smoothness = SmoothnessCheck(likelihood)
        self.smoothness.run(self.probe, pool[0], self.reach, np.geomspace(0.01, 8, 8))
        self._refuse_inconsistent_logp(rng)

    @property
    def sample_size(self) -> int:
        return self.rows.count if self.has_short_rows else self.likelihood.size

    @cached_property
    def has_short_rows(self) -> bool:
        """Whether the rows are many or small enough to be moved one at a time."""
        return self.rows.spans is not None and self.rows.width <= max(16, 4 * self.rows.count)

    @property
    def pool_size(self) -> int:
        """Enough simulated data sets to give the Fisher information to a few percent."""
        d = self.parameters.size
        wanted = int(np.clip(5000 * d / self.likelihood.size, 16, 300))
        return max(wanted, (2 * d + 30) // sum(self.likelihood.counts))

    def simulate(self, theta: Array, count: int, rng: Rng) -> Array:
        return simulate(self.likelihood, self.rows, theta, count, rng)

    def _usable_draws(self, theta: Array, count: int, rng: Rng) -> Array | None:
        try:
            pool = self.simulate(theta, count, rng)
        except ValueError:
            return None
        usable = np.isfinite(self.likelihood.logp(theta[None], pool))
        return pool[usable] if usable.mean() > 0.5 else None

    def _centre(self, rng: Rng) -> tuple[Array, Array]:
        """A starting point, and how far each entry can move without changing a row's law much."""
        initial = self.parameters.initial
        # An inverse or an identity link needs an intercept away from zero.
        nudged = initial + np.eye(len(initial))[:20]
        for centre in (initial, np.zeros_like(initial), initial + 0.1, *nudged):
            if (pool := self._usable_draws(centre, 16, rng)) is not None:
                per_row = np.diag(self.likelihood.score_gram(centre, pool)) / self.likelihood.size
                reach = np.where(per_row > 1e-200, per_row * max(len(centre) / 4, 1), 1) ** -0.5
                bounded = self.parameters.transformed | self._looks_flat(centre, reach, pool)
                return centre, np.where(bounded, np.minimum(reach, 1), reach)
        raise NoSimulationError

    def _looks_flat(self, centre: Array, reach: Array, pool: Array) -> Array:
        """Entries whose small information is an accident of the centre, not a matter of units."""
        far = np.flatnonzero(reach > 1)
        flat = np.zeros(len(centre), dtype=bool)
        if far.size:
            steps = np.eye(len(centre))[far] * reach
            logp = self.likelihood.logp(
                np.vstack([centre, centre + steps, centre - steps]), pool[:1]
            )
            change = np.abs(logp[1:] - logp[0]).reshape(2, -1).max(axis=0)
            flat[far] = ~(change < 5 * self.likelihood.size)
        return flat

    def _check_kinds(self, pool: Array) -> None:
        for variable in self.likelihood.variables:
            values = pool[:, variable.span]
            whole = bool((values == np.round(values)).all() and np.abs(values).max() < 1e12)
            in_doubt = variable.rv.dtype.startswith("float") and variable.kind != "CensoredRV"
            if in_doubt and self.likelihood.drawable and whole != variable.discrete:
                raise WrongKindError(variable)

    def _refuse_unusable_rows(self) -> None:
        if self.has_short_rows:
            return
        for variable in self.likelihood.variables:
            if variable.kept is not None and self.rows.spans is None:
                raise UnsupportedModelError(
                    f"{variable.name!r} has missing values, and other values depend on them. "
                    "Drop the incomplete rows from every variable."
                )
        limits.check_dependent_size(self.likelihood.variables[0].name, self.likelihood.size)

    def _refuse_inconsistent_logp(self, rng: Rng) -> None:
        """The score of a normalised density has mean zero, on draws and after moves from them."""
        likelihood = self.likelihood
        custom = [variable.name for variable in likelihood.variables if is_custom(variable.rv)]
        name = custom[0] if custom else likelihood.variables[0].name
        for x in (self.pool, self._wander(self.pool, rng)) if custom else (self.pool,):
            _, score, hessian = likelihood.expand(self.probe[None], x)
            drift, curvature = np.abs(score.mean(axis=0)), np.abs(np.diag(hessian.mean(axis=0)))
            limit = np.maximum(7 * score.std(axis=0) / np.sqrt(len(x)), 0.7 * np.sqrt(curvature))
            if not (drift <= limit).all() or np.abs(x).max() > 1e50:
                raise UnsupportedModelError(
                    f"The logp of {name!r} is not the normalised density of its draws. "
                    "Include every term that depends on the parameters, return -inf outside the "
                    "support, and write censoring with pm.Censored. With no `random` function, "
                    "data that are all whole numbers are read as counts."
                )

    def _wander(self, x: Array, rng: Rng) -> Array:
        if not self.has_short_rows:
            return x
        propose = LocalProposals(
            self.likelihood,
            self.rows,
            self.probe,
            x,
            lambda grid: np.zeros((len(grid) - 1, self.rows.count)),
        )
        current = self.rows.total(self.likelihood.terms(self.probe[None], x))
        for _ in range(30):
            new, hastings = propose(x, rng)
            proposed = self.rows.total(self.likelihood.terms(self.probe[None], new))
            accepted = proposed - current + hastings > -rng.standard_exponential(current.shape)
            x = np.where(accepted[:, self.rows.of_value], new, x)
            current = np.where(accepted, proposed, current)
        return x

    @cached_property
    def information(self) -> Array:
        return self.likelihood.score_gram(self.probe, self.pool)

    @cached_property
    def _fixed_sums(self) -> list[Array | None]:
        pools = [
            self.pool[:, variable.span].reshape(len(self.pool), count, -1)
            for variable, count in zip(
                self.likelihood.variables, self.likelihood.counts, strict=True
            )
            if self.rows.spans is not None
        ]
        return [p[0].sum(axis=1) if has_fixed_sum(p) else None for p in pools]

    def check_support(self, x: Array) -> None:
        """Raise for the first row that has no density under any of several values of θ."""
        likelihood = self.likelihood
        terms = likelihood.terms(self.probe[None], x[None])
        if not all(np.isfinite(t).all() for t in terms):
            terms = likelihood.terms(np.vstack([self.probe, *self.starts]), x[None])
        for index, variable in enumerate(likelihood.variables):
            bad = ~np.isfinite(terms[index]).any(axis=0)
            values = x[variable.span]
            if len(values) % len(bad):
                bad = bad.any(keepdims=True)
            values = values.reshape(len(bad), -1)
            if self._fixed_sums and (total := self._fixed_sums[index]) is not None:
                bad |= np.abs(values.sum(axis=1) - total) > 1e-4 * np.abs(values).max(axis=1)
            if bad.any():
                row, width = int(bad.argmax()), values.shape[1]
                place = np.unravel_index(row * width, variable.shape or (1,))
                where = place if variable.origin is None else variable.origin[row * width]
                shown = ", ".join(f"{value:g}" for value in values[row, :8])
                raise ValueError(
                    f"{variable.name!r} has the value {shown if width == 1 else f'[{shown}]'} at "
                    f"{position(where)}, outside the support of its law. Correct the value, or "
                    "choose a likelihood that allows it."
                )
