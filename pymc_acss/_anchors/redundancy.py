"""Parameters that the likelihood does not identify, as the scale and the mean of group effects."""

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import rank, unit_diagonal
from pymc_acss._variables.parameters import Latent

_REDUNDANT = 1e-10  # the share of an entry's information that is its own


def stand_ins(pilot: PilotAtStart, latent: Latent, others: list[Latent]) -> list[Latent] | None:
    """Those of `others` that can do all that this latent does to the likelihood, if they can."""
    spans, every = pilot.parameters.spans, np.arange(pilot.parameters.size)
    unit, own = unit_diagonal(pilot.information)[0], every[spans[latent.name]]

    def suffice(some: list[Latent]) -> bool:
        rest = np.concatenate([every[:0], *(every[spans[other.name]] for other in some)])
        both = np.concatenate([rest, own])
        return rank(unit[np.ix_(both, both)]) == rank(unit[np.ix_(rest, rest)])

    if not suffice(others):
        return None
    return [one for one in others if not suffice([other for other in others if other is not one])]


def flat_directions(pilot: PilotAtStart) -> tuple[Array, Array] | None:
    """Entries to hold, and for each a line along which the likelihood is constant.

    None if the likelihood is constant along curves, which holding an entry might cut short.
    """
    parameters, likelihood = pilot.parameters, pilot.likelihood
    unit, scale = unit_diagonal(pilot.information)
    # In a tie the first entry is kept, so group effects go first and their mean is held.
    sizes = [latent.initial.size for latent in parameters.free]
    order = np.argsort(-np.repeat(sizes, sizes), kind="stable")
    tilted = unit[np.ix_(order, order)] * np.outer(*[np.linspace(1, 0.999, len(order))] * 2)
    _, pivots, kept_count, _ = scipy.linalg.lapack.dpstrf(tilted, tol=_REDUNDANT)
    kept, held = np.split(order[pivots - 1], [kept_count])
    lines = np.eye(len(order))[:, held]
    lines[kept] = -np.linalg.solve(unit[np.ix_(kept, kept)], unit[np.ix_(kept, held)])
    lines /= scale[:, None]
    elsewhere = likelihood.score_gram(pilot.starts[0], pilot.pool[:16])
    along = (lines * (elsewhere @ lines)).sum(axis=0)
    return (held, lines) if (along <= 1e-7 * (np.diag(elsewhere) @ lines**2)).all() else None
