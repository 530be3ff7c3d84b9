"""Copies that are too large to hold, as an array that makes the rows which are asked for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_acss._base import Array
from pymc_acss._copies.samplers import Spokes
from pymc_acss._guards import limits
from pymc_acss._variables.observed import Observed


class RebuiltCopies:
    """Indexing and iteration give the very copies of the test, made again from its seed."""

    def __init__(self, spokes: Spokes, variable: Observed) -> None:
        self._spokes, self._variable = spokes, variable
        self.shape, self.ndim = (len(spokes), *variable.shape), 1 + len(variable.shape)
        self.dtype = np.dtype(np.int64 if variable.discrete else np.float64)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis:
            first, rest = slice(None), [Ellipsis, *rest]
        numbers, part = np.arange(len(self))[first], np.empty(self.shape[1:])[tuple(rest)]
        limits.check_copies_size(numbers.size, part.size)
        found = np.empty((numbers.size, *part.shape), self.dtype)
        for place, number in enumerate(np.ravel(numbers)):
            found[place] = self._variable.unpack(self._spokes[number : number + 1][0])[tuple(rest)]
        return found.reshape(numbers.shape + part.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<copies of shape {self.shape}, made again from the seed when indexed>"
