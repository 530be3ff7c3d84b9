"""Panels of dependence: correlograms in time and in space, and a map of the residuals."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.cells import Cells
from pymc_acss._design.design import Design
from pymc_acss._design.places import Places
from pymc_acss._design.series import Series
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View, banded
from pymc_acss._residuals.residuals import unit_spread

_MOST_LAGS = 12  # a year of months
_LAGS_A_LENGTH = 0.5  # of a series: past this, few pairs are left
_FEWEST_LAGS = 2
_FARTHEST_NEIGHBOUR = 256
_RANKS_A_BIN = 6  # of neighbours; more would only narrow the band
_MOST_SAMPLED = 20_000  # places whose neighbours are found
_MOST_DOTS = 1600
_SQUARES = 40  # along each side of a map with more places than that


def correlogram(recorder: Recorder, design: Design, series: Series) -> View:
    most = int(np.clip(_LAGS_A_LENGTH * series.lengths.max(), _FEWEST_LAGS, _MOST_LAGS))
    lags, correlations = series.correlogram(recorder.residuals(design).astype(float), most)
    is_in_days = series.along is not None and series.along.is_date
    labels = ("lag, in days" if is_in_days else "lag", "correlation of residuals")
    title = f"Correlogram {series.in_words}"
    return View("correlogram", title, labels, banded(lags * series.step, correlations))


def _neighbours_ranks(count: int) -> list[Array]:
    """Which of a place's neighbours go in each bin. Each bin reaches twice as many as the last."""
    doublings = int(np.log2(min(_FARTHEST_NEIGHBOUR, count // 2)))
    return [
        np.unique(np.linspace(2**k, 2 ** (k + 1) - 1, _RANKS_A_BIN).round().astype(int))
        for k in range(doublings)
    ]


def spatial_correlogram(recorder: Recorder, design: Design, places: Places) -> View:
    residuals = unit_spread(places.cells.pooled(recorder.residuals(design)))
    some = np.random.default_rng(0).permutation(len(places.cells))[:_MOST_SAMPLED]
    own = residuals[:, some]
    centres = []
    correlations = []
    for ranks in _neighbours_ranks(len(places.cells)):
        distances, which = places.tree.query(places.points[some], ranks + 1)  # the first is itself
        centres.append(np.median(distances))
        correlations.append(np.mean([np.vecdot(own, residuals[:, one]) for one in which.T], axis=0))
    labels = (
        "distance, in degrees" if places.is_on_the_globe else "distance",
        "correlation of residuals",
    )
    curves = banded(np.array(centres), np.transpose(correlations) / len(some))
    return View("correlogram", "Correlogram in space", labels, curves)


def _on_squares(values: Array) -> Array:
    """Each coordinate moved to the nearest of a few evenly spaced ones."""
    step = (np.nanmax(values) - np.nanmin(values)) / _SQUARES
    return np.round(values / step) * step if step else values


def residual_map(recorder: Recorder, design: Design, places: Places) -> View:
    cells = places.cells
    if len(cells) > _MOST_DOTS:
        cells = Cells(_on_squares(places.east.values), _on_squares(places.north.values))
    means = cells.pooled(recorder.residuals(design)[:1])[0] / np.sqrt(cells.sizes)
    labels = (places.east.name, places.north.name)
    return View("map", "Residuals on the map", labels, dots=np.vstack([cells.keys, means]))
