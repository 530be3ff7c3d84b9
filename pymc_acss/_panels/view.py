"""One panel, and the bands that go in panels."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from pymc_acss._base import Array

_COVERAGE = 0.95
_QUANTILES = 200  # more points on a QQ plot cannot be told apart
_TIE_BREAKS = 50  # a curve's most extreme ranks, which are enough to order the curves


@dataclass(frozen=True, eq=False)
class View:
    """One panel: the data's curve, a band from the copies, and any single values behind them."""

    kind: str
    title: str
    labels: tuple[str, str]  # of the axes
    # The places, the data, and the band's two edges.
    curves: Array = field(default_factory=lambda: np.zeros((4, 0)))
    # Place, value and series; or on a map, east, north and value.
    dots: Array = field(default_factory=lambda: np.zeros((3, 0)))
    series: tuple[str, ...] = ()
    ticks: tuple[str, ...] = ()
    is_date: bool = False
    note: str = ""  # the label of the farthest value


def simultaneous_band(curves: Array) -> tuple[Array, Array]:
    """The envelope of the least extreme curves, by their ranks from the worst to the best."""
    ranks = curves.argsort(axis=0).argsort(axis=0)
    depths = np.sort(np.minimum(ranks, len(curves) - 1 - ranks), axis=1)
    order = np.lexsort(depths[:, :_TIE_BREAKS].T[::-1])
    inner = curves[order[int((1 - _COVERAGE) * len(curves)) :]]
    return inner.min(axis=0), inner.max(axis=0)


def banded(places: Array, curves: Array) -> Array:
    """A view's curves. Row 0 is the data's, and the band holds about 95% of the others' values."""
    others = curves[1:] if len(curves) > 1 else curves
    mean = others.mean(axis=0)
    reach = 2 * others.std(axis=0)
    return np.array([places, curves[0], mean - reach, mean + reach])


def shown_ranks(count: int) -> Array:
    """Ranks among this many values that lie evenly on a QQ plot."""
    if count <= _QUANTILES:
        return np.arange(count)
    first, last = scipy.special.ndtri(np.array([0.5, count - 0.5]) / count)
    ranks = scipy.special.ndtr(np.linspace(first, last, _QUANTILES)) * count - 0.5
    return np.unique(ranks.round().astype(int))


def qq_view(
    kind: str, title: str, label: str, ordered: Array, levels: Array, note: str = ""
) -> View:
    """`ordered` has a row for each data set, the data first: its quantiles at these `levels`."""
    curves = np.array([scipy.special.ndtri(levels), ordered[0], *simultaneous_band(ordered)])
    return View(kind, title, ("normal quantile", label), curves, note=note)
