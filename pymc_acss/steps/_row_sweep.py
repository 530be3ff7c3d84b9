"""The tuned kernel for independent rows."""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.proposals import LocalProposals
from pymc_acss.steps._cells import cells_for
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._loops import RowState, compiled, sweep_rows
from pymc_acss.steps._row_terms import RowTerms
from pymc_acss.steps._transfer import transfers_for

_FRESH_SHARE = 0.25  # of sweeps, which propose new draws; the rest are local, for outliers
_FRESH_SHARE_OF_FLIPS = 0.1  # a flip always proposes a change, and a fresh draw often does not

# A sweep over a table is fastest with many chains side by side, as far as memory allows.
_CHAINS_A_CHUNK = 256
_MOST_VALUES_A_CHUNK = 2**22

# Simulated data show no outliers, so the steps that one needs to come in are a floor on L.
_LEAST_STEPS_BOUNDED = 10  # an outlier can be swapped for a typical value at once
_LEAST_STEPS_SCALAR = 20  # it has to shrink a little at a time
_LEAST_STEPS_VECTOR = 40  # and in more than one direction

_OUTLIER_DRAWS = 8  # data sets enough for a rough mean over all their rows
_OUTLIER_DISTANCE = 30  # times a value's own distance from its mean: far into any tail
_BOUNDED_GROWTH = 4  # in the jump of W g; an unbounded score would grow as the distance does


class RowSweepMoves(Moves):
    """A step proposes a value for every row, then accepts or rejects each in turn.

    Fresh draws forget the data quickly. Local proposals let an outlier give up its share of the
    score a little at a time, which no swap for a typical value can do.

    The sweeps run over a table of the rows where one fits, and otherwise on the model's graph.
    """

    name = "RowSweep"
    can_thin = True

    def __init__(self, target: Target) -> None:
        likelihood = target.likelihood
        theta = target.whole_theta
        self._terms = RowTerms(target, self.name)
        self._rows = self._terms.rows
        self._local = LocalProposals(likelihood, self._rows, theta, target.pool, self._terms.jumps)
        self._draw = likelihood.sampler(theta) if likelihood.drawable else None
        fresh_share = _FRESH_SHARE_OF_FLIPS if self._local.only_flips else _FRESH_SHARE
        # A table can be drawn from, even where the model cannot.
        self._fresh_share = 0.0 if self._draw is None else fresh_share
        self._transfers = transfers_for(target, self._terms)
        self._cells = None if self._transfers else cells_for(target, self._terms, fresh_share)
        self.is_exact = self._cells is None or self._cells.exact
        if self._cells is None:
            self._terms.look_up_counts(target)
        else:
            wanted = max(_CHAINS_A_CHUNK * likelihood.size, self.values_a_chunk)
            self.values_a_chunk = min(wanted, _MOST_VALUES_A_CHUNK)
        self.least_steps = self._steps_for_an_outlier(target)

    def _steps_for_an_outlier(self, target: Target) -> int:
        if self._local.only_flips or (self._draw is not None and self._has_bounded_scores(target)):
            return _LEAST_STEPS_BOUNDED
        return _LEAST_STEPS_SCALAR if self._rows.width == 1 else _LEAST_STEPS_VECTOR

    def _has_bounded_scores(self, target: Target) -> bool:
        """Whether a far outlier could be swapped for a typical value, as under heavy tails."""
        if any(variable.discrete for variable in target.likelihood.variables):
            return False
        x = target.pool[:_OUTLIER_DRAWS]
        far = x + _OUTLIER_DISTANCE * (x - target.pool.mean(axis=0))
        in_turns = np.stack([x, far], axis=1).reshape(-1, x.shape[1])
        jump_out = self._terms.jumps(in_turns)[::2].mean()
        return bool(jump_out < _BOUNDED_GROWTH * self._terms.jumps(x).mean())

    def log_density(self, x: Array) -> Array | None:
        if self.is_exact or self._cells is None or self.share < 1:
            return None
        return self._cells.log_density(x)

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        if self._cells is None or self.share < 1:
            return self._run_on_the_graph(x, steps, rng)
        held = self._cells.holds(x)
        if held.all():
            return self._cells.run(x, steps, rng)
        # The model all but rules out a value off the table, so this choice keeps the level.
        new = np.empty(x.shape)
        rates = np.empty(len(x))
        new[held], rates[held] = self._cells.run(x[held], steps, rng)
        new[~held], rates[~held] = self._run_on_the_graph(x[~held], steps, rng)
        return new, rates

    def _run_on_the_graph(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        logp, slopes = self._terms(x)
        x = x.copy()
        state = (x, logp, slopes)
        gradient = self._terms.gradient(slopes)
        visits = int(np.ceil(self.share * self._rows.count))
        accepted = np.zeros(len(x))
        transferred = np.zeros(len(x))
        # Transfers come before and after every sweep, so the whole reads the same both ways.
        for step in range(steps + 1):
            if self._transfers is not None:
                transferred += self._transfers.run(state, gradient, rng) / (steps + 1)
            if step < steps:
                accepted += self._sweep(state, gradient, visits, rng)
        return x, np.maximum(accepted / (steps * visits), transferred)

    def _sweep(self, state: RowState, gradient: Array, visits: int, rng: Rng) -> Array:
        """Try to move `visits` rows of each chain, in place. Returns how many were accepted."""
        x, logp, _ = state
        new, allowance, fresh = self._propose(x, rng)
        new_logp, new_slopes = self._terms(new)
        allowance[fresh] = logp[fresh] - new_logp[fresh]  # the rows' own law cancels
        allowance += rng.standard_exponential(allowance.shape)
        rows = np.broadcast_to(np.arange(self._rows.count, dtype=np.uint32), logp.shape)
        accepted = np.zeros(len(x))
        compiled(sweep_rows)(
            state,
            (new, new_logp, new_slopes),
            gradient,
            allowance,
            np.ascontiguousarray(rng.permuted(rows, axis=1)[:, :visits]),
            self._terms.basis,
            self._rows.entries,
            accepted,
        )
        return accepted

    def _propose(self, x: Array, rng: Rng) -> tuple[Array, Array, Array]:
        """New data sets, each row's log Hastings ratio, and which chains got fresh draws."""
        fresh = rng.random(len(x)) < self._fresh_share
        new = np.empty_like(x)
        hastings = np.zeros((len(x), self._rows.count))
        if self._draw is not None and fresh.any():
            new[fresh] = self._draw(int(fresh.sum()), rng)
        if not fresh.all():
            new[~fresh], hastings[~fresh] = self._local(x[~fresh], rng)
        return new, hastings, fresh
