"""The columns that users pass to the built-in statistics."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_acss._variables.data import as_floats, refuse_values
from pymc_acss._variables.frame import Column
from pymc_acss.stats._kind import Kind
from pymc_acss.stats._statistic import Statistic


def _name(given: Any) -> str:
    return str(getattr(given, "name", None) or "the given column")


def _refuse_name(argument: str, given: Any) -> None:
    if isinstance(given, str):
        raise ValueError(f"{argument} takes values, not a name. Pass the column: frame[{given!r}].")


def numeric_column(covariate: Any) -> Column | None:
    if covariate is None:
        return None
    _refuse_name("covariate", covariate)
    values = np.atleast_1d(np.squeeze(as_floats("covariate", covariate)))
    if values.ndim != 1:
        raise ValueError(f"covariate must have one column, not shape {values.shape}.")
    refuse_values("covariate", values, ~np.isfinite(values), "and must be finite. Fill it in.")
    return Column(_name(covariate), values)


def label_column(labels: Any) -> Column:
    _refuse_name("labels", labels)
    codes, levels = pd.factorize(np.ravel(np.asarray(labels, dtype=object)))
    if (codes < 0).any():
        raise ValueError(f"labels is missing at position {codes.argmin()}. Label every row.")
    return Column(_name(labels), codes, tuple(levels))


def along(kind: Kind, given: Any, column: Column | None) -> Statistic:
    """A statistic that has its column's name in its own, if the column has one."""
    is_named = getattr(given, "name", None)
    return kind.alone(f"{kind.name}({given.name})" if is_named else None, column)
