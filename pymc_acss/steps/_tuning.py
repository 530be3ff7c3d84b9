"""Choosing the block length and L. Rule 2: only θ̂ and simulated data enter here."""

import math
from dataclasses import replace

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss.steps._kernel import Kernel, Moves

PAPER_MOST_STEPS = 500  # the cap on L for the paper's two kernels
_LEAST_GAIN = 1e-9  # stands in for none, to divide by

_TUNING_VALUES = 4000  # over all chains: a correlation is then known to about 0.02
_MOST_CHAINS = 32  # bounds the cost for small data
_SLOW_CHAINS = 4  # where each chain is moved, or refitted, at a high cost of its own
_REFITTED_CHAINS = 16  # where rows are short; each costs a run of the estimator
_WARM_UP = 5  # paces, so that the simulated chains feel the conditioning

_BLOCK_ACCEPTANCE = 0.6  # a longer block saves on det H, but only if most are kept
_LONG_BLOCK = 5  # paces: the least that the first and longest block on trial has
_BLOCKS_AN_OUTLIER = 4  # that block is this part of `least_steps`, if that is longer
_THIN_SHARES = (0.25, 0.06)  # of the rows; each about a quarter of the one before
_SHORT_BLOCKS_A_PACE = 4  # the same quarter, for moves that cannot leave out rows
_FEWEST_BLOCKS = 3  # a long block grows until L holds this many, as one may be rejected
_MOST_GROWTH = 3  # but to no more than this many times the length that was tried

_LIKENESS = 0.12  # after L steps; a copy is 2L steps from the data
_MOST_FLOOR = 0.5  # independent chains that are more alike than this are not excused for it
_LOOKS = 3  # the likeness is measured each time that the steps grow by one part in this many
_STEPS_A_SPARE = 4  # one more step for each so many, as some blocks are rejected


def simulated_chains(target: Target, most: int = _MOST_CHAINS) -> Array:
    """Starts for the chains that tune a kernel, with shape (chains, values)."""
    count = int(np.clip(_TUNING_VALUES // target.likelihood.size, 2, most))
    return target.pool[:count].copy()


def paper_steps(wanted: float, gain: float) -> int:
    """L by the paper's rules: the steps that it takes to reach `wanted`, at `gain` a step."""
    return round(min(PAPER_MOST_STEPS, wanted / max(gain, _LEAST_GAIN)))


def tune(target: Target, moves: Moves, steps: int | None, rng: Rng) -> Kernel:
    """The kernel that these moves make. `steps` is L, or None to choose it.

    It may lower `moves.share`.
    """
    x = simulated_chains(target, _MOST_CHAINS if moves.batched else _SLOW_CHAINS)
    x, _ = moves.run(x, _WARM_UP * moves.pace, rng)
    kernel = Kernel(target, moves, steps=1, block=1)
    if not target.plain:
        kernel, x = _with_blocks(kernel, x, rng)
    elif not moves.is_exact:
        kernel = replace(kernel, block=max(moves.least_steps // 2, 1))
    steps = steps or moves.steps or _steps_to_forget(kernel, x, rng)
    block = kernel.block
    passed_a_long_block = moves.batched and not target.plain and block >= _LONG_BLOCK * moves.pace
    if passed_a_long_block:
        block = max(block, min(math.ceil(steps / _FEWEST_BLOCKS), _MOST_GROWTH * block))
    return replace(kernel, steps=steps, block=block)


def _blocks_to_try(moves: Moves) -> list[tuple[int, float]]:
    """From the longest down: a block's steps, and the share of the rows that a step visits."""
    if not moves.batched:
        return [(1, 1.0)]
    longest = max(moves.least_steps // _BLOCKS_AN_OUTLIER, _LONG_BLOCK)
    blocks = [(paces * moves.pace, 1.0) for paces in (longest, 2, 1)]
    if moves.can_thin:
        return blocks + [(1, share) for share in _THIN_SHARES]
    return [*blocks, (max(moves.pace // _SHORT_BLOCKS_A_PACE, 1), 1.0)]


def _with_blocks(kernel: Kernel, x: Array, rng: Rng) -> tuple[Kernel, Array]:
    """The kernel with the longest block that det H mostly lets through, and the chains' states."""
    moves = kernel.moves
    weight, _ = kernel.log_weight(x)
    for block, share in _blocks_to_try(moves):
        moves.share = share
        before = weight
        x, _ = moves.run(x, block, rng)
        weight, gradient = kernel.log_weight(x)
        chance = np.exp(np.minimum(weight - before, 0))
        if np.nan_to_num(chance).mean() > _BLOCK_ACCEPTANCE:
            break
    count = _REFITTED_CHAINS if kernel.target.pilot.has_short_rows else _SLOW_CHAINS
    few = np.flatnonzero(np.isfinite(weight))[:count]
    stays_inside = few.size > 0 and kernel.target.returns_estimate(x[few], gradient[few]).all()
    return replace(kernel, block=block, checks_each_block=not stays_inside), x


def _steps_to_forget(kernel: Kernel, start: Array, rng: Rng) -> int:
    """Run until the chains have little in common with their starts, or the steps run out."""
    target = kernel.target
    moves = kernel.moves
    # Conditioning leaves some likeness between independent chains; only the excess can decay.
    floor = max(0.0, float(target.likeness(start, np.roll(start, 1, axis=0)).mean()))
    goal = _LIKENESS + min(floor, _MOST_FLOOR)
    shortest_run = int(np.ceil(max(moves.least_steps // _LOOKS, 1) / moves.share))
    most = int(moves.most_steps / np.sqrt(moves.share))
    x = start
    steps = 0
    while steps < most:
        length = max(shortest_run, steps // _LOOKS)
        x, _ = moves.run(x, length, rng)
        steps += length
        if target.likeness(start, x).mean() < goal:
            break
    if not target.plain:
        steps += steps // _STEPS_A_SPARE
    return int(np.clip(steps, moves.least_steps / moves.share, max(most, moves.least_steps)))
