"""Several models read on one data set, row for row and on one scale."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from pymc_acss._base import Array, warn
from pymc_acss._model.as_fitted import as_fitted
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.observed import Observed, read_data

# Values that agree to this share are the same, even if one model holds them in single precision.
_SAME_VALUE = 1e-6


def read_on_same_data(models: Iterable[Any], data: Any) -> list[ModelWithData]:
    """Each model with its data, which must be the same for all."""
    adapters = [as_fitted(model, data) for model in models]
    first, *others = [read_for_estimate(adapter, data) for adapter in adapters]
    for other in others:
        entries = entries_in(first.null_model.variables, other.null_model.variables)
        _require_equal(first.x[entries], other.x)
    if data is not None:
        _warn_of_disguises([adapter.model for adapter in adapters])
    return [first, *others]


def entries_in(variables: list[Observed], others: list[Observed]) -> Array:
    """Where each value of `others` is among those of `variables`: by name, or else in order."""
    spans = {variable.name: variable.span for variable in variables}
    entries = np.arange(variables[-1].span.stop)
    if {other.name for other in others} != set(spans):
        return entries
    return np.concatenate([entries[spans[other.name]] for other in others])


def _equal(first: Array, second: Array) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=_SAME_VALUE, atol=0)


def _disguise(first: Array, second: Array) -> str | None:
    """How two data sets differ, if they seem to be one in another order or on another scale."""
    if len(first) != len(second) or _equal(first, second) or np.ptp(first) == 0:
        return None
    if _equal(np.sort(first), np.sort(second)):
        return "the same values in another order. Build them on rows in the same order."
    ranks = scipy.stats.rankdata(first)
    monotone = any((ranks == scipy.stats.rankdata(sign * second)).all() for sign in (1, -1))
    if monotone:
        return (
            "one response on two scales. Write both laws on one scale, as with pm.LogNormal "
            "for y in place of pm.Normal for log y."
        )
    return None


def _require_equal(first: Array, second: Array) -> None:
    if _equal(first, second):
        return
    if len(first) != len(second):
        cause = (
            f"{len(first)} values and {len(second)}. Drop the rows that either one lacks, as "
            "for a missing covariate, from both."
        )
    else:
        cause = _disguise(first, second) or "other values. Pass data, or build them on the same."
    raise ValueError(f"The models observe different data: {cause}")


def _warn_of_disguises(models: list[Any]) -> None:
    """`data` replaces each model's own values, but not the order or the scale it was built for."""
    own_data = []
    for model in models:
        with suppress(ValueError):  # its own values may be absent, or mere placeholders
            own_data.append(read_data(model, None))
    if not own_data:
        return
    first_variables, first_x = own_data[0]
    for variables, x in own_data[1:]:
        cause = _disguise(first_x[entries_in(first_variables, variables)], x)
        if cause is not None:
            warn(f"data cannot suit every model, since they were built on {cause}")
