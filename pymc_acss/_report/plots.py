"""Plots of tests and checks. Importing this module imports matplotlib."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy

from pymc_acss._base import Array

COPIES, DATA = "#9db8d2", "#b2182b"


def plot_null(null: Array, observed: float, name: str, pvalue: float, ax: Any = None) -> Any:
    ax = ax or plt.subplots(figsize=(5.5, 3.2), layout="constrained")[1]
    finite = null[np.isfinite(null)]
    bins: Any = 30
    if finite.size and np.ptp(finite) <= 1e-12 * np.abs(finite).max():
        bins = finite[0] + np.array([-1, 1]) * max(0.5, 1e-3 * abs(finite[0]))
    elif finite.size and np.ptp(finite) < 60 and (finite == np.round(finite)).all():
        bins = np.arange(finite.min() - 0.5, finite.max() + 1)
    ax.hist(finite, bins=bins, color=COPIES, label="copies")
    ax.axvline(observed, color=DATA, linewidth=2, label="data")
    ax.set_xlabel(name, parse_math=False)
    ax.set_title("fixed by conditioning" if np.isnan(pvalue) else f"p = {pvalue:.3g}")
    ax.set_yticks([])
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def simultaneous_band(curves: Array, level: float = 0.95) -> tuple[Array, Array]:
    """The envelope of the least extreme curves, by their ranks from the worst to the best."""
    ranks = curves.argsort(axis=0).argsort(axis=0)
    depths = np.sort(np.minimum(ranks, len(curves) - 1 - ranks), axis=1)
    order = np.lexsort(depths[:, :50].T[::-1])
    inner = curves[order[int((1 - level) * len(curves)) :]]
    return inner.min(axis=0), inner.max(axis=0)


def plot_qq(ordered: Array, levels: Array, ax: Any) -> None:
    """Row 0 of `ordered` holds the data's residual quantiles, and the rest the copies'."""
    expected = scipy.special.ndtri(levels)
    ax.fill_between(expected, *simultaneous_band(ordered), color=COPIES, label="95% band")
    ax.plot(expected, ordered[0], ".", color=DATA, markersize=4, label="data")
    ax.set(xlabel="normal quantile", ylabel="quantile residual", title="QQ plot")
    ax.legend(frameon=False)


def plot_residuals(
    fitted: Array | None, residuals: Array, spans: dict[str, slice], ax: Any
) -> None:
    along = np.arange(len(residuals)) if fitted is None else fitted
    ax.axhline(0, color=COPIES)
    for index, span in enumerate(spans.values()):
        colour = f"C{index - 1}" if index else DATA
        ax.plot(along[span], residuals[span], ".", color=colour, markersize=4, alpha=0.7)
    if len(spans) > 1:
        for text in ax.legend(ax.lines[1:], list(spans), fontsize="small").get_texts():
            text.set_parse_math(False)
    label = "row" if fitted is None else "fitted value"
    ax.set(xlabel=label, ylabel="quantile residual", title="Residuals")


def plot_rootogram(edges: Array, frequencies: Array, ax: Any) -> None:
    centres, roots = (edges[:-1] + edges[1:] - 1) / 2, np.sqrt(frequencies)
    low, high = np.quantile(roots, [0.025, 0.975], axis=0)
    ax.bar(centres, high - low, np.diff(edges), low, color=COPIES, label="95% of copies")
    ax.plot(centres, roots[0], ".", color=DATA, label="data")
    ax.set(xlabel="count", ylabel="√ frequency", title="Rootogram")
    ax.legend(frameon=False)


def panels(count: int) -> tuple[Any, list[Any]]:
    columns = min(count, 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(3.1 * columns, 2.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
