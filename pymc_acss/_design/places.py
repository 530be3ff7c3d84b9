"""Where on a map each value lies, and which places are neighbours."""

from functools import cached_property

import numpy as np
import scipy

from pymc_acss._base import Array, Sparse
from pymc_acss._design.cells import Cells
from pymc_acss._variables.frame import Column

# The pairs of names that are taken unasked. Those on the globe come first.
_ON_THE_GLOBE = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"))
_USUAL_NAMES = (*_ON_THE_GLOBE, ("easting", "northing"))
_FULL_TURN = 360
_POLE = 90
_NEIGHBOURS = 8  # those around a cell of a grid
LEAST_PLACES = 6  # among fewer, every place is every other's neighbour


def usual_pair(columns: list[Column]) -> list[Column]:
    """Two columns whose names say that they are coordinates, or none."""
    numeric = {c.name.lower(): c for c in reversed(columns) if c.levels is None}
    for names in _USUAL_NAMES:
        if set(names) <= numeric.keys():
            return [numeric[name] for name in names]
    return []


class Places:
    """Values with the same coordinates form a cell. `east` and `north` are the user's columns."""

    def __init__(self, first: Column, second: Column) -> None:
        is_swapped = (second.name.lower(), first.name.lower()) in _USUAL_NAMES
        self.east = second if is_swapped else first
        self.north = first if is_swapped else second
        self.name = f"{first.name}, {second.name}"
        self.cells = Cells(self.east.values, self.north.values)

    @cached_property
    def is_on_the_globe(self) -> bool:
        east, north = np.abs(self.cells.keys).max(axis=1)
        is_named_so = (self.east.name.lower(), self.north.name.lower()) in _ON_THE_GLOBE
        return bool(is_named_so and east <= _FULL_TURN and north <= _POLE)

    @cached_property
    def points(self) -> Array:
        """A row for each cell. On the globe they lie on a sphere, with distances in degrees."""
        if not self.is_on_the_globe:
            return self.cells.keys.T
        east, north = np.radians(self.cells.keys)
        ring = np.cos(north)
        return np.degrees(
            np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
        )

    @cached_property
    def tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.points)

    def nearest(self, count: int) -> tuple[Array, Array]:
        """Of shape (cells, count): the distance to each of a cell's nearest others, and which."""
        return self.tree.query(self.points, range(2, min(count + 1, len(self.cells)) + 1))

    @cached_property
    def weights(self) -> Sparse:
        """Of shape (cells, cells). The nearer of a cell's neighbours count for more."""
        _, which = self.nearest(min(_NEIGHBOURS, len(self.cells) // 3))
        cells, count = which.shape
        by_rank = np.tile(np.arange(1, count + 1) ** -0.5, cells)
        rows = np.repeat(np.arange(cells), count)
        return scipy.sparse.csr_array((by_rank, (rows, which.ravel())), shape=(cells, cells))
