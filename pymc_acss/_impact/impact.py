"""The impact as a result holds it, and the reasons why a figure may be missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from pytensor.graph.utils import MethodNotDefined

from pymc_acss._likelihood.laws import NOT_KNOWN

_UNREADABLE = (*NOT_KNOWN, AttributeError, AssertionError, LookupError, MethodNotDefined)


class Row(NamedTuple):
    """One entry of a parameter or Deterministic. A figure that cannot be had is NaN."""

    label: str
    mean: float
    sd: float
    robust_sd: float
    shift: float


@dataclass(frozen=True)
class Impact:
    rows: tuple[Row, ...] = ()
    sentence: str = ""
    reasons: tuple[str, ...] = ()  # a sentence for each cause of NaN

    @property
    def table(self) -> pd.DataFrame:
        labels = [row.label for row in self.rows]
        figures = [row[1:] for row in self.rows]
        return pd.DataFrame(figures, index=labels, columns=Row._fields[1:], dtype=float)


NO_IMPACT = Impact()  # of a check that does not reject


class UnknownError(Exception):
    """A figure cannot be computed. The message is a clause that says why."""


@contextmanager
def unknown_if_unreadable(reason: str) -> Iterator[None]:
    """A gap in PyMC's or PyTensor's support must not cost the user the check itself."""
    try:
        yield
    except _UNREADABLE as error:
        raise UnknownError(f"{reason} ({type(error).__name__})") from error
