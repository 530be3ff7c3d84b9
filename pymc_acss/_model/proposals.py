"""Local proposals for the rows of one variable, scaled by data simulated at θ."""

from typing import Protocol

import numpy as np
from scipy import special

from pymc_acss._base import Array, Rng
from pymc_acss._graph.analysis import broadcast_positions, input_positions
from pymc_acss._model.likelihood import Likelihood
from pymc_acss._model.observed import Observed
from pymc_acss._model.rows import Rows

_REACH = 3.0  # the longest step, in typical distances between two draws


class _Proposal(Protocol):
    def __call__(self, x: Array, size: Array, rng: Rng) -> tuple[Array, Array | None]:
        """New rows and the log Hastings ratio, from rows `x` and signed step sizes."""


def _typical(differences: Array) -> Array:
    """A spread for each column that neither heavy tails nor ties upset."""
    logs = np.log(np.abs(differences))
    usable = np.isfinite(logs)
    logs = np.where(usable, logs, 0.0)
    overall = logs.sum() / max(usable.sum(), 1)
    return 1.5 * np.exp((logs.sum(axis=0) + 0.01 * overall) / (usable.sum(axis=0) + 0.01))


def _whole_steps(size: Array) -> Array:
    return np.copysign(np.ceil(np.abs(size)), size)


def has_fixed_sum(pool: Array) -> bool:
    """For vector rows, of shape (draws, rows, width): whether each keeps its total."""
    totals = pool.sum(axis=2)
    return pool.shape[2] > 1 and np.allclose(totals, totals[0], 0, 1e-9 * np.abs(pool).max())


def _flip(x: Array, size: Array, rng: Rng) -> tuple[Array, None]:
    return 1 - x, None


def _scalar(pool: Array, discrete: bool, positive: bool, unit: bool) -> _Proposal:
    if discrete and unit:
        return _flip
    link = special.logit if unit else np.log if positive and not discrete else np.asarray
    spread = _typical(np.diff(link(pool), axis=0))

    def propose(x: Array, size: Array, rng: Rng) -> tuple[Array, Array | None]:
        step = spread * size
        if discrete:
            new = x + _whole_steps(step)
            return (np.where(new < 0, x, new) if positive else new), None
        if unit:
            new = special.expit(special.logit(x) + step)
            return new, np.log(new * (1 - new) / (x * (1 - x)))
        return (x * np.exp(step), step) if positive else (x + step, None)

    return propose


def _vector(pool: Array, discrete: bool) -> _Proposal:
    count, rows, width = pool.shape
    fixed_sum = has_fixed_sum(pool)
    simplex = fixed_sum and not discrete and bool((pool >= 0).all())
    linked = np.log(np.maximum(pool, 1e-300)) if simplex else pool
    differences = linked - np.roll(linked, 1, axis=0)
    spread = _typical(differences.transpose(0, 2, 1).reshape(-1, rows))

    def propose(x: Array, size: Array, rng: Rng) -> tuple[Array, Array | None]:
        x = x.reshape(len(x), rows, width)
        if discrete:
            first = rng.integers(width, size=size.shape)[..., None]
            step = (np.arange(width) == first).astype(float)
            if fixed_sum:
                offset = rng.integers(1, width, size=size.shape)[..., None]
                step -= np.arange(width) == (first + offset) % width
            return x + step * _whole_steps(spread * size)[..., None], None
        step = differences[rng.integers(count, size=size.shape), np.arange(rows)] * size[..., None]
        if not simplex:
            return x + step, None
        new = x * np.exp(step)
        new *= x.sum(axis=2, keepdims=True) / new.sum(axis=2, keepdims=True)
        return new, np.log(new / x).sum(axis=2)

    return propose


def is_custom(variable: Observed) -> bool:
    """Whether a user wrote this variable's logp."""
    return any("CustomDistRV" in kind.__name__ for kind in type(variable.rv.owner.op).__mro__)


def _proposal(likelihood: Likelihood, index: int, theta: Array, pool: Array) -> _Proposal:
    variable = likelihood.variables[index]
    values = pool[:, variable.span].reshape(len(pool), likelihood.counts[index], -1)
    if values.shape[2] > 1:
        return _vector(values, variable.discrete)
    values, outside = values[:, :, 0], np.repeat(pool[:1], 2, axis=0)
    edge = 1.0 if variable.discrete else 1e-9
    outside[:, variable.span] = [[-edge], [1 + edge]]
    below, above = ~np.isfinite(likelihood.terms(theta[None], outside)[index]).any(axis=1)
    # A hand-written logp often leaves its lower bound to the function that draws.
    near_zero = is_custom(variable) and values.min() < 0.1 * values.std()
    positive = bool(values.min() >= 0 and (below or near_zero))
    return _scalar(values, variable.discrete, positive, positive and above and values.max() <= 1)


def atoms(likelihood: Likelihood, theta: Array, pool: Array) -> tuple[list[Array], bool]:
    """Values with a mass of their own in continuous variables, and whether any draw took one.

    Each array gives one such value for every entry of x, or NaN. They come from the equalities
    that the logp tests, and from ties among the draws.
    """
    found, tied = [], False
    for variable, tape in zip(likelihood.variables, likelihood.tapes, strict=True):
        if variable.discrete:
            continue
        for call in (c for c in tape.live_calls() if c.name in ("EQ", "NEQ")):
            for data, other in (call.inputs, call.inputs[::-1]):
                where = input_positions(tape, data, "x")
                if where is not None and "x" not in tape.needs[other]:
                    shape = tape.shapes[call.outputs[0]]
                    value = tape.select([other])(theta=theta[None, None])[0][0, 0]
                    found.append(np.full(likelihood.size, np.nan))
                    where = where[broadcast_positions(tape.shapes[data], shape)]
                    found[-1][where] = np.broadcast_to(value, shape).ravel()
        ordered = np.sort(pool[:, variable.span], axis=0)
        ties = np.where(ordered[1:] == ordered[:-1], ordered[1:], np.nan)
        if not np.isnan(ties).all():
            tied = True
            for extreme in (np.fmin, np.fmax):
                found.append(np.full(likelihood.size, np.nan))
                found[-1][variable.span] = extreme.reduce(ties, axis=0)
    distinct: list[Array] = []
    for values in found:
        known = np.any([np.isnan(values), *(values == other for other in distinct)], axis=0)
        if not known.all():
            distinct.append(values)
    return distinct, tied


class LocalProposals:
    """Proposes a nearby value for every row at once. A row on an atom stays where it is."""

    def __init__(self, likelihood: Likelihood, rows: Rows, theta: Array, pool: Array) -> None:
        assert rows.spans is not None
        self._rows, self._spans, self._variables = rows, rows.spans, likelihood.variables
        self._proposals = [_proposal(likelihood, i, theta, pool) for i in range(len(rows.spans))]
        self.only_flips = all(proposal is _flip for proposal in self._proposals)
        self._atoms = atoms(likelihood, theta, pool)[0]
        self._shared = [rows.spans.count(span) > 1 for span in rows.spans]

    def __call__(self, x: Array, scale: Array, rng: Rng) -> tuple[Array, Array]:
        new, hastings = np.empty_like(x), np.zeros((len(x), self._rows.count))
        for i, (variable, span) in enumerate(zip(self._variables, self._spans, strict=True)):
            old = x[:, variable.span]
            size = rng.uniform(-1.0, 1.0, (len(x), span.stop - span.start))
            # Squaring spreads the steps over scales: an outlier can only move by small ones.
            size *= np.abs(size) * (_REACH * scale[span])
            moved, ratio = self._proposals[i](old, size, rng)
            moved, stay = moved.reshape(old.shape), None
            if self._atoms and not variable.discrete:
                hits = [(v == a[variable.span]) for a in self._atoms for v in (old, moved)]
                stay = np.logical_or.reduce(hits).reshape(*size.shape, -1).any(axis=2)
            if self._shared[i]:
                rest = rng.random(size.shape) < 0.5
                stay = rest if stay is None else stay | rest
            if stay is not None:
                moved = np.where(np.repeat(stay, old.shape[1] // size.shape[1], axis=1), old, moved)
                ratio = None if ratio is None else np.where(stay, 0.0, ratio)
            new[:, variable.span] = moved
            if ratio is not None:
                hastings[:, span] += ratio
        return new, hastings
