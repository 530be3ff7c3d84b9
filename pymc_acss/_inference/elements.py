"""Single elements of the parameters, such as "beta[1]"."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_acss._anchors.loss import PenalisedLoss
from pymc_acss._base import UnsupportedModelError, quoted, warn
from pymc_acss._likelihood.pilot_at_start import PilotAtStart
from pymc_acss._linalg import rank
from pymc_acss._model.for_estimate import ModelForEstimate
from pymc_acss._variables.parameters import Parameters

# Stands for infinity in a transform: its exponential overflows, and it cannot give inf - inf.
_AS_INFINITY = 1e3
# The search for an unconstrained value stays within this, where the exponential is still finite,
_WIDEST = 700
# and ends when its bracket is this narrow, which is about the rounding of numbers of that size.
_PRECISION = 1e-13
# An error lists no more labels than fit in a few lines.
_MOST_LISTED = 20
# The other entries of θ are moved by unequal steps in this range, so that no two cancel.
_NUDGES = (0.2, 0.4)


@dataclass(frozen=True, eq=False)
class Element:
    """An entry of θ that alone decides one entry of a variable on the user's scale."""

    label: str
    parameters: Parameters
    variable: str
    entry: int  # in the flattened variable
    index: int  # in θ

    def natural(self, value: float) -> float:
        """From the scale of θ to the user's. An infinite value gives an end of the range."""
        if not self.parameters.transformed[self.index]:
            return float(value)
        theta = self.parameters.initial.copy()
        theta[self.index] = np.clip(value, -_AS_INFINITY, _AS_INFINITY)
        return float(self.parameters.point(theta)[self.variable].flat[self.entry])

    def unconstrained(self, value: Any) -> float:
        """From a value that the user gave to the scale of θ."""
        if not _is_finite_number(value):
            raise TypeError(f"The value for {self.label!r} must be a finite number, not {value!r}.")
        if not self.parameters.transformed[self.index]:
            return float(value)
        low, high = sorted([self.natural(-np.inf), self.natural(np.inf)])
        if not low < value < high:
            raise ValueError(
                f"{self.label!r} = {value} is not inside its range, {low:g} to {high:g}. "
                "For a null on the boundary, write that model and use compare()."
            )
        root = scipy.optimize.bisect(
            lambda t: self.natural(t) - value, -_WIDEST, _WIDEST, xtol=_PRECISION
        )
        return float(root)


def _is_finite_number(value: Any) -> bool:
    if isinstance(value, bool | str) or np.ndim(value) > 0:
        return False
    return bool(np.isfinite(np.float64(value)))


def find_element(null_model: ModelForEstimate, objective: PenalisedLoss, label: Any) -> Element:
    """The element that a user's label names, if a test can fix it on its own."""
    if not isinstance(label, str):
        raise TypeError(f'A parameter is named by text such as "beta[1]", not by {label!r}.')
    pilot = objective.pilot
    parameters = pilot.parameters
    name, subscript = _split(label, parameters)
    shape = parameters.point(pilot.theta)[name].shape
    entry = _entry(null_model, label, name, subscript, shape)
    element = Element(label, parameters, name, entry, parameters.spans[name].start + entry)
    _refuse_tied(element, pilot)
    _refuse_unidentified(element, pilot)
    return element


def _split(label: str, parameters: Parameters) -> tuple[str, str | None]:
    """The variable's name, and the text in brackets after it. A name may hold brackets too."""
    if label in parameters.spans:
        return label, None
    name, bracket, rest = label.rpartition("[")
    if not bracket or name not in parameters.spans:
        raise ValueError(
            f"{label!r} is not a parameter that the test estimates. "
            f"Use one of {quoted(parameters.spans)}."
        )
    return name, rest.removesuffix("]")


def _entry(
    null_model: ModelForEstimate,
    label: str,
    name: str,
    subscript: str | None,
    shape: tuple[int, ...],
) -> int:
    """The place in the flattened variable that a subscript means."""
    if subscript is None:
        if np.prod(shape) == 1:
            return 0
        parts = []
    elif len(shape) == 1:
        parts = [subscript]  # a coordinate's label may hold a comma
    else:
        parts = subscript.split(",")
    if len(parts) != len(shape):
        zeros = ", ".join("0" for _ in shape)
        example = f"{name}[{zeros}]" if shape else name
        raise ValueError(f"{name!r} has shape {shape}. Name one element, as in {example!r}.")
    dims = null_model.dims.get(name) or (None,) * len(shape)
    place = [
        _position(part.strip(), length, null_model.coords.get(dim), label)
        for part, length, dim in zip(parts, shape, dims, strict=False)
    ]
    return int(np.ravel_multi_index(place, shape))


def _position(part: str, length: int, coordinate: Any, label: str) -> int:
    """The place along one axis. A number is a position, and other text is in the coordinate."""
    names = [] if coordinate is None else [str(name) for name in coordinate]
    if part.isdecimal() and int(part) < length:
        position = int(part)
        if part in names and names.index(part) != position:
            meant = names[position]
            warn(
                f"In {label!r}, {part} is read as a position, so the result is for the entry "
                f"labelled {meant}. Quote a label to name it: '{part}' or '{meant}'."
            )
        return position
    is_quoted = re.fullmatch(r"""(['"]).*\1""", part)
    if is_quoted and part not in names:
        part = part[1:-1]
    if part not in names:
        remedy = f"Use a position below {length}"
        if names:
            remedy += f", or one of {quoted(names[:_MOST_LISTED])}"
        raise ValueError(f"{label!r} has no entry {part!r}. {remedy}.")
    return names.index(part)


def _refuse_tied(element: Element, pilot: PilotAtStart) -> None:
    """The element must stay as it is when every other entry of θ moves."""
    parameters = element.parameters
    span = parameters.spans[element.variable]
    nudge = np.linspace(*_NUDGES, len(pilot.theta))
    nudge[element.index : element.index + 1] = 0  # a simplex has more elements than θ has entries
    before = parameters.point(pilot.theta)[element.variable]
    after = parameters.point(pilot.theta + nudge)[element.variable]
    one_entry_each = before.size == span.stop - span.start
    if not one_entry_each or after.flat[element.entry] != before.flat[element.entry]:
        raise UnsupportedModelError(
            f"{element.label!r} cannot be fixed on its own, because its constraint ties it to "
            "other values. Write the model with that quantity as a free variable of its own."
        )


def _refuse_unidentified(element: Element, pilot: PilotAtStart) -> None:
    others = np.delete(np.arange(len(pilot.information)), element.index)
    if rank(pilot.information[np.ix_(others, others)]) == rank(pilot.information):
        raise UnsupportedModelError(
            f"The likelihood does not identify {element.label!r}: other parameters, such as group "
            "effects, can stand in for it. Marginalise those effects, or drop the redundant terms."
        )
