"""Local proposals for the rows of a data set, scaled by data simulated at θ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array, Rng
from pymc_acss._likelihood.atoms import atoms
from pymc_acss._likelihood.likelihood import Likelihood
from pymc_acss._likelihood.rows import Rows
from pymc_acss._linalg import TINY
from pymc_acss._variables.observed import Observed

# From one variable's values, of shape (chains, values), and a uniform on (-1, 1) for each of its
# rows: new values, and each row's log Hastings ratio, or None if the proposal is symmetric.
Proposal = Callable[[Array, Array, Rng], tuple[Array, Array | None]]
# From k data sets: how far each row's change from one to the next would throw W g, with shape
# (k - 1, rows).
Jumps = Callable[[Array], Array]

_REACH = 3.0  # the longest step, in typical distances between two draws and in units of W g
_EASY_JUMP = 1.5  # in W g; a row whose fresh draws throw it further takes shorter steps
_JUMP_DRAWS = 32  # data sets enough for a rough mean of each row's jumps

_BIN = 0.25  # the width of a bin, in asinh(distance from the centre)
_BINS = 56  # enough to reach 500 typical distances on each side
_MOST_JUMP = 1e6  # across one bin; the cap keeps the step's width above zero

_JUST_OUTSIDE = 1e-9  # past a bound, yet too near for another bound to lie between
_NEAR_ZERO = 0.1  # in standard deviations: positive draws that come this near suggest a bound
_SAME_SUM = 1e-9  # sums that differ by this share of the largest value differ by rounding

_MEAN_OVER_GEOMETRIC = 1.5  # the ratio of the two means of |z|, for a normal z
_POOLED_WEIGHT = 0.01  # of the spread of all columns: it counts only where a column is all ties


class Link(NamedTuple):
    """From a value's range to the whole line."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # of the inverse, at a value


_PLAIN = Link(np.asarray, np.asarray, np.zeros_like)
_LOG = Link(np.log, np.exp, np.log)
_LOGIT = Link(  # the lambdas put off the import of scipy.special
    lambda x: scipy.special.logit(x),
    lambda t: scipy.special.expit(t),
    lambda x: np.log(x * (1 - x)),
)


def link_for(likelihood: Likelihood, index: int, theta: Array, pool: Array) -> Link:
    """The link that suits the support of variable `index`, which has one value a row."""
    variable = likelihood.variables[index]
    values = pool[:, variable.span]
    margin = 1.0 if variable.discrete else _JUST_OUTSIDE
    outside = np.repeat(pool[:1], 2, axis=0)
    outside[:, variable.span] = [[-margin], [1 + margin]]
    possible = np.isfinite(likelihood.terms(theta[None], outside)[index]).any(axis=1)
    ends_at_zero, ends_at_one = ~possible
    # A hand-written logp often leaves its lower bound to the function that draws.
    seems_to_end_at_zero = variable.is_custom and values.min() < _NEAR_ZERO * values.std()
    if values.min() < 0 or not (ends_at_zero or seems_to_end_at_zero):
        return _PLAIN
    return _LOGIT if ends_at_one and values.max() <= 1 else _LOG


def typical(differences: Array) -> Array:
    """A spread for each column that neither heavy tails nor ties upset: a geometric mean."""
    logs = np.log(np.abs(differences))
    usable = np.isfinite(logs)
    logs = np.where(usable, logs, 0.0)
    pooled = logs.sum() / max(usable.sum(), 1)
    means = (logs.sum(axis=0) + _POOLED_WEIGHT * pooled) / (usable.sum(axis=0) + _POOLED_WEIGHT)
    return _MEAN_OVER_GEOMETRIC * np.exp(means)


def middle(linked: Array) -> Array:
    """Each column's median. A value that its link makes infinite counts as the mean of the rest."""
    is_finite = np.isfinite(linked)
    return np.median(np.where(is_finite, linked, linked[is_finite].mean()), axis=0)


def has_fixed_sum(pool: Array) -> bool:
    """For vector rows, of shape (draws, rows, width): whether each keeps its total."""
    if pool.shape[2] <= 1:
        return False
    totals = pool.sum(axis=2)
    return np.allclose(totals, totals[0], rtol=0, atol=_SAME_SUM * np.abs(pool).max())


def stride_of(variable: Observed, pool: Array) -> int:
    """The gap between a discrete variable's values. A logp of rounded values may not know it."""
    if not variable.is_custom:
        return 1
    gaps = np.diff(pool, axis=0).astype(np.int64).ravel()
    return max(int(np.gcd.reduce(gaps)), 1)


def _whole_steps(size: Array) -> Array:
    """Rounded away from zero."""
    return np.copysign(np.ceil(np.abs(size)), size)


def _flip(x: Array, uniform: Array, rng: Rng) -> tuple[Array, None]:
    return 1 - x, None


def _counts(pool: Array, scale: Array, positive: bool, stride: int) -> Proposal:
    """A symmetric step of whole strides."""
    reach = _REACH * scale * typical(np.diff(pool, axis=0)) / stride

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, None]:
        new = x + stride * _whole_steps(reach * uniform * np.abs(uniform))
        if positive:
            new = np.where(np.minimum(x, new) < 0, x, new)
        return new, None

    return propose


def _rough_arcsinh(z: Array) -> Array:
    """Good enough to find a bin, and six times as fast as NumPy's on a CPU without AVX-512."""
    z = z.astype(np.float32)
    return np.copysign(np.log(np.abs(z) + np.sqrt(z * z + 1)), z)


def _step_widths(pool: Array, link: Link, jumps: Jumps) -> Callable[[Array], Array]:
    """A function from the rows' positions, on the link's scale, to their longest steps.

    In the tails the score is steep, and only a short step can be accepted. So each row's line is
    cut into bins, and a bin's step is shorter the further crossing it would throw W g.
    """
    rows = pool.shape[1]
    linked = link.forward(pool)
    spread = typical(np.diff(linked, axis=0))
    centre = middle(linked)
    edges = np.sinh(_BIN * (np.arange(_BINS + 1) - _BINS / 2))[:, None] * spread
    steepness = np.nan_to_num(jumps(link.inverse(centre + edges)), posinf=0.0)
    widths = (np.diff(edges, axis=0) * _REACH / np.clip(steepness, _BIN, _MOST_JUMP)).ravel()
    columns = np.arange(rows, dtype=np.int32)

    def width_at(position: Array) -> Array:
        bins = _rough_arcsinh((position - centre) / spread) * (1 / _BIN) + _BINS / 2
        # A NaN position gets any width, and is rejected for its density.
        return widths.take(bins.clip(0, _BINS - 1).astype(np.int32) * rows + columns, mode="clip")

    return width_at


def _continuous(pool: Array, link: Link, jumps: Jumps) -> Proposal:
    """A uniform step on the link's scale. The Hastings ratio corrects for its varying width."""
    width_at = _step_widths(pool, link, jumps)

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, Array]:
        position = link.forward(x)
        width = width_at(position)
        step = width * uniform
        position = position + step
        width_back = width_at(position)
        new = link.inverse(position)
        can_return = np.abs(step) < width_back
        ratio = width / width_back * can_return
        # Each link's Jacobian is written out, to save logarithms.
        if link is _LOGIT:
            return new, np.log(ratio * new * (1 - new) / (x * (1 - x)))
        if link is _LOG:
            return new, np.log(ratio) + step
        return new, np.log(ratio)

    return propose


def _vector_sizes(scale: Array, uniform: Array) -> Array:
    """Squaring spreads the steps over scales: an outlier can only move by small ones."""
    return _REACH * scale * uniform * np.abs(uniform)


def _discrete_vector(pool: Array, scale: Array) -> Proposal:
    """One entry of each row moves. If the row's sum is fixed, another makes up for it."""
    _, rows, width = pool.shape
    fixed_sum = has_fixed_sum(pool)
    differences = pool - np.roll(pool, 1, axis=0)
    spread = typical(differences.transpose(0, 2, 1).reshape(-1, rows))

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, None]:
        size = _vector_sizes(scale, uniform)
        entry = rng.integers(width, size=size.shape)[..., None]
        direction = (np.arange(width) == entry).astype(float)
        if fixed_sum:
            offset = rng.integers(1, width, size=size.shape)[..., None]
            direction -= np.arange(width) == (entry + offset) % width
        step = direction * _whole_steps(spread * size)[..., None]
        return x.reshape(len(x), rows, width) + step, None

    return propose


def _continuous_vector(pool: Array, scale: Array) -> Proposal:
    """A step along the difference of two simulated rows; on a simplex, that of their logs."""
    draws, rows, width = pool.shape
    simplex = has_fixed_sum(pool) and bool((pool >= 0).all())
    linked = np.log(np.maximum(pool, TINY)) if simplex else pool
    differences = linked - np.roll(linked, 1, axis=0)

    def propose(x: Array, uniform: Array, rng: Rng) -> tuple[Array, Array | None]:
        x = x.reshape(len(x), rows, width)
        size = _vector_sizes(scale, uniform)
        chosen = rng.integers(draws, size=size.shape)
        step = differences[chosen, np.arange(rows)] * size[..., None]
        if not simplex:
            return x + step, None
        new = x * np.exp(step)
        new *= x.sum(axis=2, keepdims=True) / new.sum(axis=2, keepdims=True)
        return new, np.log(new / x).sum(axis=2)

    return propose


def _proposal(
    likelihood: Likelihood, index: int, own_rows: slice, theta: Array, pool: Array, jumps: Jumps
) -> Proposal:
    """The proposal that suits variable `index`, whose terms are in `own_rows`."""
    variable = likelihood.variables[index]

    def jumps_between(values: Array) -> Array:
        """For values of this variable, with the others held."""
        x = np.repeat(pool[:1], len(values), axis=0)
        x[:, variable.span] = values
        return jumps(x)[:, own_rows]

    def scale() -> Array:
        """Shorter steps for rows whose fresh draws would throw W g far."""
        mean_jump = np.nan_to_num(jumps(pool[:_JUMP_DRAWS])[:, own_rows]).mean(axis=0)
        return np.minimum(1.0, _EASY_JUMP / mean_jump)

    values = pool[:, variable.span].reshape(len(pool), likelihood.counts[index], -1)
    if values.shape[2] > 1:
        vector = _discrete_vector if variable.discrete else _continuous_vector
        return vector(values, scale())
    values = values[:, :, 0]
    link = link_for(likelihood, index, theta, pool)
    if not variable.discrete:
        return _continuous(values, link, jumps_between)
    if link is _LOGIT:
        return _flip
    return _counts(values, scale(), link is _LOG, stride_of(variable, values))


class LocalProposals:
    """Proposes a nearby value for every row at once. A row on an atom stays where it is."""

    def __init__(
        self, likelihood: Likelihood, rows: Rows, theta: Array, pool: Array, jumps: Jumps
    ) -> None:
        assert rows.spans is not None
        self._row_count = rows.count
        self._spans = rows.spans
        self._variables = likelihood.variables
        self._proposals = [
            _proposal(likelihood, index, span, theta, pool, jumps)
            for index, span in enumerate(rows.spans)
        ]
        self.only_flips = all(proposal is _flip for proposal in self._proposals)
        self._atoms = atoms(likelihood, theta, pool)[0]
        self._shares_rows = [rows.spans.count(span) > 1 for span in rows.spans]

    def __call__(self, x: Array, rng: Rng) -> tuple[Array, Array]:
        """New data sets, and log Hastings ratios of shape (chains, rows)."""
        new = np.empty_like(x)
        hastings = np.zeros((len(x), self._row_count))
        for index, variable in enumerate(self._variables):
            new[:, variable.span], ratio = self._move(index, x[:, variable.span], rng)
            if ratio is not None:
                hastings[:, self._spans[index]] += ratio
        return new, hastings

    def _move(self, index: int, old: Array, rng: Rng) -> tuple[Array, Array | None]:
        """One variable's new values, and its log Hastings ratios if it has any."""
        span = self._spans[index]
        rows = span.stop - span.start
        uniform = 2 * rng.random((len(old), rows)) - 1
        new, ratio = self._proposals[index](old, uniform, rng)
        new = new.reshape(old.shape)
        stays = self._meets_an_atom(self._variables[index], old, new, rows)
        if self._shares_rows[index]:  # so that each variable of a row can also move alone
            rests = rng.random(uniform.shape) < 0.5
            stays = rests if stays is None else stays | rests
        if stays is None:
            return new, ratio
        new = np.where(np.repeat(stays, old.shape[1] // rows, axis=1), old, new)
        return new, None if ratio is None else np.where(stays, 0.0, ratio)

    def _meets_an_atom(self, variable: Observed, old: Array, new: Array, rows: int) -> Array | None:
        """Whether each row leaves or lands on an atom, with shape (chains, rows)."""
        if variable.discrete or not self._atoms:
            return None
        hits = [values == atom[variable.span] for atom in self._atoms for values in (old, new)]
        return np.logical_or.reduce(hits).reshape(len(old), rows, -1).any(axis=2)
