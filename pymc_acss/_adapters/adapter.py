"""What the rest of the package asks of a library, with the answers for plain PyMC."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import pymc as pm

from pymc_acss._adapters.remedies import Remedy
from pymc_acss._base import Array

Draws = dict[str, Array]  # by variable name, with one leading axis of draws
DrawsAt = Callable[[Array], Draws]  # from places in a posterior to the draws there


@dataclass(frozen=True, eq=False)
class LibraryFrame:
    """The columns from which a library built its model."""

    columns: pd.DataFrame
    response: frozenset[str] = frozenset()  # the names of those that make up the response
    kept_rows: Array | None = None  # by position, if the library may have dropped some


class DrawFormat:
    """A posterior that holds the model's own variables. This is small enough to send to workers."""

    def reader(
        self,
        stored_at: DrawsAt,
        attrs: Mapping[Any, Any],
        log_likelihood: Callable[[Draws], float],
    ) -> DrawsAt:
        """From draws as a posterior stores them to draws of the model's own variables.

        `attrs` are the posterior's. `log_likelihood` is that of the data at the first draw, and
        can settle how to read a posterior that does not say where it came from.
        """
        return stored_at


class Adapter:
    """Reads a `pm.Model`. Another library's adapter overrides what differs.

    An adapter never changes the object that it was given.
    """

    def __init__(self, given: Any) -> None:
        self.given = given

    @classmethod
    def accepts(cls, given: Any) -> bool:
        return isinstance(given, pm.Model)

    @cached_property
    def model(self) -> pm.Model:
        """The plain PyMC model."""
        return self.given

    @cached_property
    def frame(self) -> LibraryFrame | None:
        """The library's own table of data, if it has one."""
        return None

    def as_reported(self, names: Collection[str]) -> "Adapter":
        """An adapter in whose model these parameters mean what they do in the library's reports."""
        return self

    @cached_property
    def draw_format(self) -> DrawFormat:
        """How the library stores a posterior."""
        return DrawFormat()

    def advise(self, remedy: Remedy) -> str:
        """A change to the model, in the library's own terms."""
        return remedy.words
