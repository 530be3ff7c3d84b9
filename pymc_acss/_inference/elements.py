"""Single elements of the parameters, such as "beta[1]"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_acss._adapters import adapt
from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._base import UnsupportedModelError, quoted, warn
from pymc_acss._linalg import rank
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._model.reading import read_for_estimate
from pymc_acss._model.with_data import ModelWithData
from pymc_acss._variables.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Element:
    """An entry of θ that alone decides one entry of a variable on the user's scale."""

    label: str
    parameters: Parameters
    variable: str
    entry: int  # in the flattened variable
    index: int  # in θ

    def natural(self, value: float) -> float:
        if not self.parameters.transformed[self.index]:
            return float(value)
        theta = self.parameters.initial.copy()
        theta[self.index] = np.clip(value, -1e3, 1e3)
        return float(self.parameters.point(theta)[self.variable].flat[self.entry])

    def unconstrained(self, value: Any) -> float:
        if isinstance(value, bool | str) or np.ndim(value) or not np.isfinite(np.float64(value)):
            raise TypeError(f"The value for {self.label!r} must be a finite number, not {value!r}.")
        if not self.parameters.transformed[self.index]:
            return float(value)
        low, high = sorted((self.natural(-np.inf), self.natural(np.inf)))
        if not low < value < high:
            raise ValueError(
                f"{self.label!r} = {value} is not inside its range, {low:g} to {high:g}. "
                "For a null on the boundary, write that model and use compare()."
            )
        return float(
            scipy.optimize.bisect(lambda t: self.natural(t) - value, -700, 700, xtol=1e-13)
        )


def read_for_elements(labels: Iterable[Any], model: Any, data: Any) -> ModelWithData:
    """The model in a form whose free variables mean what the library's reports do."""
    names = [str(label).partition("[")[0] for label in labels]
    return read_for_estimate(adapt(model).as_reported(names), data)


def _position(part: str, length: int, labels: Any, label: str) -> int:
    names = [] if labels is None else [str(name) for name in labels]
    if re.fullmatch(r"\d+", part) and int(part) < length:
        if part in names and names.index(part) != int(part):
            meant = names[int(part)]
            warn(
                f"In {label!r}, {part} is read as a position, so the result is for the entry "
                f"labelled {meant}. Quote a label to name it: '{part}' or '{meant}'."
            )
        return int(part)
    if part not in names and re.fullmatch(r"""(['"]).*\1""", part):
        part = part[1:-1]
    if part not in names:
        raise ValueError(
            f"{label!r} has no entry {part!r}. Use a position below {length}"
            + (f", or one of {quoted(names[:20])}." if names else ".")
        )
    return names.index(part)


def find_element(null_model: ModelForEstimate, objective: PenalisedLoss, label: Any) -> Element:
    if not isinstance(label, str):
        raise TypeError(f'A parameter is named by text such as "beta[1]", not by {label!r}.')
    parameters = objective.pilot.parameters
    name, bracket, rest = (label, "", "") if label in parameters.spans else label.rpartition("[")
    name = name if bracket else label
    if name not in parameters.spans:
        raise ValueError(
            f"{label!r} is not a parameter that the test estimates. "
            f"Use one of {quoted(parameters.spans)}."
        )
    probe = objective.pilot.theta
    before = parameters.point(probe)[name]
    inside = rest.removesuffix("]")
    parts = [] if not bracket else [inside] if before.ndim == 1 else inside.split(",")
    if len(parts) != before.ndim and not (before.size == 1 and not parts):
        example = f"{name}[{', '.join('0' * before.ndim)}]" if before.ndim else name
        raise ValueError(f"{name!r} has shape {before.shape}. Name one element, as in {example!r}.")
    dims = null_model.dims.get(name) or (None,) * before.ndim
    place = [
        _position(part.strip(), length, null_model.coords.get(dim), label)
        for part, length, dim in zip(parts, before.shape, dims, strict=False)
    ]
    entry = int(np.ravel_multi_index(place, before.shape)) if place else 0
    span = parameters.spans[name]
    others = np.where(
        np.arange(len(probe)) == span.start + entry, 0, np.linspace(0.2, 0.4, len(probe))
    )
    after = parameters.point(probe + others)[name]
    if before.size != span.stop - span.start or after.flat[entry] != before.flat[entry]:
        raise UnsupportedModelError(
            f"{label!r} cannot be fixed on its own, because its constraint ties it to other "
            "values. Write the model with that quantity as a free variable of its own."
        )
    information = objective.pilot.information
    without = np.delete(np.delete(information, span.start + entry, 0), span.start + entry, 1)
    if rank(without) == rank(information):
        raise UnsupportedModelError(
            f"The likelihood does not identify {label!r}: other parameters, such as group effects, "
            "can stand in for it. Marginalise those effects, or drop the redundant terms."
        )
    return Element(label, parameters, name, entry, span.start + entry)
