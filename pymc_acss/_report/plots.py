"""Plots of tests and checks. Importing this module imports matplotlib."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates

from pymc_acss._base import Array
from pymc_acss._panels.view import View
from pymc_acss._variables.frame import SECONDS_A_DAY

COPIES = "#9db8d2"
DATA = "#b2182b"

# Single values lie behind the band, and the data's curve before it.
_DOTS = {"marker": ".", "linestyle": "none", "markersize": 3, "zorder": 1}
_BAND = {"color": COPIES, "alpha": 0.8, "zorder": 2}
_CURVE = {"color": DATA, "markersize": 5, "zorder": 3}
_LEGEND = {"fontsize": "x-small", "framealpha": 0.7, "edgecolor": "none"}
_MANY_DOTS = 300
_DOT_ALPHAS = {"few": 0.9, "many": 0.45}
_JITTER = 0.2  # of the distance between two groups
_BAR_WIDTH = 0.7  # likewise
_LEAST_FOR_A_CURVE = 4  # places; fewer are drawn as bars

_ON_A_MAP = {"edgecolors": "0.6", "linewidths": 0.2}
_MAP_AREA = 12_000  # in square points, for all the dots together
_MAP_DOTS = (8, 80)  # the smallest and the largest
_COLOURED = 0.98  # the quantile of the residuals' sizes that gets the strongest colour
_COLOUR_BAR = (1.02, 0.0, 0.04, 1.0)  # left, bottom, width and height, beside the panel

# In characters.
_LONGEST_TICK = 12
_LONGEST_NOTE = 30
_ROOM_FOR_TICKS = 30  # past this they are turned
_TURN = 45
_NOTE_OFFSET = 6  # in points

_BINS = 30
_MOST_WHOLE_BINS = 60
_ALL_EQUAL = 1e-12
_LONE_BIN = 1e-3  # its half-width, beside the value

# In inches.
_NULL_FIGURE = (5.5, 3.2)
_LARGE_PANEL = (3.9, 3.1)
_SMALL_PANEL = (3.1, 2.4)
_TITLE_HEIGHT = 0.4
_COLUMNS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3}  # for up to six large panels
_SMALL_COLUMNS = 4

# The plot of the impact.
_NORMAL_95 = 1.96
_MOST_INTERVALS = 12
_FIGURE_WIDTH = 7.0  # in inches
_ROW_HEIGHT = 0.72
_LINE_HEIGHT = 0.19
_SENTENCE_WIDTH = 88  # in characters
_LABEL_WIDTH = 24
_INTERVAL = {"linewidth": 3, "marker": "o", "markersize": 6, "markevery": [1]}
_REMARK = {"color": DATA, "fontsize": "small", "style": "italic"}
_FIGURES = {"width": "robust_sd", "centre": "shift"}


def _bins(values: Array) -> Any:
    if not values.size:
        return _BINS
    if np.ptp(values) <= _ALL_EQUAL * np.abs(values).max():
        return values[0] + np.array([-1, 1]) * max(0.5, _LONE_BIN * abs(values[0]))
    if np.ptp(values) < _MOST_WHOLE_BINS and (values == np.round(values)).all():
        return np.arange(values.min() - 0.5, values.max() + 1)
    return _BINS


def plot_null(null: Array, observed: float, name: str, pvalue: float, ax: Any = None) -> Any:
    """A statistic on the data, against a histogram of it on the copies."""
    ax = ax or plt.subplots(figsize=_NULL_FIGURE, layout="constrained")[1]
    finite = null[np.isfinite(null)]
    ax.hist(finite, bins=_bins(finite), color=COPIES, label="copies")
    ax.axvline(observed, color=DATA, linewidth=2, label="data")
    ax.set_xlabel(name, parse_math=False)
    ax.set_title("fixed by conditioning" if np.isnan(pvalue) else f"p = {pvalue:.3g}")
    ax.set_yticks([])
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def _on_the_axis(view: View, places: Array) -> Array:
    return (SECONDS_A_DAY * places).astype("datetime64[s]") if view.is_date else places


def _plot_dots(view: View, ax: Any) -> None:
    places, values, series = view.dots
    if view.ticks:
        places = places + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(places))
    places = _on_the_axis(view, places)
    alpha = _DOT_ALPHAS["many" if len(values) > _MANY_DOTS else "few"]
    for index, name in enumerate(view.series or (None,)):
        own = series == index
        colour = f"C{index}" if view.series else "0.55"
        ax.plot(places[own], values[own], color=colour, alpha=alpha, label=name, **_DOTS)


def _plot_curves(view: View, ax: Any) -> None:
    places = _on_the_axis(view, view.curves[0])
    data, low, high = view.curves[1:]
    is_qq = view.kind in ("qq", "effects")
    band = "95% band" if is_qq else "95% of copies"
    if view.kind == "rootogram" or view.ticks or len(places) < _LEAST_FOR_A_CURVE:
        width = _BAR_WIDTH * np.diff(places).min() if len(places) > 1 else 0.5
        ax.bar(places, high - low, width, low, label=band, **_BAND)
        ax.plot(places, data, "o", label="data", **_CURVE)
    elif view.kind == "survival":
        ax.fill_between(places, low, high, lw=0, step="post", label=band, **_BAND)
        ax.step(places, data, where="post", label="data", **_CURVE)
    else:
        ax.fill_between(places, low, high, lw=0, label=band, **_BAND)
        label = "data, binned" if view.dots.size else "data"
        ax.plot(places, data, "." if is_qq else ".-", label=label, **_CURVE)


def _annotate_farthest(view: View, ax: Any) -> None:
    places, data = view.curves[:2]
    is_low = -data[0] > data[-1]
    end = 0 if is_low else -1
    ax.annotate(
        view.note[:_LONGEST_NOTE],
        (places[end], data[end]),
        (_NOTE_OFFSET if is_low else -_NOTE_OFFSET, 0),
        textcoords="offset points",
        ha="left" if is_low else "right",
        va="center",
        parse_math=False,
    )


def _plot_map(view: View, ax: Any) -> None:
    east, north, values = view.dots
    reach = np.quantile(np.abs(values), _COLOURED) or 1.0
    size = np.clip(_MAP_AREA / len(values), *_MAP_DOTS)
    dots = ax.scatter(
        east, north, size, values, cmap="RdBu_r", vmin=-reach, vmax=reach, **_ON_A_MAP
    )
    ax.figure.colorbar(dots, cax=ax.inset_axes(_COLOUR_BAR), label="quantile residual")


def _plot_band(view: View, ax: Any) -> None:
    _plot_dots(view, ax)
    _plot_curves(view, ax)
    for text in ax.legend(**_LEGEND).get_texts():
        text.set_parse_math(False)


def plot_view(view: View, ax: Any) -> None:
    """Users' labels stay text: none is read as mathematics."""
    if view.is_date:
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(dates.AutoDateLocator()))
    if view.ticks:
        ticks = [tick[:_LONGEST_TICK] for tick in view.ticks]
        ax.set_xticks(view.curves[0], ticks, parse_math=False)
        if sum(map(len, view.ticks)) > _ROOM_FOR_TICKS:
            ax.tick_params("x", labelrotation=_TURN)
    if view.kind == "map":
        _plot_map(view, ax)
    else:
        _plot_band(view, ax)
    if view.note:
        _annotate_farthest(view, ax)
    ax.set_title(view.title, parse_math=False)
    ax.set_xlabel(view.labels[0], parse_math=False)
    ax.set_ylabel(view.labels[1], parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def panels(count: int) -> tuple[Any, list[Any]]:
    """A figure, and this many axes on it."""
    columns = _COLUMNS.get(count, _SMALL_COLUMNS)
    rows = -(-count // columns)
    width, height = _LARGE_PANEL if count in _COLUMNS else _SMALL_PANEL
    size = (max(width * columns, _NULL_FIGURE[0]), height * rows + _TITLE_HEIGHT)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _most_changed(impact: pd.DataFrame) -> pd.DataFrame:
    """The rows that fit in one figure, in their own order."""
    change = (impact["robust_sd"] / impact["sd"]).map(np.log).abs().fillna(0)
    change += (impact["shift"] / impact["sd"]).abs().fillna(0)
    return impact.iloc[np.sort(np.argsort(-change.to_numpy(), kind="stable")[:_MOST_INTERVALS])]


def _plot_intervals(label: str, row: Any, ax: Any) -> None:
    ends = _NORMAL_95 * np.array([-1, 0, 1])
    ax.plot(row["mean"] + ends * row["sd"], [1] * 3, color="0.45", label="as it is", **_INTERVAL)
    after = "allowing for the findings"
    # With no shift known, the width may still be.
    centre = row["mean"] if np.isnan(row["shift"]) else row["mean"] + row["shift"]
    ax.plot(centre + ends * row["robust_sd"], [0] * 3, color=DATA, label=after, **_INTERVAL)
    if np.isnan(row["robust_sd"]) and row["shift"]:
        ax.plot(row["mean"] + row["shift"], 0, "o", color=DATA)
    missing = [word for word, name in _FIGURES.items() if np.isnan(row[name])]
    if missing:
        text = f"{' and '.join(missing)} not known"
        ax.text(1, 0, text, transform=ax.transAxes, ha="right", va="bottom", **_REMARK)
    low, high = ax.get_xlim()
    if low < 0 < high:
        ax.axvline(0, color="0.8", linewidth=1, zorder=0)
    label = textwrap.fill(label, _LABEL_WIDTH)
    ax.set_ylabel(label, rotation=0, ha="right", va="center", parse_math=False)
    ax.set_ylim(-1.1 if missing else -0.7, 1.7)
    ax.set_yticks([])
    ax.tick_params("x", labelsize="small")
    ax.spines[["top", "right", "left"]].set_visible(False)


def plot_impact(impact: pd.DataFrame, sentence: str) -> Any:
    """Each estimate has an axis of its own, since their units differ."""
    shown = _most_changed(impact)
    title = textwrap.wrap(sentence, _SENTENCE_WIDTH)
    height = _ROW_HEIGHT * len(shown) + _LINE_HEIGHT * len(title) + 2 * _TITLE_HEIGHT
    figure = plt.figure(figsize=(_FIGURE_WIDTH, height), layout="constrained")
    axes = figure.subplots(len(shown), squeeze=False)[:, 0]
    for ax, (label, row) in zip(axes, shown.iterrows(), strict=True):
        _plot_intervals(str(label), row, ax)
    caption = f"mean ± {_NORMAL_95} sd"
    if len(shown) < len(impact):
        caption += f", for the {len(shown)} of {len(impact)} that change most"
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        title=caption,
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    figure.suptitle("\n".join(title), parse_math=False, fontsize="medium")
    return figure
