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
        self._spokes = spokes
        self._variable = variable
        self.shape = (len(spokes), *variable.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(np.int64 if variable.discrete else np.float64)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, key: Any) -> Array:
        which, within = _split(key)
        numbers = np.arange(len(self))[which]
        part = np.empty(self.shape[1:])[within]  # for its shape
        limits.check_copies_size(numbers.size, part.size)
        found = np.empty((numbers.size, *part.shape), self.dtype)
        for place, number in enumerate(np.ravel(numbers)):
            flat = self._spokes[number : number + 1][0]
            found[place] = self._variable.unpack(flat)[within]
        return found.reshape(numbers.shape + part.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<copies of shape {self.shape}, made again from the seed when indexed>"


def _split(key: Any) -> tuple[Any, tuple[Any, ...]]:
    """An index as the part that picks copies, and the part that applies within each."""
    parts = key if isinstance(key, tuple) else (key,)
    if parts[0] is Ellipsis:
        return slice(None), parts
    return parts[0], parts[1:]
