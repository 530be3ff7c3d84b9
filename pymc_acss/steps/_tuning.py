"""Choosing the block length and L. Rule 2: only θ̂ and simulated data enter here."""

from dataclasses import replace

import numpy as np

from pymc_acss._anchors.target import Target
from pymc_acss._base import Array, Rng
from pymc_acss.steps._kernel import Kernel, Moves

_LIKENESS = 0.12  # after L steps; a copy is 2L steps from the data
_BLOCK_ACCEPTANCE = 0.6


def simulated_chains(target: Target, most: int = 32) -> Array:
    return target.pool[: int(np.clip(4000 // target.likelihood.size, 2, most))].copy()


def tune(target: Target, moves: Moves, steps: int | None, rng: Rng) -> Kernel:
    x = simulated_chains(target, 32 if moves.batched else 4)
    x = moves.run(x, 5 * moves.pace, rng)[0]
    kernel = Kernel(target, moves, 1, 1)
    if not target.plain:
        kernel, x = _with_blocks(kernel, x, rng)
    elif not moves.is_exact:
        kernel = replace(kernel, block=max(moves.least_steps // 2, 1))
    steps = steps or moves.steps or _steps_to_forget(kernel, x, rng)
    kernel = replace(kernel, steps=steps)
    if moves.batched and not target.plain and kernel.block >= 5 * moves.pace:
        kernel = replace(kernel, block=max(kernel.block, min(-(-steps // 3), 3 * kernel.block)))
    return kernel


def _with_blocks(kernel: Kernel, x: Array, rng: Rng) -> tuple[Kernel, Array]:
    """The longest block that det H mostly lets through."""
    moves = kernel.moves
    candidates = [(sweeps * moves.pace, 1.0) for sweeps in (max(moves.least_steps // 4, 5), 2, 1)]
    candidates += [(1, 0.25), (1, 0.06)] if moves.can_thin else [(max(moves.pace // 4, 1), 1.0)]
    weight = kernel.log_weight(x)[0]
    for block, share in candidates if moves.batched else [(1, 1.0)]:
        moves.share = share
        x, before = moves.run(x, block, rng)[0], weight
        weight, gradient = kernel.log_weight(x)
        chance = np.exp(np.minimum(weight - before, 0))
        if np.nan_to_num(chance).mean() > _BLOCK_ACCEPTANCE:
            break
    few = np.flatnonzero(np.isfinite(weight))[: 16 if kernel.target.pilot.has_short_rows else 4]
    fragile = not few.size or not kernel.target.returns_estimate(x[few], gradient[few]).all()
    return replace(kernel, block=block, checks_each_block=fragile), x


def _steps_to_forget(kernel: Kernel, x: Array, rng: Rng) -> int:
    """Run until the chains have little in common with their starts, or stop gaining."""
    target, moves = kernel.target, kernel.moves
    # Conditioning leaves some likeness between independent chains; only the excess can decay.
    floor = max(0.0, float(target.likeness(x, np.roll(x, 1, axis=0)).mean()))
    stride = int(np.ceil(max(moves.least_steps // 3, 1) / moves.share))
    steps, most, now = 0, int(moves.most_steps / np.sqrt(moves.share)), x
    while steps < most:
        length = max(stride, steps // 3)
        now, steps = moves.run(now, length, rng)[0], steps + length
        if target.likeness(x, now).mean() < _LIKENESS + min(floor, 0.5):
            break
    if not target.plain:
        steps += steps // 4  # some blocks are rejected
    return int(np.clip(steps, moves.least_steps / moves.share, max(most, moves.least_steps)))
