"""Panels of the residuals along a covariate, the fitted values or the rows."""

from dataclasses import replace

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.design import Design, in_words
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View, banded, shown_ranks
from pymc_acss._variables.frame import Column

_BINS = (4, 25)  # the fewest and the most
_BINS_A_ROOT = 1 / 1.5  # of the number of values, so that bins grow in number and in size
_DOTS = 1500  # more would hide each other
_FARTHEST_DOTS = 10  # are always shown
MOST_TICKS = 15  # labels that fit under one panel


def bin_count(recorder: Recorder) -> int:
    return int(np.clip(_BINS_A_ROOT * np.sqrt(recorder.design.size), *_BINS))


def bin_means(along: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The bins' places, and each data set's mean in each.

    The bins have equal numbers of the data's rows, or are the levels if there are few.
    """
    along = np.broadcast_to(along, values.shape)
    edges = np.unique(along[0])[1:]
    if len(edges) >= count:
        edges = np.unique(np.quantile(along[0], np.arange(1, count) / count))

    def means(places: Array, row: Array) -> Array:
        bins = edges.searchsorted(places, "right")
        sizes = np.bincount(bins, minlength=len(edges) + 1)
        return np.bincount(bins, row, len(sizes)) / np.where(sizes, sizes, np.nan)

    centres = means(along[0], along[0])
    filled = ~np.isnan(centres)
    table = np.array(list(map(means, along, values)))[:, filled]
    return centres[filled], np.where(np.isnan(table), np.nanmean(table, axis=0), table)


def _residuals(recorder: Recorder, design: Design, of_sizes: bool) -> Array:
    residuals = recorder.residuals(design)
    return np.abs(residuals) if of_sizes else residuals


def _view(
    recorder: Recorder, design: Design, places: Array, label: str, of_sizes: bool, bins: int = 0
) -> View:
    residuals = _residuals(recorder, design, of_sizes)
    own_places = np.broadcast_to(places, residuals.shape)[0]
    some = np.random.default_rng(0).permutation(design.size)[:_DOTS]
    shown = np.union1d(some, np.argsort(-np.abs(residuals[0]))[:_FARTHEST_DOTS])
    ends = [variable.span.stop - design.span.start for variable in design.variables]
    return View(
        kind="covariate",
        title="Spread" if of_sizes else "Residuals",
        labels=(label, "absolute residual" if of_sizes else "quantile residual"),
        curves=banded(*bin_means(places, residuals, bins or bin_count(recorder))),
        dots=np.array(
            [own_places[shown], residuals[0, shown], np.searchsorted(ends, shown, "right")]
        ),
        series=tuple(v.name for v in design.variables) if len(design.variables) > 1 else (),
    )


def along_fitted(recorder: Recorder, design: Design, of_sizes: bool = False) -> View:
    view = _view(recorder, design, recorder.fitted(design), "fitted value", of_sizes)
    return replace(view, kind="fitted")


def along_rows(recorder: Recorder, design: Design, of_values: bool = False) -> View:
    rows = np.arange(design.size)
    view = _view(recorder, design, rows, "row", of_sizes=False)
    if not of_values:
        return view
    values = recorder.values(design)
    shown = view.dots[0].astype(int)
    return replace(
        view,
        title="Values as recorded",
        labels=("row", design.variable.name),
        curves=banded(*bin_means(rows, values, bin_count(recorder))),
        dots=np.array([shown, values[0, shown], view.dots[2]]),
    )


def along_column(
    recorder: Recorder, design: Design, column: Column, of_sizes: bool = False
) -> View:
    if column.levels is None:
        view = _view(recorder, design, column.filled, column.name, of_sizes)
        return replace(view, is_date=column.is_date)
    residuals = _residuals(recorder, design, of_sizes)
    sizes = np.bincount(column.values)
    if len(sizes) > MOST_TICKS:
        # A sorted curve would leave any band, so each copy is sorted too.
        means = np.sort([np.bincount(column.values, row) / np.sqrt(sizes) for row in residuals])
        curves = banded(np.arange(len(sizes)), means)[:, shown_ranks(len(sizes))]
        labels = ("groups, in order", "mean residual × √rows")
        return View("covariate", f"Groups of {column.name}", labels, curves)
    order = np.argsort(np.bincount(column.values, residuals[0]) / sizes)
    places = np.argsort(order)[column.values]
    view = _view(recorder, design, places, column.name, of_sizes, len(order))
    return replace(view, ticks=tuple(in_words(column.levels[code]) for code in order))
