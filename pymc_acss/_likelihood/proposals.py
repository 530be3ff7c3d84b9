"""Local proposals for the rows of a data set, scaled by data simulated at θ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.atoms import atoms
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.rows import Rows
from pymc_acss._variables.observed import Observed

# From rows and a uniform on (-1, 1) for each: new rows, and the log Hastings ratio.
Proposal = Callable[[Array, Array, Rng], tuple[Array, Array | None]]
# From data sets: how far each row's change from one to the next would throw W g.
Jumps = Callable[[Array], Array]

_REACH = 3.0  # the longest step, in typical distances between two draws and in units of W g
_BIN, _BINS = 0.25, 56  # of asinh(distance from the centre), out to 500 typical distances


class Link(NamedTuple):
    """From a value's range to the whole line."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # of the inverse, at a value


_PLAIN, _LOG = Link(np.asarray, np.asarray, np.zeros_like), Link(np.log, np.exp, np.log)
_LOGIT = Link(
    lambda x: scipy.special.logit(x),
    lambda t: scipy.special.expit(t),
    lambda x: np.log(x * (1 - x)),
)


def link_for(likelihood: Likelihood, index: int, theta: Array, pool: Array) -> Link:
    """For a variable with one value a row."""
    variable, outside = likelihood.variables[index], np.repeat(pool[:1], 2, axis=0)
    values, edge = pool[:, variable.span], 1.0 if variable.discrete else 1e-9
    outside[:, variable.span] = [[-edge], [1 + edge]]
    below, above = ~np.isfinite(likelihood.terms(theta[None], outside)[index]).any(axis=1)
    # A hand-written logp often leaves its lower bound to the function that draws.
    near_zero = variable.is_custom and values.min() < 0.1 * values.std()
    if values.min() < 0 or not (below or near_zero):
        return _PLAIN
    return _LOGIT if above and values.max() <= 1 else _LOG


def typical(differences: Array) -> Array:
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


def stride_of(variable: Observed, pool: Array) -> int:
    """The gap between a discrete variable's values. A logp of rounded values may not know it."""
    gaps = np.diff(pool, axis=0).astype(np.int64).ravel()
    return max(int(np.gcd.reduce(gaps)), 1) if variable.is_custom else 1


def _flip(x: Array, uniform: Array, rng: Rng) -> tuple[Array, None]:
    return 1 - x, None


def _counts(pool: Array, scale: Array, positive: bool, stride: int) -> Proposal:
    reach = _REACH * scale * typical(np.diff(pool, axis=0)) / stride

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, None]:
        new = x + stride * _whole_steps(reach * uniform * np.abs(uniform))
        return (np.where(np.minimum(x, new) < 0, x, new) if positive else new), None

    return propose


def _rough_arcsinh(z: Array) -> Array:
    """Good enough to find a bin, and six times as fast as NumPy's on a CPU without AVX-512."""
    z = z.astype(np.float32)
    return np.copysign(np.log(np.abs(z) + np.sqrt(z * z + 1)), z)


def _continuous(pool: Array, scale: Link, jumps: Jumps) -> Proposal:
    """A uniform step on the logit, log or plain scale, whose width depends on where the row is.

    In the tails the score is steep, and only a short step can be accepted. The widths come from a
    table of each row's score, and the Hastings ratio corrects for them.
    """
    link, inverse = scale.forward, scale.inverse
    linked = link(pool)
    finite = np.isfinite(linked)
    spread, n = typical(np.diff(linked, axis=0)), pool.shape[1]
    centre = np.median(np.where(finite, linked, linked[finite].mean()), axis=0)
    edges = np.sinh(_BIN * (np.arange(_BINS + 1) - _BINS / 2))[:, None] * spread
    steepness = np.nan_to_num(jumps(inverse(centre + edges)), posinf=0.0)
    widths = (np.diff(edges, axis=0) * _REACH / np.clip(steepness, _BIN, 1e6)).ravel()
    columns = np.arange(n, dtype=np.int32)

    def width_at(position: Array) -> Array:
        bins = _rough_arcsinh((position - centre) / spread) * (1 / _BIN) + _BINS / 2
        # A NaN position gets any width, and is rejected for its density.
        return widths.take(bins.clip(0, _BINS - 1).astype(np.int32) * n + columns, mode="clip")

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, Array]:
        position = link(x)
        there = width_at(position)
        step = there * uniform
        position = position + step
        back, new = width_at(position), inverse(position)
        ratio = there / back * (np.abs(step) < back)
        if scale is _LOGIT:
            return new, np.log(ratio * new * (1 - new) / (x * (1 - x)))
        return new, np.log(ratio) + step if scale is _LOG else np.log(ratio)

    return propose


def _vector(pool: Array, scale: Array, discrete: bool) -> Proposal:
    count, rows, width = pool.shape
    fixed_sum = has_fixed_sum(pool)
    simplex = fixed_sum and not discrete and bool((pool >= 0).all())
    linked = np.log(np.maximum(pool, 1e-300)) if simplex else pool
    differences = linked - np.roll(linked, 1, axis=0)
    spread = typical(differences.transpose(0, 2, 1).reshape(-1, rows))

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, Array | None]:
        # Squaring spreads the steps over scales: an outlier can only move by small ones.
        x, size = x.reshape(len(x), rows, width), _REACH * scale * uniform * np.abs(uniform)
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


def _proposal(
    likelihood: Likelihood, index: int, theta: Array, pool: Array, jumps: Jumps
) -> Proposal:
    variable = likelihood.variables[index]

    def with_values(values: Array) -> Array:
        x = np.repeat(pool[:1], len(values), axis=0)
        x[:, variable.span] = values
        return x

    def scale() -> Array:
        """Shorter steps for rows whose fresh draws would throw W g far."""
        return np.minimum(1.0, 1.5 / np.nan_to_num(jumps(pool[:32])).mean(axis=0))

    values = pool[:, variable.span].reshape(len(pool), likelihood.counts[index], -1)
    if values.shape[2] > 1:
        return _vector(values, scale(), variable.discrete)
    values, link = values[:, :, 0], link_for(likelihood, index, theta, pool)
    if not variable.discrete:
        return _continuous(values, link, lambda grid: jumps(with_values(grid)))
    if link is _LOGIT:
        return _flip
    return _counts(values, scale(), link is _LOG, stride_of(variable, values))


class LocalProposals:
    """Proposes a nearby value for every row at once. A row on an atom stays where it is."""

    def __init__(
        self, likelihood: Likelihood, rows: Rows, theta: Array, pool: Array, jumps: Jumps
    ) -> None:
        assert rows.spans is not None
        self._rows, self._spans, self._variables = rows, rows.spans, likelihood.variables
        self._proposals = [
            _proposal(likelihood, i, theta, pool, lambda x, span=span: jumps(x)[:, span])  # type: ignore[misc]
            for i, span in enumerate(rows.spans)
        ]
        self.only_flips = all(proposal is _flip for proposal in self._proposals)
        self._atoms = atoms(likelihood, theta, pool)[0]
        self._shared = [rows.spans.count(span) > 1 for span in rows.spans]

    def __call__(self, x: Array, rng: Rng) -> tuple[Array, Array]:
        new, hastings = np.empty_like(x), np.zeros((len(x), self._rows.count))
        for i, (variable, span) in enumerate(zip(self._variables, self._spans, strict=True)):
            old = x[:, variable.span]
            size = 2 * rng.random((len(x), span.stop - span.start)) - 1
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
