"""The parameters and Deterministics that the impact is about."""

from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_acss._adapters.adapter import Adapter, Draws
from pymc_acss._base import Array, quoted
from pymc_acss._graph.batches import expanded
from pymc_acss._graph.tape import Tape
from pymc_acss._impact.impact import UnknownError, unknown_if_unreadable
from pymc_acss._likelihood.laws import is_random
from pymc_acss._likelihood.layout import input_name, wide_dtype
from pymc_acss._variables.tensors import random_parents, shape_of

_MOST_LISTED = 12  # names in an error


def read_names(model: pm.Model, var_names: Any) -> tuple[str, ...] | None:
    """The user's `var_names`, once each is known to be a parameter or a Deterministic."""
    if var_names is None:
        return None
    is_one = isinstance(var_names, str) or hasattr(var_names, "owner")
    if not (is_one or isinstance(var_names, Iterable)):
        raise TypeError(f"var_names must be a name, a list of names or None, not {var_names!r}.")
    given = [var_names] if is_one else var_names
    names = tuple(dict.fromkeys(str(getattr(name, "name", name)) for name in given))
    known = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    for name in names:
        if name not in known:
            near = get_close_matches(name, known, _MOST_LISTED, cutoff=0)
            raise ValueError(
                f"var_names has {name!r}, which is no parameter or Deterministic of the model. "
                f"Use whole variables, such as {quoted(near) or 'a Deterministic that you add'}."
            )
    return names


class Quantity:
    """One variable, as its library reports it.

    Attributes
    ----------
    labels : list of str
        One for each entry, as `az.summary` has them.
    parents : set of str
        The random variables that it is made from.
    """

    def __init__(self, adapter: Adapter, name: str) -> None:
        self.name = name
        self._model = adapter.model
        self._format = adapter.draw_format
        self._variable = self._model[name]
        self._shape = shape_of(self._variable)
        self.size = int(np.prod(self._shape))
        self._parents = random_parents(self._model, [self._variable])
        self.parents = {parent.name for parent in self._parents}

    @cached_property
    def labels(self) -> list[str]:
        if not self._shape:
            return [self.name]
        dims = self._model.named_vars_to_dims.get(self.name) or (None,) * len(self._shape)
        axes = []
        for dim, length in zip(dims, self._shape, strict=True):
            coords = self._model.coords.get(dim) or ()
            coords = coords if len(coords) == length else range(length)
            axes.append([str(label) for label in pd.Index(coords, tupleize_cols=False).to_numpy()])
        return [f"{self.name}[{', '.join(labels)}]" for labels in product(*axes)]

    @cached_property
    def _tape(self) -> Tape:
        inputs = {
            input_name(rv): (rv, np.ones(shape_of(rv), wide_dtype(rv))) for rv in self._parents
        }
        with unknown_if_unreadable("its graph cannot be evaluated"):
            tape = Tape(inputs, [self._variable])
        if is_random(tape):
            raise UnknownError("it has a random part of its own")
        return tape

    @property
    def width(self) -> int:
        """The size of the largest array that a draw brings with it."""
        return max([self.size, *(self._tape.widest(input_name(rv)) for rv in self._parents)])

    def __call__(self, draws: Draws) -> Array:
        """Of shape (draws, entries)."""
        missing = sorted(self.parents - draws.keys())
        if missing:
            raise UnknownError(f"it rests on {quoted(missing)}, which the data do not estimate")
        count = len(next(iter(draws.values())))
        if self.name in draws:
            return self._format.reported(draws)[self.name].reshape(count, -1).astype(float)
        given = {
            input_name(rv): draws[rv.name].astype(wide_dtype(rv))[:, None] for rv in self._parents
        }
        values = self._tape(**given)[0]
        return expanded(values.reshape(len(values), -1), (count, self.size)).astype(float)
