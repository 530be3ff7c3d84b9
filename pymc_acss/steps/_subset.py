"""The paper's kernel for independent rows, with the paper's tuning."""

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng, UnsupportedModelError
from pymc_acss.steps._kernel import Moves
from pymc_acss.steps._row_terms import RowTerms
from pymc_acss.steps._tuning import PAPER_MOST_STEPS, paper_steps, simulated_chains

_LEAST_ACCEPTANCE = 0.2  # the paper's floor for a size
_WARM_UP_VISITS = 3  # to each row, so that the simulated chains feel the conditioning
_SIZES = 16  # that are tried, evenly spaced in the log from 1 to n
_TRIAL_STEPS = 16  # for each size: with several chains, enough for a rough rate
_ROWS_A_PROPOSAL = 5  # a pace proposes one row in this many, as `tune` runs several paces at once


class SubsetMoves(Moves):
    """A step redraws `size` rows from the fitted model, and accepts or rejects them together."""

    name = "SubsetResample"

    def __init__(self, target: Target, rng: Rng, size: int | None = None) -> None:
        self._terms = RowTerms(target, self.name)
        if not target.likelihood.drawable:
            raise UnsupportedModelError(
                f"step=SubsetResample needs draws of {target.likelihood.variables[0].name!r}, "
                "which has only a logp. Give it a `random` function, or use step=None."
            )
        self._draw = target.likelihood.sampler(target.whole_theta)
        n = self._terms.rows.count
        if size is not None and size > n:
            raise ValueError(f"size must be at most the number of rows, {n}, not {size}.")
        sizes = [size] if size else sorted(set(np.geomspace(1, n, _SIZES).round().astype(int)))
        self.size, rate = self._best_size(target, sizes, rng)
        self.steps = paper_steps(2 * n, self.size * rate)  # each row is redrawn twice, on average
        self.pace = max(1, n // (_ROWS_A_PROPOSAL * self.size))

    def _best_size(self, target: Target, sizes: list[int], rng: Rng) -> tuple[int, float]:
        """The size that changes most rows a step on simulated data, and its rate of acceptance."""
        warm_up = min(_WARM_UP_VISITS * self._terms.rows.count, PAPER_MOST_STEPS)
        x, _ = self._resample(simulated_chains(target), 1, warm_up, rng)
        rates = {size: self._resample(x, size, _TRIAL_STEPS, rng)[1].mean() for size in sizes}
        allowed = [size for size in sizes if rates[size] >= _LEAST_ACCEPTANCE] or [min(sizes)]
        best = max(allowed, key=lambda size: size * rates[size])
        return int(best), rates[best]

    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        return self._resample(x, self.size, steps, rng)

    def _resample(self, x: Array, size: int, steps: int, rng: Rng) -> tuple[Array, Array]:
        terms = self._terms
        _, slopes = terms(x)
        gradient = terms.gradient(slopes)
        total = np.zeros(len(x))
        for _ in range(steps):
            keys = rng.random((len(x), terms.rows.count))
            chosen = keys <= np.partition(keys, size - 1, axis=1)[:, size - 1, None]
            new = self._draw(len(x), rng)
            _, new_slopes = terms(new)
            shift = terms.shift(np.where(chosen, new_slopes - slopes, 0.0))
            # The rows' own density cancels, which leaves the rise in ½ |W g|².
            cost = (shift * (gradient + 0.5 * shift)).sum(axis=1)
            accepted = cost < rng.standard_exponential(len(x))
            chosen &= accepted[:, None]
            x = np.where(chosen[:, terms.rows.of_value], new, x)
            slopes = np.where(chosen, new_slopes, slopes)
            gradient[accepted] += shift[accepted]
            total += accepted
        return x, total / steps
