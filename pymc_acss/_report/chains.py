"""Real chains of the kernel, for ArviZ.

Spokes are independent given the hub, so across copies R-hat and ESS would look perfect even if
nothing had moved.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss._compat import arviz_container, arviz_groups, arviz_uses_trees
from pymc_acss._likelihood.derivatives import batches_of
from pymc_acss._report.labels import Groups, without_slashes
from pymc_acss.steps._kernel import Kernel

# The most values in one of ArviZ's groups, which is 160 MB.
MOST_STORED = 20_000_000
# As many chains as ArviZ recommends for R-hat.
_CHAINS = 4
# Twice the 100 effective draws a chain that ArviZ asks for.
_MOST_DRAWS = 200
# R-hat splits each chain in two, so even the longest data keep this many.
_FEWEST_DRAWS = 10
# Log densities are found in batches this many times the usual size, for fewer calls.
_BATCH_FACTOR = 64


def run_chains(kernel: Kernel, x: Array, rng: Rng) -> tuple[Array, dict[str, Array]]:
    """Chains from the data: 2L steps as for a copy, then a draw every L/2 steps.

    Returns states of shape (chains, draws, values), and sample stats of shape (chains, draws).
    """
    draws = int(np.clip(MOST_STORED // (_CHAINS * len(x)), _FEWEST_DRAWS, _MOST_DRAWS))
    states = np.empty((_CHAINS, draws, len(x)))
    flat = states.reshape(-1, len(x))  # a view
    acceptance = np.ones((_CHAINS, draws))
    if kernel.moves.independent:
        flat[:], _ = kernel.advance(flat, 1, rng)
    else:
        state, _ = kernel.advance(np.tile(x, (_CHAINS, 1)), 2 * kernel.steps, rng)
        for draw in range(draws):
            state, acceptance[:, draw] = kernel.advance(state, math.ceil(kernel.steps / 2), rng)
            states[:, draw] = state

    stats = {"acceptance": acceptance}
    if kernel.target.likelihood.has_logp:
        stats["lp"] = _log_density(kernel.target, flat).reshape(acceptance.shape)
    stats["distance"] = np.array([1 - kernel.target.likeness(x, chain) for chain in states])
    return states, stats


def _log_density(target: Target, states: Array) -> Array:
    """The copies' log density, up to a constant, in batches that fit in memory."""
    width = max(target.size**2, states.shape[1]) // _BATCH_FACTOR
    parts = [np.add(*target.factors(batch)[:2]) for batch in batches_of(states, width)]
    return np.concatenate(parts)


class Chains:
    """ArviZ's groups, built on first use.

    `statistic` is the statistic's name in them, and `names` gives each variable's.
    """

    def __init__(self, build: Callable[[], Groups], statistic: str, names: dict[str, str]) -> None:
        self._build = build
        self.statistic = statistic
        self.names = names

    @cached_property
    def idata(self) -> Any:
        groups = self._build()
        return arviz_container(without_slashes(groups) if arviz_uses_trees() else groups)

    def summary(self, name: str) -> float:
        """ArviZ's "rhat" or "ess" of the statistic, or NaN if there is no chain that varies."""
        import arviz as az

        posterior = arviz_groups(self.idata).get("posterior")
        if posterior is None or not np.ptp(posterior[self.statistic].values) > 0:
            return np.nan
        diagnose = getattr(az, name)
        return float(diagnose(posterior[[self.statistic]])[self.statistic])

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the groups, since the kernel and the user's statistic may not pickle."""
        return stored_chains, (arviz_groups(self.idata), self.statistic, self.names)


def stored_chains(groups: Groups, statistic: str, names: dict[str, str] | None = None) -> Chains:
    """Chains that have already been run. Pickles name this function."""
    return Chains(lambda: groups, statistic, names or {})
