"""The panels that every check has, and their order among those of the findings."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_acss._design.design import in_words
from pymc_acss._panels.along import along_column, along_fitted, along_rows, bin_count, bin_means
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View, banded, qq_view, shown_ranks
from pymc_acss._residuals.batch import Batch

_SHOWN = 6  # by default
_MOST_BARS = 40
_TOP = 0.998  # a rootogram ends near this quantile, so that one outlier does not squash it
_ROOM = (3, 10)  # it goes on for the copies, to at most 3 times the data's end, plus 10
_FIRST_ROWS = 500  # are enough to show that a column is more than a dummy


def _qq(recorder: Recorder, note: str) -> View:
    size = recorder.design.size
    levels = (shown_ranks(size) + 0.5) / size
    return qq_view("qq", "QQ plot", "quantile residual", recorder.quantiles(), levels, note)


def _of_effects(recorder: Recorder, data: Batch, titles: Mapping[str, str]) -> dict[str, View]:
    views = {}
    for part, effects in enumerate(recorder.effects, 1):
        count = effects.of(data).size
        levels = (shown_ranks(count) + 0.5) / count
        note = in_words(effects.farthest(data)[0])
        quantiles = recorder.quantiles(part)
        title = titles[effects.name]
        views[effects.name] = qq_view(
            "effects", title, "standardised mode", quantiles, levels, note
        )
    return views


def _calibration(recorder: Recorder) -> View:
    design = recorder.design
    means = bin_means(recorder.fitted(design), recorder.values(design), bin_count(recorder))
    labels = ("fitted probability", "share of ones")
    return View("calibration", "Calibration", labels, banded(*means).clip(0, 1))


def _rootogram(recorder: Recorder) -> View:
    x = recorder.values(recorder.design)
    tops = np.quantile(x, _TOP, axis=1)
    low = float(x.min())
    high = float(max(tops[0], min(np.median(tops), _ROOM[0] * tops[0] + _ROOM[1])))
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    roots = np.sqrt([np.histogram(row, edges)[0] for row in x])
    curves = banded(edges[:-1] + width / 2, roots)
    curves[2] = curves[2].clip(0)
    return View("rootogram", "Rootogram", ("count", "√ frequency"), curves)


def _along_some_covariate(recorder: Recorder) -> View:
    design = recorder.design
    for column in design.own:
        if len(np.unique(column.values[:_FIRST_ROWS])) > 2:
            return along_column(recorder, design, column)
    return along_rows(recorder, design)


def all_views(
    recorder: Recorder,
    data: Batch,
    wanted: list[View],
    at_fault: Collection[str],
    note: str,
    titles: Mapping[str, str],
) -> tuple[View, ...]:
    """Every panel. The first six hold those that are `wanted`, and those of variables `at_fault`.

    `note` labels the farthest residual, and `titles` has the users' names for latent variables.
    """
    design = recorder.design
    along = list(wanted)
    if not any(view.kind == "covariate" for view in along):
        along.append(_along_some_covariate(recorder))
    by_name = _of_effects(recorder, data, titles)
    effects = [by_name[name] for name in sorted(by_name, key=lambda name: name not in at_fault)]
    views = [_qq(recorder, note)]
    if design.means_differ and np.ptp(data.fitted):  # laws may differ in their spread alone
        views.append(along_fitted(recorder, design))
    views.append(along[0])
    if design.is_binary and design.means_differ:
        views.append(_calibration(recorder))
    if design.is_counts:
        views.append(_rootogram(recorder))
    views += [*effects[:1], *along[1:], *effects[1:]]
    needed = [views[0], *wanted, *(by_name[name] for name in by_name if name in at_fault)]
    shown = sorted(views, key=lambda view: view not in needed)[:_SHOWN]
    return tuple(sorted(views, key=lambda view: view not in shown))
