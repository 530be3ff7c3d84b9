"""Values that share a time or a place, pooled."""

import numpy as np

from pymc_acss._base import Array


class Cells:
    """The distinct rows of some keys, in their order. A value with a missing key is in no cell.

    Attributes
    ----------
    keys
        Of shape (keys, cells).
    order
        The values that are in a cell, cell by cell.
    starts, sizes
        Where each cell begins in `order`, and how many values it has.
    """

    def __init__(self, *keys: Array) -> None:
        table = np.array(keys, dtype=float)
        self._count = table.shape[1]
        known = np.flatnonzero(np.isfinite(table).all(axis=0))
        self.order = known[np.lexsort(table[::-1, known])]
        ordered = table[:, self.order]
        self.starts = np.flatnonzero(np.diff(ordered, prepend=np.nan).any(axis=0))
        self.sizes = np.diff(self.starts, append=len(known))
        self.keys = ordered[:, self.starts]

    def __len__(self) -> int:
        return len(self.starts)

    def pooled(self, scores: Array) -> Array:
        """From (data sets, values) to (data sets, cells): sums, over the root of their size."""
        ordered = np.take(scores, self.order, axis=1)
        if len(self) == len(self.order):
            return ordered
        return np.add.reduceat(ordered, self.starts, axis=1) / np.sqrt(self.sizes)

    def for_values(self, of_cells: Array, missing: float = 0) -> Array:
        """Each value's entry of an array that has one for each cell."""
        values = np.full(self._count, missing, dtype=of_cells.dtype)
        values[self.order] = np.repeat(of_cells, self.sizes)
        return values

    def blocks(self, labels: Array) -> Array:
        """A block for each value, from one for each cell. A value in no cell has its own."""
        blocks = self.for_values(labels, missing=-1)
        return np.where(blocks < 0, labels.max() + 1 + np.arange(self._count), blocks)

    def earlier(self, values: Array) -> Array:
        """For each value, the mean of those before it in its cell and of one zero."""
        ordered = values[self.order]
        before = np.cumsum(ordered) - ordered
        before -= np.repeat(before[self.starts], self.sizes)
        counts = np.arange(len(ordered)) - np.repeat(self.starts, self.sizes)
        means = np.zeros(self._count)
        means[self.order] = before / (counts + 1)
        return means
