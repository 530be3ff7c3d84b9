"""The tuned kernel for independent rows."""

import numpy as np

from pymc_acss._base import Array, Rng
from pymc_acss._estimate.target import Target
from pymc_acss._model.proposals import LocalProposals
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._loops import compiled, sweep_rows
from pymc_acss.steps._row_state import RowTerms

_FRESH = 0.3  # the share of sweeps that propose new draws from the model


class RowSweepMoves(Moves):
    """A step proposes a value for every row, then accepts or rejects each in random order.

    Fresh draws forget the data quickly. Local proposals let an outlier give up its share of the
    score a little at a time, which no swap for a typical value can do.
    """

    name, can_thin = "RowSweep", True

    def __init__(self, target: Target) -> None:
        likelihood, theta = target.likelihood, target.whole_theta
        self._terms = RowTerms(target, self.name)
        self._rows = rows = self._terms.rows
        self._local = LocalProposals(likelihood, rows, theta, target.pool)
        self._draw = likelihood.sampler(theta) if likelihood.drawable else None
        self._fresh = 0.1 if self._local.only_flips else _FRESH
        self.least_steps = 10 if self._local.only_flips else 30
        self._scale = self._local_scale(target.pool[:32])
        self._one_value_a_row = np.array_equal(rows.of_value, np.arange(likelihood.size))

    def _local_scale(self, pool: Array) -> Array:
        """Shorter steps for rows whose fresh draws would throw W g far."""
        changes = np.diff(self._terms(pool)[1], axis=1).transpose(2, 1, 0)
        metric = self._terms.basis @ self._terms.basis.mT
        jumps = np.sqrt(np.abs(np.nan_to_num(((changes @ metric) * changes).sum(axis=2))))
        return np.minimum(1.0, 1.5 / jumps.mean(axis=1))

    def _propose(self, x: Array, rng: Rng) -> tuple[Array, Array, Array]:
        new, hastings = self._local(x, self._scale, rng)
        fresh = np.flatnonzero(rng.random(len(x)) < (0 if self._draw is None else self._fresh))
        if self._draw is not None and fresh.size:
            new[fresh] = self._draw(fresh.size, rng)
        return new, hastings, fresh

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        x, total, sweep = x.copy(), np.zeros(len(x)), compiled(sweep_rows)
        logp, slopes = self._terms(x)
        gradient = self._terms.gradient(slopes)
        visits = int(np.ceil(self.share * self._rows.count))
        for _ in range(steps):
            new, log_ratio, fresh = self._propose(x, rng)
            new_logp, new_slopes = self._terms(new)
            log_ratio += new_logp - logp
            log_ratio[fresh] = 0.0  # the proposal is the row's own law, which cancels
            log_ratio += rng.standard_exponential(logp.shape)
            log_ratio[~np.isfinite(new_logp)] = -np.inf
            accepted = np.zeros(logp.shape, dtype=bool)
            uniforms = rng.random((len(x), visits))
            changes = new_slopes - slopes
            sweep(gradient, log_ratio, changes, self._terms.basis, uniforms, visits, accepted)
            entries = accepted if self._one_value_a_row else accepted[:, self._rows.of_value]
            x, logp = np.where(entries, new, x), np.where(accepted, new_logp, logp)
            slopes = np.where(accepted, new_slopes, slopes)
            total += np.count_nonzero(accepted, axis=1)
        return x, total / (steps * visits)
