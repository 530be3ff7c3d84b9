"""Whether other variables set the scale of a vector of offsets, however the model is written.

They do if stretching the offsets changes the laws below them just as some change in those
variables would. That is a fact about values, so it holds for `z * tau`, `z / sqrt(precision)` and
`(shift + z) * tau` alike. It fails for `z * x / (k + x)`, where no k can stand in for a stretch.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pymc_acss._base import Array

Point = Mapping[str, Array]  # a value of each free variable, on the user's scale

_STEP = 1e-6  # of a central difference
_LEAST_CHANGE = 1e-10  # relative to the value; rounding is a millionth of this
_MOST_ENTRIES = 20  # of a variable that is moved one entry at a time, as well as whole
_MOST_VALUES = 2000  # that are compared; a spread of them tells as much as all
_TOLERANCE = 1e-4  # on what is left unexplained, as a share; differences are good to about 1e-6
_LEAST_PART = 1e-2  # of the change, for a variable to count as taking part in it


def stand_ins(
    evaluate: Callable[[Point], Array], points: list[Point], name: str, centre: Array
) -> list[str] | None:
    """The variables that together act as a stretch of `name` about `centre`, or [] if none do.

    `evaluate` gives one flat argument of a law. The `points` differ in `name` alone: one change
    must serve at all of them, so that many variables cannot match a few groups by chance. None
    means that the argument does not move there, as when a link has saturated.
    """
    owners = [other for other, _ in _moves(points[0], name)]
    blocks = [_slopes(evaluate, point, name, centre) for point in points]
    slopes = np.vstack(blocks)
    slopes = slopes[np.isfinite(slopes).all(axis=1)]
    if not all(map(len, blocks)) or not len(slopes):
        return None
    # Each row counts alike, whatever the link does to its size, and so does each column.
    slopes /= np.abs(slopes).max(axis=1, keepdims=True)
    sizes = np.linalg.norm(slopes, axis=0)
    slopes /= np.where(sizes > 0, sizes, 1)
    stretch = slopes[:, 0]
    others = slopes[:, 1:]
    weights = np.linalg.lstsq(others, stretch, rcond=_STEP)[0]
    if np.linalg.norm(stretch - others @ weights) > _TOLERANCE:
        return []
    return [
        other
        for other in dict.fromkeys(owners)
        if np.linalg.norm(others @ (weights * (np.array(owners) == other))) > _LEAST_PART
    ]


def _moves(point: Point, name: str) -> Iterator[tuple[str, Array]]:
    """Directions for each other variable: a stretch, a shift, and each entry of a small one."""
    for other, value in point.items():
        if other == name:
            continue
        if value.size > 1:
            yield other, value
            yield other, np.ones(value.shape)
        if value.size <= _MOST_ENTRIES:
            for axis in np.diag(np.where(value == 0, 1, value).ravel()):
                yield other, axis.reshape(value.shape)


def _slopes(evaluate: Callable[[Point], Array], point: Point, name: str, centre: Array) -> Array:
    """A row for each value that the stretch moves: its change by that, and by each other move."""

    def change(moved: str, direction: Array) -> Array:
        up = evaluate({**point, moved: point[moved] + _STEP * direction})
        return up - evaluate({**point, moved: point[moved] - _STEP * direction})

    stretch = change(name, point[name] - centre)
    rows = np.flatnonzero(np.abs(stretch) > _LEAST_CHANGE * np.abs(evaluate(point)))
    rows = rows[:: 1 + len(rows) // _MOST_VALUES]
    return np.column_stack([stretch[rows], *(change(*move)[rows] for move in _moves(point, name))])
