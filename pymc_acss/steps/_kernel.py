"""A reversible kernel for p(x | θ̂), from moves that ignore det H and the indicator.

The moves are reversible for f(x; θ̂) exp(-½ gᵀΣ⁻¹g), and so is a block of them. A block is then a
Metropolis proposal, accepted with the ratio of determinants. In the same way a palindrome of
blocks is a proposal, accepted if it ends inside the indicator.
"""

from abc import ABC, abstractmethod
from concurrent.futures import CancelledError
from dataclasses import dataclass
from threading import Event

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng

_STEPS_BETWEEN_STOPS = 50  # few enough that an interrupt is answered soon


class Moves(ABC):
    """Moves on a batch of chains, built from θ̂ and simulated data alone."""

    name: str
    pace = 1  # the number of steps that tuning counts as one sweep of the data
    least_steps = 1  # the bounds on a tuned L
    most_steps = 200
    steps: int | None = None  # L, where the moves bring their own rule for it
    share = 1.0  # of the rows, visited in a step
    can_thin = False  # whether tuning may lower `share`
    is_exact = True  # or else they keep `log_density`, which is only near the smooth factors
    independent = False  # whether a new state owes nothing to the old
    values_a_chunk = 30_000  # enough to hide Python's overhead, few enough to stay in cache
    batched = True  # whether a batch is faster than a loop, and threads may share the object

    @abstractmethod
    def run(self, x: Array, steps: int, rng: Rng) -> tuple[Array, Array]:
        """New states, and the share of its proposals that each chain accepted.

        `x` has shape (chains, values), and is left as it is.
        """

    def log_density(self, x: Array) -> Array | None:
        """The density that the moves keep, where it only stands in for the smooth factors.

        It is NaN for a chain whose moves keep the smooth factors themselves.
        """
        return None


def palindrome(steps: int, block: int) -> list[int]:
    """Block lengths that add up to `steps` and read the same in both directions."""
    pairs, rest = divmod(steps, 2 * block)
    side = [block] * pairs
    if rest == 0:
        return side + side
    if rest <= block or rest % 2 == 1:
        return [*side, rest, *side]
    return [*side, rest // 2, rest // 2, *side]


def _raise_if_set(stopped: Event | None) -> None:
    if stopped is not None and stopped.is_set():
        raise CancelledError


@dataclass(frozen=True, eq=False)
class Kernel:
    """Moves, with the corrections that make them keep the whole of the target."""

    target: Target
    moves: Moves
    steps: int  # L
    block: int  # the steps between two corrections
    checks_each_block: bool = False  # for the indicator; otherwise only the end is checked

    def log_weight(self, x: Array) -> tuple[Array, Array]:
        """The log of what the moves leave out, short of the indicator; and g."""
        smooth, weight, gradient = self.target.factors(x)
        kept = self.moves.log_density(x)
        if kept is not None:
            weight = weight + np.where(np.isnan(kept), 0, smooth - kept)
        return np.where(np.isfinite(smooth + weight), weight, -np.inf), gradient

    def advance(
        self, x: Array, steps: int, rng: Rng, stopped: Event | None = None
    ) -> tuple[Array, Array]:
        """Each chain's state `steps` steps later, and its rate of acceptance.

        `x` has shape (chains, values). Once `stopped` is set, it raises `CancelledError`.
        """
        if self.target.plain and self.moves.is_exact:
            return self._advance_freely(x, steps, rng, stopped)
        return self._advance_by_blocks(x, steps, rng, stopped)

    def _advance_freely(
        self, x: Array, steps: int, rng: Rng, stopped: Event | None
    ) -> tuple[Array, Array]:
        acceptance = np.zeros(len(x))
        for length in palindrome(steps, _STEPS_BETWEEN_STOPS):
            _raise_if_set(stopped)
            x, rate = self.moves.run(x, length, rng)
            acceptance += rate * length / steps
        return x, acceptance

    def _advance_by_blocks(
        self, start: Array, steps: int, rng: Rng, stopped: Event | None
    ) -> tuple[Array, Array]:
        x = start.copy()
        acceptance = np.zeros(len(x))
        weight, gradient = self._first_log_weight(x)
        for length in palindrome(steps, self.block):
            _raise_if_set(stopped)
            new, rate = self.moves.run(x, length, rng)
            new_weight, new_gradient = self.log_weight(new)
            accepted = new_weight - weight > -rng.standard_exponential(len(x))
            if self.checks_each_block:
                accepted &= self._inside(new, new_gradient, moved=accepted & (rate > 0))
            x[accepted] = new[accepted]
            weight[accepted] = new_weight[accepted]
            gradient[accepted] = new_gradient[accepted]
            acceptance += rate * accepted * length / steps
        if not self.checks_each_block:
            outside = ~self._inside(x, gradient, moved=acceptance > 0)
            x[outside] = start[outside]
            acceptance[outside] = 0.0
        return x, acceptance

    def _first_log_weight(self, x: Array) -> tuple[Array, Array]:
        """`log_weight`, computed once where all chains start at one hub."""
        if not (x == x[0]).all():
            return self.log_weight(x)
        weight, gradient = self.log_weight(x[:1])
        return np.repeat(weight, len(x), axis=0), np.repeat(gradient, len(x), axis=0)

    def _inside(self, x: Array, gradient: Array, moved: Array) -> Array:
        """The indicator. It costs a run of the estimator, so a chain that stood still is spared."""
        inside = np.ones(len(x), dtype=bool)
        if moved.any():
            inside[moved] = self.target.returns_estimate(x[moved], gradient[moved])
        return inside
