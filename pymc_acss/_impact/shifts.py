"""Where the estimates would go if the predictor had the terms that the findings ask for.

The mode of the model's own log density is found without them and with them. The scales of any
effects stay where they are, since a joint mode would put them at 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pymc_acss._adapters.adapter import Draws
from pymc_acss._base import Array, Sparse
from pymc_acss._design.bases import members_of
from pymc_acss._design.design import Design
from pymc_acss._impact.faults import Fault
from pymc_acss._impact.graphs import Graphs
from pymc_acss._impact.impact import UnknownError
from pymc_acss._impact.influence import Surface
from pymc_acss._impact.joint import Joint, Opening
from pymc_acss._impact.levers import Lever
from pymc_acss._likelihood.layout import spans_of
from pymc_acss._linalg import TINY, unit_diagonal

_POINTS = 200  # of the cloud, for a start and for units
_MOST_DENSE = 50  # entries whose whole covariance those can give
_RIDGE = 1e-9  # keeps a covariance of points that lie in a plane from being singular
_NOTHING_NEW = 1e-6  # the share of its length that a direction must keep outside the model
_ROWS_AN_EFFECT = 2  # with fewer, a free scale would shrink to nothing
# Up to this many entries times rows, differences cost less than building a gradient's graph.
_MOST_DIFFERENCED = 30_000
_STEP = 1e-5
_MOST_STEPS = 500
_REMEMBERED = 20  # past steps, from which the optimiser learns the curvature
# Gradients in units of about one posterior sd: to stop at, and past which a search has failed.
# The first search may be rough, since the tilt of the second cancels what it leaves.
_ROUGHLY_LEVEL = 0.05
_LEVEL = 3e-3
_TOO_STEEP = 0.1
_IMPOSSIBLE = 1e12  # a finite loss for the optimiser to back away from
_NO_MODE = "the model with the missing terms has no clear maximum"


@dataclass(frozen=True, eq=False)
class Refit:
    draws: Draws  # two points: the mode before, and after
    held: list[str]  # the variables that were not free to move
    offsets: dict[Lever, Array]  # what the new terms add, for each value of its variable


class _Terms(NamedTuple):
    """Columns for one row of the offsets, and the prior precision of their coefficients."""

    row: int
    span: slice
    columns: Array | Sparse
    precision: Array


def _terms_of(fault: Fault, design: Design, row: int) -> list[_Terms]:
    """Each is scaled so that its coefficient has an sd of about 1."""
    bearing = fault.bearing
    lever = fault.lever
    weights = np.abs(lever.influence.weights[0, lever.terms]).sum() / design.size / lever.unit**2
    if fault.nested is not None and fault.shared:
        raise UnknownError("the groups within the missing ones would get another scale")
    found = []
    basis = None if bearing.terms is None else _new_part(bearing.terms, design)
    if basis is not None and basis.size:
        found.append(_Terms(row, fault.span, basis / np.sqrt(weights), np.zeros(basis.shape[1])))
    for column, variance in fault.shared:
        assert fault.labels is not None
        columns = members_of(fault.labels[fault.span]) * column[:, None]
        precision = 1 / max(variance * lever.unit**2, np.sqrt(TINY))
        variances = 1 / (precision + weights * (columns * columns).sum(axis=0))
        scaled = scipy.sparse.csr_array(columns * np.sqrt(variances))
        found.append(_Terms(row, fault.span, scaled, precision * variances))
    if not found:
        raise UnknownError("the missing terms cannot be told from what the model has")
    return found


def _new_part(terms: Array, design: Design) -> Array:
    """An orthonormal basis for the terms, less any direction that the model has already."""
    basis = scipy.linalg.orth(terms, _NOTHING_NEW)
    weighted = design.weighted(basis)
    _, sizes, directions = np.linalg.svd(design.unfitted(weighted), full_matrices=False)
    return basis @ directions[sizes > _NOTHING_NEW * np.linalg.norm(weighted)].T


class _Loss:
    """Minus the log density, as a function of steps from a start and of the terms' coefficients.

    A step of 1 in any entry of that vector is about one posterior sd.
    """

    def __init__(
        self,
        joint: Joint,
        surface: Surface,
        start: Array,
        units: Sparse,
        terms: list[_Terms],
    ) -> None:
        self._start = start
        self._units = units
        self._terms = terms
        self._shape = joint.offsets_shape
        self._spans = spans_of([units.shape[1], *(len(one.precision) for one in terms)])
        self.size = self._spans[-1].stop
        precisions = [np.zeros(units.shape[1]), *(one.precision for one in terms)]
        self._precision = np.concatenate(precisions)
        self._tilt = np.zeros(self.size)
        self._by_differences = self.size * joint.width <= _MOST_DIFFERENCED
        self._density = joint.on(surface.x, surface.counted, not self._by_differences)
        self._level = self._density(start[None])[0][0]

    def tilt(self) -> None:
        """Add the linear term that makes the start a mode of the model as it is.

        For a scale, it stands for the degrees of freedom that a joint mode leaves out.
        """
        steps = self._spans[0]
        self._tilt[steps] = self._density_and_slope(np.zeros(self.size))[1][steps]

    def unpacked(self, vectors: Array) -> tuple[Array, Array]:
        """θ and the offsets, for each row."""
        steps, *coefficients = (vectors[:, span].T for span in self._spans)
        offsets = np.zeros((len(vectors), *self._shape))
        for one, own in zip(self._terms, coefficients, strict=True):
            offsets[:, one.row, one.span] += (one.columns @ own).T
        return self._start + (self._units @ steps).T, offsets

    def _density_and_slope(self, vector: Array) -> tuple[float, Array]:
        if self._by_differences:
            steps = _STEP * np.eye(1 + self.size)[:, 1:]  # the first row moves nothing
            (values,) = self._density(*self.unpacked(vector + steps))
            return values[0], (values[1:] - values[0]) / _STEP
        value, in_theta, in_offsets = (
            one[0] for one in self._density(*self.unpacked(vector[None]))
        )
        slopes = [in_offsets[one.row, one.span] @ one.columns for one in self._terms]
        return value, np.concatenate([in_theta @ self._units, *slopes])

    def __call__(self, vector: Array) -> tuple[float, Array]:
        value, slope = self._density_and_slope(vector)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return _IMPOSSIBLE, np.ones(self.size)
        penalty = vector @ (self._tilt + self._precision * vector / 2)
        return self._level - value + penalty, self._tilt + self._precision * vector - slope

    def minimum(self, level: float) -> tuple[Array, Array]:
        """θ and the offsets where the gradient is this small, by a quasi-Newton method."""
        options = {"maxiter": _MOST_STEPS, "gtol": level, "ftol": 0, "maxcor": _REMEMBERED}
        start = np.zeros(self.size)
        best = scipy.optimize.minimize(self, start, jac=True, method="L-BFGS-B", options=options)
        if not np.abs(best.jac).max() < _TOO_STEEP:
            raise UnknownError(_NO_MODE)
        theta, offsets = self.unpacked(best.x[None])
        return theta[0], offsets[0]


def _points(graphs: Graphs, surface: Surface) -> Array:
    """Some of the cloud's, on the unconstrained scale."""
    cloud = surface.cloud
    places = cloud.spaced(_POINTS) if cloud.is_sampled else surface.places
    stretches = cloud.stretches(places, graphs.unconstrained.parameters.size)
    points = np.vstack([graphs.unconstrained.theta(draws) for _, draws in stretches])
    points = points[np.isfinite(points).all(axis=1)]  # a draw may round onto an edge
    if len(points) < 2:
        raise UnknownError(_NO_MODE)
    return points


def _units(graphs: Graphs, points: Array, names: list[str]) -> Sparse:
    """These variables' columns of a root of the points' covariance; diagonal for many effects."""
    entries = graphs.unconstrained.entries(names)
    dense = entries
    if len(entries) > _MOST_DENSE:
        dense = graphs.unconstrained.entries([v for v in names if v not in graphs.roles.effects])
    root = scipy.sparse.diags_array(points.std(axis=0)).tolil()
    if 0 < len(dense) <= min(_MOST_DENSE, len(points) // 2):
        unit, scale = unit_diagonal(np.atleast_2d(np.cov(points[:, dense].T)))
        factor = np.linalg.cholesky(unit + _RIDGE * np.eye(len(dense)))
        root[np.ix_(dense, dense)] = scale[:, None] * factor
    return root.tocsc()[:, entries]


def refit(graphs: Graphs, surface: Surface, faults: list[Fault], designs: list[Design]) -> Refit:
    """`faults` are about the mean, and `designs` has one for each observed variable."""
    roles = graphs.roles
    levers = list(dict.fromkeys(fault.lever for fault in faults))
    terms = []
    for fault in faults:
        terms += _terms_of(fault, designs[fault.lever.index], levers.index(fault.lever))
    locations = roles.movers + roles.effects
    entries = graphs.unconstrained.entries
    if len(entries(roles.movers)) >= len(surface.x):
        raise UnknownError("the model has a parameter for each row, which would take up any term")
    frees_spreads = _ROWS_AN_EFFECT * len(entries(locations)) < len(surface.x)
    free = locations + (roles.spreads if frees_spreads and not surface.cloud.held else [])

    openings = tuple(Opening(lever.index, lever.place, lever.link) for lever in levers)
    joint = graphs.joint(openings, surface.cloud.has_priors)
    points = _points(graphs, surface)
    before = points.mean(axis=0)
    points = before + surface.cloud.stretch * (points - before)
    if locations:
        loss = _Loss(joint, surface, before, _units(graphs, points, locations), [])
        before = loss.minimum(_ROUGHLY_LEVEL)[0]
    loss = _Loss(joint, surface, before, _units(graphs, points, free), terms)
    loss.tilt()
    after, offsets = loss.minimum(_LEVEL)
    spans = [surface.rows.variables[lever.index].span for lever in levers]
    return Refit(
        draws=graphs.unconstrained.draws(np.stack([before, after])),
        held=[rv.name for rv in surface.rows.rvs if rv.name not in free],
        offsets={lever: offsets[row, spans[row]] for row, lever in enumerate(levers)},
    )
