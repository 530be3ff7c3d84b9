"""Where the estimates would go if the predictor had the terms that the findings ask for.

The mode of the model's own log density is found without them and with them. The scales of any
effects stay where they are, since a joint mode would put them at 0.
"""

from collections.abc import Callable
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
from pymc_acss._impact.joint import Opening
from pymc_acss._impact.levers import Lever
from pymc_acss._linalg import TINY, unit_diagonal

_POINTS = 200  # of the cloud, for a start and for units
_MOST_DENSE = 50  # entries whose whole covariance those can give
_RIDGE = 1e-9  # keeps a covariance of points that lie in a plane from being singular
_NOTHING_NEW = 1e-6  # the share of its length that a direction must keep outside the model
_ROWS_AN_EFFECT = 2  # with fewer, a free scale would shrink to nothing
_MOST_STEPS = 500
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


def _units(points: Array, dense: Array, stretch: float) -> Sparse:
    """A square root of the points' covariance: whole among the `dense` entries, else diagonal."""
    root = scipy.sparse.diags_array(points.std(axis=0) * stretch).tolil()
    if 0 < len(dense) <= min(_MOST_DENSE, len(points) // 2):
        unit, scale = unit_diagonal(np.atleast_2d(np.cov(points[:, dense].T)))
        factor = np.linalg.cholesky(unit + _RIDGE * np.eye(len(dense)))
        root[np.ix_(dense, dense)] = stretch * scale[:, None] * factor
    return root.tocsr()


def _minimised(loss: Callable[[Array], tuple[float, Array]], size: int, level: float) -> Array:
    def guarded(vector: Array) -> tuple[float, Array]:
        value, slope = loss(vector)
        is_finite = np.isfinite(value) and np.isfinite(slope).all()
        return (value, slope) if is_finite else (_IMPOSSIBLE, np.ones(size))

    options = {"maxiter": _MOST_STEPS, "gtol": level, "ftol": 0, "maxcor": 20}
    best = scipy.optimize.minimize(
        guarded, np.zeros(size), jac=True, method="L-BFGS-B", options=options
    )
    if not np.abs(best.jac).max() < _TOO_STEEP:
        raise UnknownError(_NO_MODE)
    return best.x


class _Search:
    def __init__(self, graphs: Graphs, surface: Surface, levers: list[Lever]) -> None:
        openings = tuple(Opening(lever.index, lever.place, lever.link) for lever in levers)
        joint = graphs.joint(openings, surface.cloud.has_priors)
        cloud = surface.cloud
        self._unconstrained = graphs.unconstrained
        self._effects = graphs.roles.effects
        self._density = joint.on(surface.x, surface.counted)
        self._shape = joint.offsets_shape
        self._stretch = cloud.stretch
        places = cloud.spaced(_POINTS) if cloud.is_sampled else surface.places
        stretches = cloud.stretches(places, graphs.unconstrained.parameters.size)
        points = np.vstack([self._unconstrained.theta(draws) for _, draws in stretches])
        self._points = points[np.isfinite(points).all(axis=1)]
        if len(self._points) < 2:
            raise UnknownError(_NO_MODE)
        self.theta = self._points.mean(axis=0)

    def climb(self, names: list[str], terms: list[_Terms], is_tilted: bool) -> Array:
        """Move `theta` to the mode in these variables and the terms, and return the offsets.

        The tilt is a linear term that makes the start a mode of the model as it is. For a scale,
        it stands for the degrees of freedom that a joint mode leaves out.
        """
        entries = self._unconstrained.entries(names)
        dense = self._unconstrained.entries([name for name in names if name not in self._effects])
        places = np.flatnonzero(np.isin(entries, entries if len(entries) <= _MOST_DENSE else dense))
        units = _units(self._points[:, entries], places, self._stretch)
        cuts = np.cumsum([len(entries), *(len(one.precision) for one in terms)])
        start = self.theta
        level, tilt = (part[0] for part in self._density(start[None])[:2])
        tilt = units.T @ tilt[entries] * is_tilted

        def unpacked(vector: Array) -> tuple[Array, Array]:
            steps, *coefficients = np.split(vector, cuts[:-1])
            theta = start.copy()
            theta[entries] += units @ steps
            offsets = np.zeros(self._shape)
            for one, own in zip(terms, coefficients, strict=True):
                offsets[one.row, one.span] += one.columns @ own
            return theta, offsets

        precision = np.concatenate([np.zeros(len(entries)), *(one.precision for one in terms)])
        tilt = np.pad(tilt, (0, cuts[-1] - len(entries)))

        def loss(vector: Array) -> tuple[float, Array]:
            theta, offsets = unpacked(vector)
            value, in_theta, in_offsets = (part[0] for part in self._density(theta[None], offsets))
            slopes = [in_offsets[one.row, one.span] @ one.columns for one in terms]
            slope = np.concatenate([in_theta[entries] @ units, *slopes])
            penalty = vector @ (tilt + precision * vector / 2)
            return level - value + penalty, tilt + precision * vector - slope

        best = _minimised(loss, cuts[-1], _LEVEL if is_tilted else _ROUGHLY_LEVEL)
        self.theta, offsets = unpacked(best)
        return offsets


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

    search = _Search(graphs, surface, levers)
    if locations:
        search.climb(locations, [], is_tilted=False)
    before = search.theta
    offsets = search.climb(free, terms, is_tilted=True)
    spans = [surface.rows.variables[lever.index].span for lever in levers]
    return Refit(
        draws=graphs.unconstrained.draws(np.stack([before, search.theta])),
        held=[rv.name for rv in surface.rows.rvs if rv.name not in free],
        offsets={lever: offsets[row, spans[row]] for row, lever in enumerate(levers)},
    )
