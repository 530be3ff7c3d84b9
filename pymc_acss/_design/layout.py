"""Where each value of a variable stands in the user's own array, and in the user's frame."""

from dataclasses import replace
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_acss._base import Array
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.frame import Column, Frame, column_of
from pymc_acss._variables.joining import IN_ANOTHER_ORDER, is_count_of_rows, is_equal, is_shuffled
from pymc_acss._variables.observed import Observed

_MOSTLY_DISTINCT = 0.5  # columns with more ties, as on a grid, can hold the same values by design


def _can_label(index: pd.Index, coords: pd.Index, is_first_axis: bool) -> bool:
    """A mere count of rows labels nothing. It only goes with the same numbers in another order."""
    if coords.nlevels != index.nlevels or not coords.is_unique:
        return False
    if is_count_of_rows(coords):
        return len(index) == len(coords) and not is_count_of_rows(index)
    return is_first_axis or not is_count_of_rows(index)


class _Twins(NamedTuple):
    is_in_order: bool  # whether a column has the same values in the same order
    shuffled: list[str]  # if none has: those that have them in another order, and not by chance


def _twins(own: Column, columns: list[Column]) -> _Twins:
    values = own.values.astype(float)
    total = np.square(values).sum()
    alike = [column for column in columns if is_equal(np.square(column.values).sum(), total)]
    if not alike or not np.ptp(values):
        return _Twins(False, [])
    if any(is_equal(column.values, values) for column in alike):
        return _Twins(True, [])
    is_telling = not own.is_whole and len(np.unique(values)) > _MOSTLY_DISTINCT * len(values)
    names = [column.name for column in alike if is_shuffled(column.values, values)]
    return _Twins(False, [name for name in names if is_telling or name == own.name])


def _refuse_shuffled(found: dict[Column, _Twins]) -> None:
    """One shuffled column under another name may be a placebo that the user made."""
    named = [own.name for own, twins in found.items() if own.name in twins.shuffled]
    others = sorted({twins.shuffled[0] for twins in found.values() if twins.shuffled})
    is_confirmed = any(twins.is_in_order and not own.is_whole for own, twins in found.items())
    if not is_confirmed and (named or len(others) > 1):
        raise ValueError(IN_ANOTHER_ORDER.format(names=repr((named or others)[0])))


class Layout:
    """Missing values have their place in `shape`, and no entry in the other arrays."""

    def __init__(self, fit: Fit, variable: Observed) -> None:
        self._fit = fit
        self._variable = variable
        self.shape = variable.whole_shape or variable.shape or (1,)
        self.size = variable.span.stop - variable.span.start

    @cached_property
    def index(self) -> Array:
        """Of shape (axes, values): each value's position along each axis."""
        origin = self._variable.origin
        return np.indices(self.shape).reshape(len(self.shape), -1) if origin is None else origin.T

    @cached_property
    def _flat(self) -> Array:
        return np.ravel_multi_index(tuple(self.index), self.shape)

    @cached_property
    def dims(self) -> dict[int, str]:
        """The names of the axes that have one. Imputation moves them to another variable."""
        dims = self._fit.null_model.dims.get(self._variable.name) or self._variable.dims
        if len(dims) != len(self.shape):
            return {}
        return {axis: dim for axis, dim in enumerate(dims) if dim is not None}

    @cached_property
    def _coords(self) -> dict[int, pd.Index]:
        coords = self._fit.null_model.coords
        return {
            axis: pd.Index(list(coords[dim]))
            for axis, dim in self.dims.items()
            if len(coords.get(dim, ())) == self.shape[axis]
        }

    def along(self, axis: int) -> Column:
        """Each value's coordinate on a named axis. Labels with no order count their position."""
        name = self.dims[axis]
        coords = self._coords.get(axis)
        if coords is not None and coords.nlevels == 1:
            column = column_of(name, coords.to_series())
            if column.levels is None:
                return column.take(self.index[axis])
        return Column(name, self.index[axis].astype(float))

    def across(self, axis: int) -> Column | None:
        """The series along an axis of a matrix, as groups."""
        others = [other for other in range(len(self.shape)) if other != axis]
        lengths = [self.shape[other] for other in others]
        if np.prod(lengths) <= 1:
            return None
        codes = np.ravel_multi_index(tuple(self.index[others]), lengths)
        is_named = all(other in self.dims for other in others)
        name = " and ".join(self.dims[other] for other in others) if is_named else "series"
        return Column(name, codes, tuple(range(np.prod(lengths))))

    def direction(self, axis: int) -> str:
        """An axis in words."""
        if axis in self.dims:
            return f"along {self.dims[axis]}"
        is_a_table = len(self.shape) == 2
        return ("down each column", "across each row")[axis] if is_a_table else f"along axis {axis}"

    def filled(self, values: Array) -> Array:
        """From (data sets, values) to (data sets, *shape), with 0 for what is missing."""
        if self._variable.origin is None:
            return values.reshape(-1, *self.shape)
        whole = np.zeros((len(values), np.prod(self.shape)))
        whole[:, self._flat] = values
        return whole.reshape(-1, *self.shape)

    def aligned(self, frame: Frame, arrays: list[Column]) -> Frame | None:
        """The frame with a row for each value, or None if it has no such rows.

        `arrays` are the model's own. Where the frame has one of those too, or has the response,
        that settles how its rows pair with the values.
        """
        pairings = [*self._by_labels(frame.index), *self._by_position(frame.rows)]
        if not pairings:
            return None
        pairings += self._by_numbers(frame.index)
        rows = pairings[0]
        taken = frame.take(rows)
        twins = self._twins(taken, arrays)
        if any(one.shuffled for one in twins.values()):
            rows = max(pairings, key=lambda rows: self._agreements(frame.take(rows), arrays))
            taken = frame.take(rows)
            _refuse_shuffled(self._twins(taken, arrays))
        return replace(taken, labels=self._row_labels(frame, rows))

    def _row_labels(self, frame: Frame, rows: Array) -> Any:
        """One for each row that is observed, if the frame has a row for each of those."""
        width = self.size // (self._variable.shape or (1,))[0]
        by_row = rows.reshape(-1, width)
        if frame.labels is None or (by_row != by_row[:, :1]).any():
            return None
        return frame.labels[by_row[:, 0]]

    def _by_labels(self, index: pd.Index | None) -> list[Array]:
        """The frame's row for each value, where its index holds the model's coordinates."""
        if index is None or not index.is_unique:
            return []
        has_a_row_an_entry = len(index) == np.prod(self.shape) > max(self.shape)
        if len(self._coords) == len(self.shape) == index.nlevels > 1:
            found = [index.get_indexer(long)[self._flat] for long in self._long_forms(index)]
        elif has_a_row_an_entry and pd.api.types.is_integer_dtype(index):
            found = []  # it numbers the rows of a long form, and no axis
        else:
            found = [
                index.get_indexer(coords)[self.index[axis]]
                for axis, coords in self._coords.items()
                if _can_label(index, coords, is_first_axis=axis == 0)
            ]
        return [rows for rows in found if (rows >= 0).all()]

    def _long_forms(self, index: pd.Index) -> list[pd.MultiIndex]:
        """A label for each entry, with its levels in each order that the index may have them in."""
        long = pd.MultiIndex.from_product(self._coords.values(), names=self.dims.values())
        has_the_names = set(index.names) == set(long.names)
        orders = [index.names] if has_the_names else permutations(range(long.nlevels))
        return [long.reorder_levels(list(order)) for order in orders]

    def _by_position(self, rows: int) -> list[Array]:
        """The frame has a row for each row or for each value, with or without the missing ones.

        A value that was drawn in place of a missing one may have none, and then gets -1.
        """
        if rows == self.shape[0]:
            return [self.index[0]]
        if rows == np.prod(self.shape):
            return [self._flat]
        values = self._response
        for places in (self._flat, self.index[0]):
            for seen in (np.unique(places), np.unique(places[~np.isnan(values)])):
                if rows == len(seen):
                    return [np.where(np.isin(places, seen), seen.searchsorted(places), -1)]
        return []

    def _by_numbers(self, index: pd.Index | None) -> list[Array]:
        """A frame that was sorted after the model was built still numbers its rows as they were."""
        if index is None or index.nlevels > 1 or not index.is_unique:
            return []
        order = np.argsort(index) if pd.api.types.is_integer_dtype(index) else None
        return [] if order is None else [order[rows] for rows in self._by_position(len(index))]

    @cached_property
    def _response(self) -> Array:
        return self._fit.model_data.given[self._variable.span]

    def _twins(self, frame: Frame, arrays: list[Column]) -> dict[Column, _Twins]:
        """For the response and for each of the model's arrays."""
        numeric = [column for column in frame.columns if column.levels is None]
        found = {array: _twins(array, numeric) for array in arrays}
        known = np.flatnonzero(~np.isnan(self._response))
        if known.size:
            response = Column(self._variable.name, self._response[known])
            found[response] = _twins(response, [column.take(known) for column in numeric])
        return found

    def _agreements(self, frame: Frame, arrays: list[Column]) -> int:
        return sum(twins.is_in_order for twins in self._twins(frame, arrays).values())
