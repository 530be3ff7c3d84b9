"""The score at a posterior draw: which entries count, and its whitening. Nothing here sees X."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_acss._base import Array, Sparse, UnsupportedModelError
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.indexed import IndexedDerivatives
from pymc_acss._likelihood.likelihood import Likelihood, reading
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._linalg import independent_root, standardised, unit_diagonal
from pymc_acss._variables.parameters import Latent

MOST_PINNED = 1000  # scores; the pin needs their dense covariance and its factor
_SPARE_ENTRIES = 5  # beyond half the values, for a mean and a scale beside one effect a pair
_MOST_WORK = 20_000_000  # numbers that a sweep over the rows may touch
_FEW_SCORES = 12  # so few are worth their work at any number of rows
_LEAST_VALUES = 50_000  # simulated, for the moments: small data need more data sets
_DRAWS_A_SCORE = 10  # with fewer, the covariance of pooled scores is too noisy to invert
_CONSTANT = 1e-20  # a variance, as a share of the squared mean; so little is rounding
_NO_VARIANCE = 1e-9  # the share of a score that those before it leave open; so little is rounding
_CURVE_DEGREE = 3  # shrinkage bends a fit most at its two ends
_MOST_SUMMARIES = 10  # a longer summary is likely to be the data themselves, which is the default
# These two turn a count of numbers into a width for `batches_of`.
_PARAMETERS_A_WIDTH = 256
_ROW_SCORES_A_WIDTH = 16


@dataclass(frozen=True, eq=False)
class Scores:
    """m functions of a data set that say how θ would have to change to suit it."""

    raw: Callable[[Array], Array]  # from data sets (count, n) to (count, m)
    names: list[str]  # the parameter of each
    directions: Sparse  # (d, m), if the functions are slopes of the logp in θ, or else None
    mean: Array  # (m,)
    whitener: Any  # (m, size), dense or sparse; it leaves out directions with no variance
    by_row: bool  # whether rows can be moved with them pinned

    @property
    def size(self) -> int:
        """The number of directions in which they vary."""
        return self.whitener.shape[1]

    def __call__(self, x: Array) -> Array:
        """The whitened scores, of shape (count, size)."""
        return (self.raw(x) - self.mean) @ self.whitener


def is_continuous(latent: Latent) -> bool:
    return latent.rv.dtype.startswith("float")


def scores_at(pilot: Pilot, hidden: Sequence[Latent] = ()) -> Scores:
    """The score at `pilot.theta`, or summary statistics if the likelihood has none.

    The `hidden` latents are scored along a few curves in their own values. Their sampler shrinks
    them by more or less than the data need, which is no fault of the likelihood.
    """
    likelihood = pilot.likelihood
    parameters = pilot.parameters
    if not likelihood.has_score:
        return _summary_scores(pilot)
    entries = _scored_entries(likelihood)
    owners = np.repeat([v.name for v in parameters.free], [v.initial.size for v in parameters.free])
    names = owners[entries].tolist()
    blocks = [scipy.sparse.eye_array(parameters.size, format="csc")[:, entries]]
    for latent in hidden:
        if latent in parameters.free and latent.name not in names:
            blocks.append(scipy.sparse.csc_array(_curves(pilot, latent)))
            names += [latent.name] * blocks[-1].shape[1]
    directions = scipy.sparse.hstack(blocks, format="csc")

    def score(x: Array) -> Array:
        if not names:
            return np.zeros((len(x), 0))
        batches = batches_of(x, parameters.size // _PARAMETERS_A_WIDTH)
        return finite(np.vstack([likelihood.score(pilot.theta, b) @ directions for b in batches]))

    moments = _row_moments(pilot, directions) if names else None
    if moments is None:
        return pooled(score, names, pilot.pool, directions)
    mean, covariance = moments
    return Scores(score, names, directions, mean, _whitener(covariance, mean), by_row=True)


def _curves(pilot: Pilot, latent: Latent) -> Array:
    """Directions in θ, (d, k), that move each row of a latent by a polynomial in its values."""
    span = pilot.parameters.spans[latent.name]
    rows = pilot.theta[span].reshape(-1, latent.initial.shape[-1])
    powers = [np.vander(standardised(row), _CURVE_DEGREE + 1) for row in rows]
    directions = np.zeros((pilot.parameters.size, len(rows) * (_CURVE_DEGREE + 1)))
    directions[span] = scipy.linalg.block_diag(*powers)
    return directions


def pooled(
    raw: Callable[[Array], Array], names: list[str], pool: Array, directions: Sparse = None
) -> Scores:
    """Scores that are whitened by their moments over the data sets in `pool`."""
    values = raw(pool)
    mean = values.mean(axis=0)
    if _DRAWS_A_SCORE * len(names) > len(pool):
        varies = values.var(axis=0) > _CONSTANT * mean**2
        spread = np.where(varies, values.std(axis=0), 1)
        whitener = scipy.sparse.diags_array(1 / spread).tocsc()[:, varies]
    else:
        whitener = _whitener((values - mean).T @ (values - mean) / len(pool), mean)
    return Scores(raw, names, directions, mean, whitener, by_row=False)


def _whitener(covariance: Array, mean: Array) -> Array:
    """By a Cholesky factor. The scores that go with few others come first, to keep it sparse."""
    varying = np.flatnonzero(np.diag(covariance) > _CONSTANT * mean**2)
    order = varying[np.count_nonzero(covariance[varying], axis=1).argsort(kind="stable")]
    unit, scale = unit_diagonal(covariance[np.ix_(order, order)])
    kept, root = independent_root(unit, _NO_VARIANCE)
    whitener = np.zeros((len(mean), len(kept)))
    if kept:
        inverse = scipy.linalg.solve_triangular(root, np.eye(len(kept)), lower=True)
        whitener[order[kept]] = inverse.T / scale[kept, None]
    return whitener


def _scored_entries(likelihood: Likelihood) -> Array:
    """Continuous entries of θ, the small variables first, while there are two values for each.

    With one latent a row pinned, the copies could not move.
    """
    parameters = likelihood.parameters
    most = likelihood.size / 2
    chosen = np.zeros(parameters.size, dtype=bool)
    for latent in sorted(parameters.free, key=lambda latent: latent.initial.size):
        size = latent.initial.size
        fits = size <= most and chosen.sum() + size <= most + _SPARE_ENTRIES
        if fits and is_continuous(latent):
            chosen[parameters.spans[latent.name]] = True
    return np.flatnonzero(chosen)


def _row_moments(pilot: Pilot, directions: Sparse) -> tuple[Array, Array] | None:
    """The score's mean (m,) and covariance (m, m) from its rows, which few data sets give well.

    None if the rows are not independent, or their scores are too costly or cannot be had.
    """
    likelihood = pilot.likelihood
    m = directions.shape[1]
    # The numbers that each part's row scores take, for one data set.
    loads = [
        count if isinstance(part, IndexedDerivatives) else count * m
        for part, count in zip(likelihood.parts, likelihood.counts, strict=True)
    ]
    too_costly = m > MOST_PINNED or (sum(loads) * m > _MOST_WORK and m > _FEW_SCORES)
    if too_costly or not pilot.has_short_rows:
        return None
    pool = pilot.pool[: max(pilot.pool_size, _LEAST_VALUES // likelihood.size)]
    directions = directions.toarray()
    mean = np.zeros(m)
    covariance = np.zeros((m, m))
    for part, count, load in zip(likelihood.parts, likelihood.counts, loads, strict=True):
        try:
            with reading(likelihood.variables[0].name):
                # A row's score is its k slopes times its own (k, m) slice of the basis.
                evaluate, basis = part.row_scores(pilot.theta, directions)
        except UnsupportedModelError:
            return None
        if not basis.shape[1]:
            continue
        batches = batches_of(pool, load // _ROW_SCORES_A_WIDTH)
        means, covariances = _slope_moments(evaluate, batches, count, basis.shape[1])
        mean += np.einsum("nk,nkm->m", means, basis)
        covariance += basis.reshape(-1, m).T @ (covariances @ basis).reshape(-1, m)
    return mean, covariance


def _slope_moments(
    evaluate: Callable[[Array], Any], batches: list[Array], rows: int, k: int
) -> tuple[Array, Array]:
    """The mean (rows, k) and the covariance (rows, k, k) of each row's slopes, over data sets."""

    def slopes_of(batch: Array) -> Array:
        """Of shape (rows, data sets, k)."""
        slopes = [np.broadcast_to(slope, (len(batch), rows)) for slope in evaluate(batch)[1:]]
        return finite(np.stack(slopes, axis=-1)).swapaxes(0, 1)

    count = sum(map(len, batches))
    first = np.zeros((rows, k))
    second = np.zeros((rows, k, k))
    for index, batch in enumerate(batches):
        slopes = slopes_of(batch)
        if index == 0:
            # Moments about one data set's slopes lose no digits to a large mean.
            origin = slopes[:, :1].copy()
        slopes = slopes - origin
        first += slopes.sum(axis=1) / count
        second += slopes.mT @ slopes / count
    return first + origin[:, 0], second - first[:, :, None] * first[:, None]


def _summary_scores(pilot: Pilot) -> Scores:
    """A simulator's own summary statistics, if they are few, and else the mean and the spread."""
    variables = pilot.likelihood.variables
    tapes = _summary_tapes(pilot)

    def summaries(x: Array) -> Array:
        parts = []
        for variable in variables:
            if variable.name in tapes:
                parts.append(tapes[variable.name](x=variable.unpack(x)[:, None])[0][:, 0])
            else:
                values = x[:, variable.span]
                parts.append(np.column_stack([values.mean(axis=1), values.std(axis=1)]))
        return finite(np.hstack(parts).astype(float))

    # No summary belongs to one parameter, so each is named for all.
    name = ", ".join(latent.name for latent in pilot.parameters.free)
    count = summaries(pilot.pool[:1]).shape[1]
    return pooled(summaries, [name] * count, pilot.pool)


def _summary_tapes(pilot: Pilot) -> dict[str, Tape]:
    """By name, the `sum_stat` of each simulator for which it is short."""
    tapes = {}
    for variable in pilot.likelihood.variables:
        if not variable.is_simulator:
            continue
        value = pt.tensor(dtype=variable.rv.dtype, shape=variable.shape)
        summary = pt.as_tensor(variable.rv.owner.op.sum_stat(value)).ravel()
        tape = Tape({"x": (value, variable.unpack(pilot.pool[0]))}, [summary])
        if tape.shapes[tape.outputs[0]][0] <= _MOST_SUMMARIES:
            tapes[variable.name] = tape
    return tapes
