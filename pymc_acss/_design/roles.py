"""Which free variables move a variable's values up or down, and which only widen or reshape them.

A law's arguments do not tell: a gamma law's two each hold its mean and its spread. So each free
variable is nudged, and the change in each value's log density is compared with the value's rank.
"""

from collections.abc import Collection

import numpy as np
import scipy
from pytensor.tensor.random.basic import CategoricalRV

from pymc_acss._base import Array
from pymc_acss._linalg import TINY
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.observed import Observed

_SETS = 16  # simulated ones; by chance their ranks then explain a fifteenth of anything
_MOST_VALUES = 2000
_NUDGE = 1e-6  # of a parameter's size
_LEAST_SIZE = 1e-3  # for one that is at 0
# The share of the change that ranks explain: over 0.6 for a location, and under 0.2 for a spread.
_EXPLAINED = 0.3


def spread_only(fit: Fit, variable: Observed, names: Collection[str]) -> set[str]:
    """Those of these free variables that surely leave the centre of each value where it is."""
    likelihood = fit.likelihood
    index = likelihood.variables.index(variable)
    size = variable.span.stop - variable.span.start
    spans = {name: span for name, span in likelihood.parameters.spans.items() if name in names}
    has_a_term_each = likelihood.has_logp and likelihood.counts[index] == size
    if not (spans and has_a_term_each) or variable.is_a(CategoricalRV):  # codes have no rank
        return set()

    pilot = fit.pilot
    x = pilot.pool[:_SETS]
    some = slice(None, None, size // _MOST_VALUES + 1)
    ranks = scipy.stats.rankdata(x[:, variable.span][:, some], axis=0)

    def logp(theta: Array) -> Array:
        return likelihood.tapes[index](theta=theta[None, None], x=x[:, None])[0][:, 0, some]

    before = logp(pilot.theta)
    nudges = np.random.default_rng(0).uniform(1, 2, len(pilot.theta))
    nudges *= _NUDGE * np.maximum(np.abs(pilot.theta), _LEAST_SIZE)
    found = set()
    for name, span in spans.items():
        theta = pilot.theta.copy()
        theta[span] += nudges[span]
        if _share_explained(logp(theta) - before, ranks) < _EXPLAINED:
            found.add(name)
    return found


def _share_explained(changes: Array, ranks: Array) -> float:
    """The squared correlation down the columns, pooled. NaN if nothing changed."""
    # A hurdle's zeros feel nothing of the other values' location, and would hide it.
    is_felt = changes != 0
    counts = np.maximum(is_felt.sum(axis=0), 1)
    changes = is_felt * (changes - changes.sum(axis=0) / counts)
    ranks = is_felt * (ranks - (is_felt * ranks).sum(axis=0) / counts)
    squares = np.square(changes).sum(axis=0) * np.square(ranks).sum(axis=0)
    moved = np.isfinite(squares) & (squares > TINY)
    if not moved.any():
        return np.nan
    return float(np.square((changes * ranks).sum(axis=0))[moved].sum() / squares[moved].sum())
