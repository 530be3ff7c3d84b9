"""The score at a posterior draw: which entries count, and its whitening. Nothing here sees X."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_acss._base import Array, UnsupportedModelError
from pymc_acss._graph.tape import Tape
from pymc_acss._likelihood.derivatives import batches_of, finite
from pymc_acss._likelihood.indexed import IndexedDerivatives
from pymc_acss._likelihood.likelihood import Likelihood, reading
from pymc_acss._likelihood.pilot import Pilot
from pymc_acss._linalg import unit_diagonal

MOST_PINNED = 1000
_MOST_WORK = 20_000_000  # numbers that a sweep over the rows may touch
_MOST_SUMMARIES = 10


@dataclass(frozen=True, eq=False)
class Scores:
    """Functions of a data set that say how θ would have to change to suit it."""

    raw: Callable[[Array], Array]
    names: list[str]  # the parameter of each
    entries: Array  # of θ, if the functions are entries of the score
    mean: Array
    whitener: Any  # a matrix, dense or sparse, that leaves out directions with no variance
    by_row: bool  # whether rows can be moved with them pinned

    def __call__(self, x: Array) -> Array:
        return (self.raw(x) - self.mean) @ self.whitener


def scored_entries(likelihood: Likelihood) -> Array:
    """Continuous entries of θ, the small variables first, while there are two values for each.

    With one latent a row pinned, the copies could not move.
    """
    parameters, n = likelihood.parameters, likelihood.size
    chosen = np.zeros(parameters.size, dtype=bool)
    for latent in sorted(parameters.free, key=lambda latent: latent.initial.size):
        size = latent.initial.size
        if latent.rv.dtype[0] == "f" and 2 * size <= n and chosen.sum() + size <= 0.5 * n + 5:
            chosen[parameters.spans[latent.name]] = True
    return np.flatnonzero(chosen)


def _whitener(covariance: Array, mean: Array) -> Array:
    varies = np.diag(covariance) > 1e-20 * mean**2
    unit, scale = unit_diagonal(covariance * np.outer(varies, varies))
    values, vectors = np.linalg.eigh(unit)
    return vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / scale[:, None]


def _row_moments(pilot: Pilot, entries: Array) -> tuple[Array, Array] | None:
    """The score's mean and covariance from its rows, which few data sets give well."""
    likelihood, m = pilot.likelihood, len(entries)
    widths = [1 if isinstance(part, IndexedDerivatives) else m for part in likelihood.parts]
    work = sum(count * width * m for count, width in zip(likelihood.counts, widths, strict=True))
    if not pilot.has_short_rows or m > MOST_PINNED or (work > _MOST_WORK and m > 12):
        return None
    directions, pool = (
        np.zeros((pilot.parameters.size, m)),
        pilot.pool[: max(pilot.pool_size, 50_000 // likelihood.size)],
    )
    directions[entries, np.arange(m)] = 1
    mean, covariance = np.zeros(m), np.zeros((m, m))
    for part, count, width in zip(likelihood.parts, likelihood.counts, widths, strict=True):
        try:
            with reading(likelihood.variables[0].name):
                evaluate, basis = part.row_scores(pilot.theta, directions)
        except UnsupportedModelError:
            return None
        k = basis.shape[1]
        first, second, origin = np.zeros((count, k)), np.zeros((count, k, k)), None
        for batch in batches_of(pool, count * width // 16) if k else ():
            slopes = [np.broadcast_to(s, (len(batch), count)) for s in evaluate(batch)[1:]]
            stacked = finite(np.stack(slopes, axis=-1)).swapaxes(0, 1)
            origin = stacked[:, :1].copy() if origin is None else origin
            stacked = stacked - origin
            first += stacked.sum(axis=1) / len(pool)
            second += stacked.mT @ stacked / len(pool)
        if origin is not None:
            spread = second - first[:, :, None] * first[:, None]
            mean += np.einsum("nk,nkm->m", first + origin[:, 0], basis)
            covariance += basis.reshape(-1, m).T @ (spread @ basis).reshape(-1, m)
    return mean, covariance


def pooled(raw: Callable[[Array], Array], names: list[str], entries: Array, pool: Array) -> Scores:
    values = raw(pool)
    mean = values.mean(axis=0)
    if 10 * len(names) > len(pool):  # too few draws for a covariance
        varies = values.var(axis=0) > 1e-20 * mean**2
        whitener = scipy.sparse.diags_array(1 / np.where(varies, values.std(axis=0), 1)).tocsc()
        return Scores(raw, names, entries, mean, whitener[:, varies], False)
    covariance = (values - mean).T @ (values - mean) / len(pool)
    return Scores(raw, names, entries, mean, _whitener(covariance, mean), False)


def _summaries(likelihood: Likelihood, pool: Array) -> Callable[[Array], Array]:
    """A simulator's own summary statistics, if they are few, and else the mean and the spread."""

    def moments(values: Array) -> Array:
        return np.column_stack([values.mean(axis=1), values.std(axis=1)])

    tapes = {}
    for variable in (v for v in likelihood.variables if v.is_simulator):
        value = pt.tensor(dtype=variable.rv.dtype, shape=variable.shape)
        summary = pt.as_tensor(variable.rv.owner.op.sum_stat(value)).ravel()
        tape = Tape({"x": (value, variable.unpack(pool[0]))}, [summary])
        if tape.shapes[tape.outputs[0]][0] <= _MOST_SUMMARIES:
            tapes[variable.name] = tape

    def raw(x: Array) -> Array:
        parts = [
            tapes[v.name](x=v.unpack(x)[:, None])[0][:, 0]
            if v.name in tapes
            else moments(x[:, v.span])
            for v in likelihood.variables
        ]
        return finite(np.hstack(parts).astype(float))

    return raw


def scores_at(pilot: Pilot) -> Scores:
    likelihood, parameters = pilot.likelihood, pilot.parameters
    if not likelihood.has_score:
        raw = _summaries(likelihood, pilot.pool)
        names = [", ".join(latent.name for latent in parameters.free)] * raw(pilot.pool[:1]).shape[
            1
        ]
        return pooled(raw, names, np.zeros(0, dtype=int), pilot.pool)
    entries = scored_entries(likelihood)
    owners = np.repeat([v.name for v in parameters.free], [v.initial.size for v in parameters.free])

    def score(x: Array) -> Array:
        if not entries.size:
            return np.zeros((len(x), 0))
        batches = batches_of(x, parameters.size // 256)
        return finite(np.vstack([likelihood.score(pilot.theta, b)[:, entries] for b in batches]))

    names = owners[entries].tolist()
    if not entries.size or (moments := _row_moments(pilot, entries)) is None:
        return pooled(score, names, entries, pilot.pool)
    return Scores(score, names, entries, moments[0], _whitener(moments[1], moments[0]), True)
