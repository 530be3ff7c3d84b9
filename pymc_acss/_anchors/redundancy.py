"""Parameters that the likelihood does not identify, as the scale and the mean of group effects."""

from collections.abc import Sequence

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import rank, unit_diagonal
from pymc_acss._variables.parameters import Latent, Parameters

_REDUNDANT = 1e-10  # the share of an entry's information that is its own; so little is rounding
_TIE_BREAK = 0.999  # the last entry's weight: enough to decide a tie, and nothing else
_STILL_FLAT = 1e-7  # the share of information left along a line, allowing for the line's rounding
_SAME_RATE = 1e-3  # a relative change; along a line the rate is constant, but for rounding
_DATA_SETS = 16  # few will do, since a flat direction is flat for every data set


def stand_ins(pilot: PilotAtStart, latent: Latent, others: list[Latent]) -> list[Latent] | None:
    """Those of `others` that are needed to do all that this latent does to the likelihood.

    None if all of them together cannot. Empty if they can, and no one of them is needed.
    """
    unit = unit_diagonal(pilot.information)[0]
    own = _entries(pilot.parameters, [latent])

    def suffice(some: list[Latent]) -> bool:
        rest = _entries(pilot.parameters, some)
        both = np.concatenate([rest, own])
        return rank(unit[np.ix_(both, both)]) == rank(unit[np.ix_(rest, rest)])

    if not suffice(others):
        return None
    return [one for one in others if not suffice([other for other in others if other is not one])]


def flat_directions(pilot: PilotAtStart) -> tuple[Array, Array] | None:
    """k entries to hold, and for each a line along which the likelihood is constant, as (d, k).

    None if the likelihood is constant along curves, which holding an entry might cut short.
    """
    unit, scale = unit_diagonal(pilot.information)
    kept, held = _kept_and_held(pilot.parameters, unit)
    lines = np.eye(len(unit))[:, held]
    lines[kept] = -np.linalg.solve(unit[np.ix_(kept, kept)], unit[np.ix_(kept, held)])
    lines /= scale[:, None]
    # Unlike the tangent of a curve, a line is still flat at another θ.
    elsewhere = _information_at(pilot, pilot.starts[0])
    along = (lines * (elsewhere @ lines)).sum(axis=0)
    if (along <= _STILL_FLAT * (np.diag(elsewhere) @ lines**2)).all():
        return held, lines
    return None


def trades_along_a_curve(pilot: PilotAtStart, latent: Latent, others: list[Latent]) -> bool:
    """Whether `others` can stand in for it along a curve, as effects do for their log scale."""
    effects = stand_ins(pilot, latent, others)
    if not effects or flat_directions(pilot) is not None:
        return False
    span = pilot.parameters.spans[latent.name]
    entries = _entries(pilot.parameters, effects)
    block = np.ix_(entries, entries)

    here = _information_at(pilot, pilot.theta)
    held = pilot.theta.copy()
    held[span] = latent.initial.ravel()
    if rank(here[block]) != rank(_information_at(pilot, held)[block]):
        return False  # a factor that starts at zero cannot be held

    # A mean trades with its effects at one rate, whatever they are.
    halved = pilot.theta.copy()
    halved[entries] *= 0.5
    there = _information_at(pilot, halved)
    rate_here = np.linalg.lstsq(here[block], here[entries, span])[0]
    rate_there = np.linalg.lstsq(there[block], there[entries, span])[0]
    return bool(np.linalg.norm(rate_here - rate_there) > _SAME_RATE * np.linalg.norm(rate_here))


def _entries(parameters: Parameters, latents: Sequence[Latent]) -> Array:
    """The places of these latents in θ."""
    every = np.arange(parameters.size)
    return np.concatenate([every[:0], *(every[parameters.spans[v.name]] for v in latents)])


def _information_at(pilot: PilotAtStart, theta: Array) -> Array:
    return pilot.likelihood.score_gram(theta, pilot.pool[:_DATA_SETS])


def _kept_and_held(parameters: Parameters, unit: Array) -> tuple[Array, Array]:
    """Entries that span the information `unit`, and the rest, by a Cholesky factor with pivots."""
    # In a tie the first entry is kept, so group effects go first and their mean is held.
    sizes = [latent.initial.size for latent in parameters.free]
    order = np.argsort(-np.repeat(sizes, sizes), kind="stable")
    weights = np.linspace(1, _TIE_BREAK, len(order))
    weighted = unit[np.ix_(order, order)] * np.outer(weights, weights)
    _, pivots, kept_count, _ = scipy.linalg.lapack.dpstrf(weighted, tol=_REDUNDANT)
    ranked = order[pivots - 1]  # LAPACK counts from 1
    return ranked[:kept_count], ranked[kept_count:]
