"""A hurdle or zero-inflated variable, read in its two parts: the zeros, and the other values.

Read whole, a mean that is off moves only some of the rows, and so looks like a wrong spread.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._base import Array
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.rows import Rows
from pymc_acss._causes.working import Intervals, Working
from pymc_acss._design.design import Design
from pymc_acss._linalg import TINY
from pymc_acss._residuals.batch import Batch
from pymc_acss.stats import _mean, _parts
from pymc_acss.stats._kind import Kind

_EVALUATIONS = 2 * 10**7  # of one value's log density, which take about a second
_POINTS = (100, 800)  # the fewest and the most in the grid
_AT_ONCE = 10**6
_BEYOND = 100.0  # the grid reaches this factor past the data, at each end
_LEAST_TAIL = 1e-12
_FAR = 8.0  # in sds: it stands for infinity
_SPREADS = {"sigma", "alpha"}


class _Nonzero(NamedTuple):
    """For each value, under its law given that it is not zero."""

    below: Array  # the chance of a smaller one
    up_to: Array
    mean: Array
    sd: Array


def _cells(values: Array, is_discrete: bool, count: int) -> Array:
    """Edges that grow by a constant factor. Small counts have a cell each."""
    if not is_discrete:
        return np.geomspace(values.min() / _BEYOND, values.max() * _BEYOND, count)
    return np.unique(np.geomspace(1, values.max() * _BEYOND, count).round()) - 0.5


def _nonzero_law(data: Batch, design: Design) -> _Nonzero:
    """By summing the density over a grid, since PyMC has no such distribution function."""
    y = data.x[0][design.span]
    is_discrete = design.variable.discrete
    count = int(np.clip(_EVALUATIONS // data.x.size, *_POINTS))
    edges = _cells(y[y > 0], is_discrete, count)
    points = (edges[1:] + edges[:-1]) / 2
    points = points.round() if is_discrete else points
    ends = np.array([y - is_discrete / 2, y + is_discrete / 2])
    below = np.zeros(ends.shape)
    moments = np.zeros((3, design.size))
    step = max(_AT_ONCE // data.x.size, 1)
    for start in range(0, len(points), step):
        some = points[start : start + step]
        lows = edges[start : start + len(some), None]
        widths = np.diff(edges)[start : start + step, None]
        x = np.repeat(data.x, len(some), axis=0)
        x[:, design.span] = some[:, None]
        logp = data.logp_at(x)
        assert logp is not None
        masses = np.nan_to_num(np.exp(logp[:, design.span])) * widths
        below += (masses * ((ends[:, None] - lows) / widths).clip(0, 1)).sum(axis=1)
        moments += some ** np.arange(3)[:, None] @ masses
    total = np.maximum(moments[0], TINY)
    mean = moments[1] / total
    variance = np.maximum(moments[2] / total - mean**2, _LEAST_TAIL * mean**2 + TINY)
    return _Nonzero(below[0] / total, below[1] / total, mean, np.sqrt(variance))


def _scores(chances: Array) -> Array:
    return scipy.special.ndtri(chances.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))


class NonzeroRows(Rows):
    """The values that are not zero, under their law given that."""

    def __init__(self, evidence: Evidence, design: Design, data: Batch) -> None:
        super().__init__(evidence, design, data)
        law = _nonzero_law(data, design)
        is_zero = data.x[0][design.span] == 0
        intervals = Intervals(_scores(law.below), _scores(law.up_to), is_zero)
        self.all_residuals = np.where(is_zero, 0.0, intervals.middle)
        self.places = self.places[self.x != 0]
        self.x = self.x[self.x != 0]
        self.intervals = intervals.take(self.places)
        self.fitted = self.typical = law.mean[self.places]
        self.sd = law.sd[self.places]
        self.unit = design.unit[self.places]
        self.own = self.taken(design.own)

    def best(self, *kinds: type[Kind]) -> Tested | None:
        own = (_parts.NonzeroPart,) if _mean.Curvature in kinds else ()
        return super().best(*kinds, *own)

    @cached_property
    def has_scale(self) -> bool:
        return self.law is not None and not _SPREADS.isdisjoint(self.law.arguments)


class ZeroRows(Rows):
    """Whether each value is zero. A high score means that it is not."""

    def __init__(self, evidence: Evidence, design: Design, data: Batch) -> None:
        super().__init__(evidence, design, data)
        self.chances = _parts.chance_of_zero(data, design)[0][self.places]
        cut = _scores(self.chances)
        is_zero = self.x == 0
        low = np.where(is_zero, -_FAR, cut)
        self.intervals = Intervals(low, np.where(is_zero, cut, _FAR), is_zero)

    @cached_property
    def weights(self) -> Array:
        return np.ones((len(self.x), 1))

    def model(self) -> Working:
        return Working.plain(self.intervals)
