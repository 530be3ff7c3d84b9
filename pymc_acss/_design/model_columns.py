"""The covariates that a model uses, as its graph shows them."""

from functools import cached_property

import numpy as np

from pymc_acss._base import Array
from pymc_acss._design.derived import is_function
from pymc_acss._likelihood.indexed import IndexedDerivatives
from pymc_acss._residuals.fit import Fit
from pymc_acss._variables.frame import Column

_MOST_DENSE = 5_000_000  # reading a predictor takes a dense column for each redrawn value
_MOST_ARRAY_COLUMNS = 50  # a wider array is a basis or a covariance
_MOST_NAMED = 40
_MANY_EFFECTS = 10  # a parameter this large may be a set of group effects
_RARELY_SET = 0.15  # the share of rows on which the indicator of one of many groups is not 0
_MOST_ROWS = 2000  # are enough to tell whether one column follows from another
_MOST_TURNS = 8  # of a transform of a covariate, such as a spline


def _few(values: Array) -> Array:
    return values[:: -(-len(values) // _MOST_ROWS)].astype(float)


def _stems_from(values: Array, column: Column) -> bool:
    turns = len(column.levels) if column.levels else _MOST_TURNS
    return is_function(_few(values), _few(column.values), turns, sure=2)


class ModelColumns:
    """For all of a model's values together."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._size = fit.likelihood.size

    @cached_property
    def _predictor(self) -> tuple[Array, Array]:
        """The columns that multiply a parameter in a linear predictor, and their entries of θ."""
        likelihood = self._fit.likelihood
        none = np.zeros((self._size, 0)), np.zeros(0, dtype=int)
        redrawn = self._fit.model_data.x.size - self._size
        if self._size * redrawn > _MOST_DENSE or likelihood.counts != [self._size]:
            return none
        if not likelihood.parts or not isinstance(likelihood.parts[0], IndexedDerivatives):
            return none
        free = likelihood.parameters.free
        held = np.repeat([v.name in self._fit.point for v in free], [v.initial.size for v in free])
        return likelihood.parts[0].covariates_of(held)

    @cached_property
    def arrays(self) -> list[Column]:
        """Each column of the model's fixed arrays that has a row for each value."""
        found = []
        for constant in self._fit.null_model.frozen.values():
            values = np.asarray(constant.data)
            if values.ndim == 2 and len(values) != self._size:
                values = values.T
            is_narrow = values.size < min(self._size, _MOST_ARRAY_COLUMNS) * self._size
            if values.shape[:1] != (self._size,) or not is_narrow:
                continue
            columns = values.reshape(self._size, -1).T
            name = constant.name or ""
            for i, column in enumerate(columns):
                if np.isfinite(column).all() and column.min() < column.max():
                    found.append(
                        Column(f"{name}[:, {i}]" if name and columns[1:].size else name, column)
                    )
        return found

    @cached_property
    def matrix(self) -> Array:
        """The linear predictor's columns, or where there is none, the fixed arrays of floats."""
        columns, entries = self._predictor
        floats = [array.values for array in self.arrays if array.values.dtype.kind == "f"]
        if entries.size or not (floats and self._fit.reads_arrays):
            return columns
        return np.column_stack(floats).astype(float)

    def _entry_name(self, entry: int) -> str:
        null_model = self._fit.null_model
        parameters = self._fit.likelihood.parameters
        latent = parameters.owner(entry)
        if latent.initial.size == 1:
            return f"the covariate of {latent.name}"
        index = np.unravel_index(entry - parameters.spans[latent.name].start, latent.initial.shape)
        labels = [null_model.coords.get(dim, ()) for dim in null_model.dims.get(latent.name) or ()]
        is_labelled = len(labels) == 1 and len(labels[0]) == latent.initial.size
        if is_labelled and isinstance(labels[0][0], str):
            return str(labels[0][index[0]])
        return f"the covariate of {latent.name}[{', '.join(map(str, index))}]"

    def _is_group_indicator(self, i: int) -> bool:
        entries = self._predictor[1]
        if not entries.size:
            return False
        size = self._fit.likelihood.parameters.owner(entries[i]).initial.size
        return size >= _MANY_EFFECTS and (self.matrix[:, i] != 0).mean() < _RARELY_SET

    def named(self, given: list[Column]) -> list[Column]:
        """The columns of `matrix` by the user's names, without the indicators of groups."""
        entries = self._predictor[1]
        found: list[Column] = []
        candidates = [*given, *(array for array in self.arrays if array.name)]
        for i, values in enumerate(self.matrix.T):
            if len(found) == _MOST_NAMED or self._is_group_indicator(i):
                continue
            if any(np.array_equal(values, column.values) for column in found):
                continue
            sources = [column for column in candidates if _stems_from(values, column)]
            # A dummy is a function of its factor, and also of any finer one.
            sources.sort(key=lambda c: (c not in given, len(np.unique(_few(c.values)))))
            name = self._entry_name(entries[i]) if entries.size else f"covariate {i}"
            found.append(Column(sources[0].name if sources else name, values))
        return found

    def holds(self, column: Column) -> bool:
        """Whether one of the fixed arrays is this column in another coding."""
        values = _few(column.values)
        turns = len(values) if column.levels else 0
        may_be_an_index = column.is_date or (values == values.round()).all()
        for array in self.arrays:
            # A measurement on each group follows from the groups' index, and is not in the model.
            if may_be_an_index or array.values.dtype.kind == "f":
                own = _few(array.values)
                if is_function(values, own, turns, 4) and is_function(own, values, turns, 4):
                    return True
        return False
