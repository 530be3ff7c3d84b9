"""Values that lie near each other on a map are alike."""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_acss._adapters.remedies import Change, Remedy
from pymc_acss._base import Array, Sparse
from pymc_acss._causes.bearing import Bearing
from pymc_acss._causes.cause import Cause, Description, Extension, Found, Lead, standardised_size
from pymc_acss._causes.evidence import Evidence, Tested
from pymc_acss._causes.families.dependence import TERM_CHARGE, tamed_residuals
from pymc_acss._causes.finding import number
from pymc_acss._causes.rows import Rows
from pymc_acss._design.design import Design
from pymc_acss._design.places import Places
from pymc_acss._linalg import standardised
from pymc_acss._panels.dependence import residual_map, spatial_correlogram
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import Column
from pymc_acss.stats import _dependence

_CANDIDATES = 24  # neighbours of a place, of which about half come before it
_REACHES = (1.5, 5.0)  # of two kernels, in usual distances to the nearest place
_PRIOR_WEIGHT = 0.5  # of a zero among the neighbours, so that a place with none is not predicted
_BLOCKS_A_ROOT = 1.0  # of the number of places, so that blocks grow in number and in size
_MOST_BLOCKS = 32  # smaller ones would cut through a field of long range


def _from_earlier(weights: Sparse, values: Array) -> Array:
    """A weighted mean of the neighbours that come earlier in a random order.

    Such predictions factor the joint density, so they gain nothing by chance.
    """
    turn = np.random.default_rng(0).permutation(len(values))
    links = scipy.sparse.coo_array(weights)
    earlier = links.data * (turn[links.col] < turn[links.row])
    sums = np.bincount(links.row, earlier * values[links.col], len(values))
    return sums / (np.bincount(links.row, np.abs(earlier), len(values)) + _PRIOR_WEIGHT)


def _predictions(places: Places, residuals: Array) -> Array:
    """Of shape (values, terms): from earlier places near and far, and from the same place."""
    cells = places.cells
    means = cells.pooled(residuals[None])[0] / np.sqrt(cells.sizes)
    distances, which = places.nearest(_CANDIDATES)
    rows = np.repeat(np.arange(len(cells)), which.shape[1])
    usual = np.median(distances[:, 0]) or 1.0
    columns = []
    for reach in _REACHES:
        weights = np.exp(-distances.ravel() / (reach * usual))
        kernel = scipy.sparse.coo_array((weights, (rows, which.ravel())), shape=(len(cells),) * 2)
        columns.append(cells.for_values(_from_earlier(kernel, means)))
    if cells.sizes.max() > 1:
        columns.append(cells.earlier(residuals))
    return np.column_stack(columns)


def _blocks(places: Places) -> Array:
    """Patches of the map, made by halving each along its longer side."""
    count = min(_BLOCKS_A_ROOT * np.sqrt(len(places.cells)), _MOST_BLOCKS)
    labels = np.zeros(len(places.cells), dtype=int)
    for _ in range(int(np.log2(count))):
        upper = np.zeros(len(labels), dtype=bool)
        for label in np.unique(labels):
            points = places.points[labels == label]
            along = points[:, np.ptp(points, axis=0).argmax()]
            upper[labels == label] = along > np.median(along)
        labels = 2 * labels + upper
    return places.cells.blocks(labels)


def _users_weights(tested: Tested, design: Design) -> Sparse:
    kind = tested.about.kind
    assert isinstance(kind, _dependence.MoransI)
    return kind.weights_for(design)


def _remedy(places: Places | None) -> Remedy:
    if places is None:
        return Remedy("Add a spatial effect, such as pm.ICAR or pm.CAR on these neighbours.")
    names = (places.east.name, places.north.name)
    words = f"Add a smooth surface over {' and '.join(names)}, such as pm.gp.HSGP."
    return Remedy(words, Change.FIELD, names)


class SpatialDependence(Cause):
    name = "spatial dependence"
    covers = ("underdispersion", name)

    def extensions(self, rows: Rows) -> Iterator[Extension]:
        tested = rows.best(_dependence.MoransI)
        places = rows.design.places
        if tested is None:
            return
        residuals = tamed_residuals(rows)
        if places is not None and len(places.cells) >= _dependence.LEAST_PLACES:
            terms = _predictions(places, residuals)
            plane = standardised(np.column_stack([places.east.filled, places.north.filled]))
            # With the plane, it has all that either coordinate would add alone.
            choices = [terms, np.column_stack([terms, plane])]
        elif len(rows.evidence.designs.each) == 1:
            weights = _users_weights(tested, rows.design)
            choices = [_from_earlier(weights / abs(weights).max(), residuals)[:, None]]
        else:
            return
        where = places.name if places else ""
        for terms in choices:
            charge = TERM_CHARGE * terms.shape[1]
            yield Extension(self, charge, tested.pvalue, where, terms[rows.places])

    def describe(self, rows: Rows, found: Found) -> Description:
        tested = rows.best(_dependence.MoransI)
        assert tested is not None
        places = rows.design.places
        size = float(tested.raw[0])
        text = f"The residuals of neighbouring places are correlated, at {number(size)}."
        bearing = Bearing(unknown="the places of the rows are not known; pass space=")
        if places is not None:
            bearing = Bearing(blocks=_blocks(places))
        return Description(size, text, _remedy(places), found.extension.where, bearing=bearing)

    def from_statistic(self, evidence: Evidence, tested: Tested) -> Lead | None:
        design = evidence.design_of(tested)
        if not (design.is_nominal and tested.is_a(_dependence.MoransI)):
            return None
        description = Description(
            standardised_size(tested),
            "Neighbouring places have the same categories more often than the model allows.",
            _remedy(design.places),
            design.places.name if design.places else "",
            bearing=Bearing(unknown="the categories of neighbouring places depend on each other"),
        )
        return self.lead_from(tested, design.variable.name, description)

    def panels(
        self, recorder: Recorder, design: Design, where: str, column: Column | None
    ) -> list[View]:
        places = design.places
        if places is None or len(places.cells) < _dependence.LEAST_PLACES:
            return []
        return [
            residual_map(recorder, design, places),
            spatial_correlogram(recorder, design, places),
        ]
