"""Panels of how often values of some kind occur: zeros, a category, or residuals of a size."""

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.design import Design, in_words
from pymc_acss._linalg import TINY, standardised
from pymc_acss._panels.along import MOST_TICKS, bin_count, bin_means
from pymc_acss._panels.recorder import Recorder
from pymc_acss._panels.view import View, banded
from pymc_acss._variables.frame import Column

_HISTOGRAM_ENDS = (0.002, 0.998)  # so that one outlier does not squash it
_BARS_A_BIN = 1.5  # a histogram needs no mean in each bin, and so can have more


def _share_along(
    recorder: Recorder, design: Design, flags: Array, column: Column | None, what: str
) -> View:
    places = recorder.fitted(design) if column is None else column.filled
    levels = column.levels if column and len(column.levels or ()) <= MOST_TICKS else None
    curves = banded(*bin_means(places, flags, len(levels) + 1 if levels else bin_count(recorder)))
    curves[2:] = curves[2:].clip(0, 1)
    return View(
        "fitted" if column is None else "covariate",
        what.capitalize(),
        ("fitted value" if column is None else column.name, f"share of {what}"),
        curves,
        ticks=tuple(map(in_words, levels or ())),
        is_date=column is not None and column.is_date,
    )


def share_of_zeros(recorder: Recorder, design: Design, column: Column | None = None) -> View:
    """Along the column, or else the fitted values."""
    return _share_along(recorder, design, 1.0 * (recorder.values(design) == 0), column, "zeros")


def share_of_a_category(recorder: Recorder, design: Design, column: Column) -> View:
    """That which strays farthest from its band."""
    values = recorder.values(design)
    views = [
        _share_along(recorder, design, 1.0 * (values == code), column, f"category {code:g}")
        for code in np.unique(values[0])
    ]

    def stray(view: View) -> float:
        data, low, high = view.curves[1:]
        return float(np.sum(np.square((2 * data - low - high) / np.maximum(high - low, TINY))))

    return max(views, key=stray)


def at_thresholds(recorder: Recorder, design: Design, column: Column, count: int) -> View:
    """At each threshold, the slope in the column of being above it, less the copies' mean slope."""
    values = recorder.values(design)
    unit = standardised(column.values) / design.size
    slopes = np.column_stack([(values > code) @ unit for code in range(count - 1)])
    curves = banded(np.arange(count - 1), slopes - slopes[1:].mean(axis=0))
    labels = ("threshold", "excess share above, for each sd")
    ticks = tuple(f"{code}|{code + 1}" for code in range(count - 1))
    return View("covariate", f"Slope of {column.name}", labels, curves, ticks=ticks)


def histogram(recorder: Recorder, design: Design) -> View:
    residuals = recorder.residuals(design)
    low, high = np.quantile(residuals[:2], _HISTOGRAM_ENDS)
    edges = np.linspace(low, high, round(_BARS_A_BIN * bin_count(recorder)) + 1)
    counts = np.array([np.histogram(row, edges)[0] for row in residuals])
    curves = banded((edges[1:] + edges[:-1]) / 2, counts)
    curves[2] = curves[2].clip(0)
    return View("histogram", "Histogram", ("quantile residual", "frequency"), curves)
